"""Write the RDFs of water to rdf.csv and rdf.png, and print their peaks."""

import argparse
import sys

import numpy as np

from ase_css.analysis import compute_rdf, peak_table, plot_rdf, read_frames

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("trajectory", help="a trajectory, or a run's folder")
options = parser.parse_args()

sys.stdout.reconfigure(errors="replace")  # For consoles that cannot print Å.
rdf = compute_rdf(read_frames(options.trajectory), intermolecular=True)
rdf.write_csv("rdf.csv")
plot_rdf(rdf, "rdf.png")

print(peak_table(rdf))
print(f"An oxygen has {np.interp(3.3, rdf.r, rdf.n['OO']):.2f} oxygen neighbours within 3.3 angstrom.")
print("wrote rdf.csv and rdf.png")
