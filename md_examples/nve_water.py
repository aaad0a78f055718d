"""NVE water with ASE's Verlet integrator. It prints the energy drift, and writes no file."""

import argparse

import numpy as np
from ase import units
from ase.md.velocitydistribution import Stationary, thermalize_momenta
from ase.md.verlet import VelocityVerlet

from ase_css import CSSCalculator, water_box

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("molecules", type=int, nargs="?", default=216, help="default: 216")
parser.add_argument("steps", type=int, nargs="?", default=1000, help="default: 1000")
options = parser.parse_args()

atoms = water_box(options.molecules)
atoms.calc = CSSCalculator()
thermalize_momenta(atoms, 298)
Stationary(atoms)

dynamics = VelocityVerlet(atoms, timestep=0.5 * units.fs, logfile="-", loginterval=50)
energies = [atoms.get_total_energy() / len(atoms) for _ in dynamics.irun(options.steps)]

drift = np.polyfit(0.0005 * np.arange(len(energies)), energies, 1)[0]
print(f"drift: {drift * 1e6:.1f} micro-eV per atom and ps")
