"""The calculator on your own Atoms: relax a molecule and print the results. No file is written."""

import argparse

from ase.build import molecule
from ase.optimize import BFGS

from ase_css import CSSCalculator, read_structure

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("structure", nargs="?", help="a structure file (default: a water molecule)")
parser.add_argument("--parameters", help="gfn2-xtb takes any element up to Rn (default: water-2)")
options = parser.parse_args()

atoms = read_structure(options.structure) if options.structure else molecule("H2O")
atoms.calc = CSSCalculator(options.parameters)
BFGS(atoms).run(fmax=0.001)

print(f"energy  {atoms.get_potential_energy():.4f} eV")
print(f"{atoms.symbols[0]}-{atoms.symbols[1]}     {atoms.get_distance(0, 1):.4f} angstrom")
print(f"charges {atoms.get_charges().round(3)} e")
print(f"gap     {atoms.calc.report.gap:.2f} eV, by the {atoms.calc.report.solver} solver")
