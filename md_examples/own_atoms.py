"""The calculator on your own Atoms: relax a molecule and look at the results."""

from ase.build import molecule
from ase.optimize import BFGS

from ase_css import CSSCalculator

atoms = molecule("H2O")  # Or ase_css.read_structure("yours.pdb").
atoms.calc = CSSCalculator()  # For other elements than H and O: parameters="3ob-3-1".
BFGS(atoms).run(fmax=0.001)

print(f"energy  {atoms.get_potential_energy():.4f} eV")
print(f"O-H     {atoms.get_distance(0, 1):.4f} angstrom")
print(f"charges {atoms.get_charges().round(3)} e")
print(f"gap     {atoms.calc.report.gap:.2f} eV, by the {atoms.calc.report.solver} solver")
