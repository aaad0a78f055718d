"""NVE water with ASE's Verlet integrator, and its energy drift: python nve_water.py [MOLECULES] [STEPS]"""

import sys

import numpy as np
from ase import units
from ase.md.velocitydistribution import Stationary, thermalize_momenta
from ase.md.verlet import VelocityVerlet

from ase_css import CSSCalculator, water_box

molecules = int(sys.argv[1]) if len(sys.argv) > 1 else 216
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 1000

atoms = water_box(molecules)
atoms.calc = CSSCalculator()
thermalize_momenta(atoms, 298)
Stationary(atoms)

dynamics = VelocityVerlet(atoms, timestep=0.5 * units.fs, logfile="-", loginterval=50)
energies = [atoms.get_total_energy() / len(atoms) for _ in dynamics.irun(steps)]

drift = np.polyfit(0.0005 * np.arange(len(energies)), energies, 1)[0]
print(f"drift: {drift * 1e6:.1f} micro-eV per atom and ps")
