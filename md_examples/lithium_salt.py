"""LiBF4 in acetonitrile with GFN2-xTB, and the nitrogens round the lithium. Run again to resume."""

import argparse
import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.optimize import FIRE

from ase_css import CSSCalculator, read_structure, run_md
from ase_css.analysis import compute_rdf, plot_rdf, read_frames

SPACING = 4.42  # Å; a cube of this side holds one acetonitrile at 0.79 g/cm³

sys.stdout.reconfigure(errors="replace")  # For consoles that cannot print every character.
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=3, help="molecules along each edge of the box (default: 3)")
parser.add_argument("--steps", type=int, default=1000, help="of 2 fs (default: 1000)")
parser.add_argument("--output", type=Path, default=Path("lithium"))
options = parser.parse_args()


def lattice(side: int) -> Atoms:
    """Return the salt and the solvent on a cubic lattice, with each molecule along a diagonal of its cube."""
    solvent = molecule("CH3CN")
    solvent.rotate("z", (1, 1, 1))
    anion = Atoms("BF4", 0.81 * np.array([(0, 0, 0), (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]))
    parts = [Atoms("Li"), *[solvent] * (side**3 - 1)]
    parts[side**3 // 2] = anion
    box = Atoms(cell=[side * SPACING] * 3, pbc=True)
    for part, site in zip(parts, np.ndindex(side, side, side), strict=True):
        box += Atoms(part.numbers, part.positions - part.positions.mean(axis=0) + SPACING * np.array(site))
    return box


calculator = CSSCalculator("gfn2-xtb", accuracy="fast")
start = options.output / "start.traj"
if not start.exists():
    atoms = lattice(options.side)
    atoms.calc = calculator
    FIRE(atoms).run(fmax=0.5, steps=50)
    options.output.mkdir(parents=True, exist_ok=True)
    atoms.write(start)
atoms = read_structure(start)
atoms.calc = calculator
run_md(atoms, options.output, options.steps, resume=True, timestep=2, rigid_xh=True, hydrogen_mass=3)

rdf = compute_rdf(read_frames(options.output, start=options.steps // 20), between=("Li", "N"))
plot_rdf(rdf, options.output / "rdf.png")
print(f"The lithium has {np.interp(3.0, rdf.r, rdf.n['AB']):.1f} nitrogens within 3 Å in the second half of the run.")
print(f"wrote the run and rdf.png to {options.output}")
