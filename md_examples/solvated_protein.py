"""A solvated protein with DFTB3/3ob: a single point, then MD that can be resumed."""

import argparse
import logging
import time

import psutil

from ase_css import CSSCalculator, read_structure, run_md

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pdb", help="with all hydrogens, and a CRYST1 record if it is periodic")
parser.add_argument("--charge", type=int, required=True, help="Lys + Arg + protonated His - Asp - Glu, plus any ions")
parser.add_argument("--steps", type=int, default=20)
parser.add_argument("--parameters", default="3ob-3-1")
parser.add_argument("--accuracy", default="fast")
parser.add_argument("--output", default="protein")
options = parser.parse_args()

logging.basicConfig(format="%(message)s")
logging.getLogger("ase_css").setLevel(logging.INFO)

atoms = read_structure(options.pdb)
print(f"{atoms.get_chemical_formula()}, {len(atoms)} atoms")
atoms.calc = CSSCalculator(options.parameters, accuracy=options.accuracy, charge=options.charge)

start = time.perf_counter()
energy, report = atoms.get_potential_energy(), atoms.calc.report
print(f"energy {energy:.3f} eV after {report.scc_iterations} SCC iterations and {time.perf_counter() - start:.0f} s")
# A wrong charge puts the Fermi level inside a band, so the gap is the check of it.
print(f"gap {report.gap:.2f} eV, error estimate {report.error_estimate:.1e} e")
print(f"{report.colors} colours, {report.krylov_steps} Krylov steps", flush=True)

start = time.perf_counter()
run_md(atoms, options.output, options.steps, resume=True, interval=5)
memory = psutil.Process().memory_info().rss / 1e9
print(f"{options.steps} MD steps in {time.perf_counter() - start:.0f} s; memory {memory:.1f} GB")
print(f"wrote the run to {options.output}")
