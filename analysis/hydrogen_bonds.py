"""Hydrogen bonds per water molecule: python hydrogen_bonds.py TRAJECTORY"""

import sys

import numpy as np

from ase_css.analysis import hydrogen_bonds, read_frames

counts = [hydrogen_bonds(atoms, distance=3.5, angle=30) for atoms in read_frames(sys.argv[1])]
print(f"{np.mean(counts):.2f} hydrogen bonds per molecule; frames differ by {np.std(counts):.2f}")
