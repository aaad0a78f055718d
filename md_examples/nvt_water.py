"""NVT water with ASE's Langevin integrator, at one density per step. It writes nvt.traj."""

import argparse

from ase import units
from ase.constraints import FixCom
from ase.md.langevin import Langevin
from ase.md.velocitydistribution import thermalize_momenta

from ase_css import CSSCalculator, water_box

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("molecules", type=int, nargs="?", default=216, help="default: 216")
parser.add_argument("steps", type=int, nargs="?", default=1000, help="default: 1000")
options = parser.parse_args()

atoms = water_box(options.molecules)
atoms.calc = CSSCalculator(accuracy="fast")
atoms.set_constraint(FixCom())
thermalize_momenta(atoms, 298)

with (
    Langevin(
        atoms,
        timestep=0.5 * units.fs,
        temperature_K=298,
        friction=0.005 / units.fs,
        fixcm=False,
        logfile="-",
        trajectory="nvt.traj",
        loginterval=10,
    ) as dynamics,
    atoms.calc.extended_dynamics(),
):
    dynamics.run(options.steps)
print("wrote nvt.traj")
