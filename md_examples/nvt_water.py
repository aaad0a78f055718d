"""NVT water with ASE's Langevin integrator: python nvt_water.py [MOLECULES] [STEPS]"""

import sys

from ase import units
from ase.constraints import FixCom
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import thermalize_momenta

from ase_css import CSSCalculator, water_box

molecules = int(sys.argv[1]) if len(sys.argv) > 1 else 216
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 1000

atoms = water_box(molecules)
atoms.calc = CSSCalculator(accuracy="fast")
atoms.set_constraint(FixCom())
thermalize_momenta(atoms, 298)

with Langevin(
    atoms,
    timestep=0.5 * units.fs,
    temperature_K=298,
    friction=0.005 / units.fs,
    fixcm=False,
    logfile="-",
    trajectory="nvt.traj",
    loginterval=10,
) as dynamics:
    dynamics.run(steps)
print("wrote nvt.traj")
