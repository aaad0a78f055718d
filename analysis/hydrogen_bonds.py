"""Print the hydrogen bonds per water molecule, their lifetime, and how fast the molecules turn. No file is written."""

import argparse

import numpy as np
from ase.calculators.calculator import InputError

from ase_css.analysis import hydrogen_bond_lifetime, hydrogen_bonds, read_frames, reorientation_time

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("trajectory", help="a trajectory, or a run's folder")
parser.add_argument("--last-ps", type=float, help="leave out what comes before")
parser.add_argument("--insist", action="store_true", help="even if the thermostat or the masses spoil the times")
options = parser.parse_args()


def frames():
    return read_frames(options.trajectory, last_ps=options.last_ps)


counts = [hydrogen_bonds(atoms, distance=3.5, angle=30) for atoms in frames()]
print(f"{np.mean(counts):.2f} hydrogen bonds per molecule; frames differ by {np.std(counts):.2f}")
for name, measure in (("Lifetime", hydrogen_bond_lifetime), ("Reorientation time", reorientation_time)):
    try:
        decay = measure(frames(), insist=options.insist)
        print(f"{name}: {decay.time / 1000:.2f} +/- {decay.error / 1000:.2f} ps")
    except InputError as error:
        print(f"{name}: unknown. {error}")
