"""Print the hydrogen bonds per water molecule. No file is written."""

import argparse

import numpy as np

from ase_css.analysis import hydrogen_bonds, read_frames

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("trajectory", help="a trajectory, or a run's folder")
options = parser.parse_args()

counts = [hydrogen_bonds(atoms, distance=3.5, angle=30) for atoms in read_frames(options.trajectory)]
print(f"{np.mean(counts):.2f} hydrogen bonds per molecule; frames differ by {np.std(counts):.2f}")
