"""RDFs of water from a trajectory: python rdf.py TRAJECTORY"""

import sys

import numpy as np

from ase_css.analysis import compute_rdf, peak_table, plot_rdf, read_frames

sys.stdout.reconfigure(errors="replace")  # For consoles that cannot print Å.
rdf = compute_rdf(read_frames(sys.argv[1]), intermolecular=True)
rdf.write_csv("rdf.csv")
plot_rdf(rdf, "rdf.png")

print(peak_table(rdf))
print(f"An oxygen has {np.interp(3.3, rdf.r, rdf.n['OO']):.2f} oxygen neighbours within 3.3 angstrom.")
