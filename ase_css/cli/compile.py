"""Compile every kernel now, so that the ranks of a batch job need not."""

import argparse
import tempfile
import warnings
from itertools import pairwise

import numpy as np
from ase import Atoms

from ..build.force_field import force_field, lowest_trial
from ..build.solvation import solvate
from ..build.water import water_box
from ..front.calculator import CSSCalculator
from ..front.models import XTB
from ..md.current import offsets
from ..md.driver import run_md
from ..md.rigid import FixXHBonds
from ..parameters.networks import DESCRIPTORS, RINGS, SECTORS, SHELLS, Layer, Networks, Shapes
from ..runtime import interpreter
from ..runtime.accuracy import Settings
from ..runtime.errors import MemoryBudgetError
from ..runtime.ranks import Ranks
from ..sparse.halo import mark_tiers

_MOLECULES = 150  # Enough that orbitals share colours.
_CELL_MOLECULES = 36  # Enough for single precision, and so few that one copy of a repeated cell is probed.
_XTB_MOLECULES = 64  # Enough for single precision.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--xtb", action="store_true", help="also those of GFN1-xTB, GFN2-xTB and AIQM2")


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.from_first(lambda: _compile(options.xtb))


def _compile(with_xtb: bool) -> None:
    """A kernel is compiled for the types that it is called with, so small calculations take every path."""
    from ..analysis import compute_rdf, hydrogen_bonds

    interpreter.seconds_left = 0.0
    box, droplet = water_box(_MOLECULES), water_box(4)
    droplet.pbc = False
    box.positions[1] += 0.8 * (box.positions[1] - box.positions[0])  # A broken bond makes a hard region.
    with warnings.catch_warnings(action="ignore"):
        for precision in ("float32", "float64"):
            print(f"CSS in {precision}", flush=True)
            keywords = {"solver": "css", "accuracy": Settings.for_level("fast", precision=precision)}
            CSSCalculator("water-1", **keywords).get_forces(box)
            try:
                CSSCalculator("water-1", **keywords, max_memory_gb=1e-9).get_forces(box)
            except MemoryBudgetError as refusal:  # The least budget calls for the lean strategy.
                CSSCalculator("water-1", **keywords, max_memory_gb=1.01 * refusal.needed / 1e9).get_forces(box)
            CSSCalculator("water-1", **keywords, kpts=(3, 1, 1)).get_forces(water_box(_CELL_MOLECULES))
            for model in ("water-2", *(XTB if with_xtb else ())):
                for atoms in (water_box(_XTB_MOLECULES), droplet):
                    CSSCalculator(model, **keywords).get_forces(atoms)
            if with_xtb:
                CSSCalculator("gfn2-xtb", implicit_solvent="water", **keywords).get_forces(droplet)
                _compile_networks(droplet, np.dtype(precision).type)
        print("The other solvers, dispersion, rigid bonds, building, MPI and analysis", flush=True)
        for solver in ("exact", "sp2"):
            calculator = CSSCalculator("water-1", solver=solver, dispersion="d3bj")
            calculator.embed([1.0]).set_positions([(-5, 0, 0)])
            calculator.get_forces(droplet)
        solvate(droplet, 3.0)
        lowest_trial(np.zeros((1, 1, 3)), force_field(droplet), 0, np.ones((6, 1)))
    offsets(box)
    _compile_multiple_steps(droplet)
    FixXHBonds(box).adjust_positions(box, box.get_positions())
    mark_tiers(np.zeros(1, np.int64), np.zeros((1, 0), np.int64), np.zeros(0, np.int32), np.zeros(0, np.int8))
    compute_rdf([box], intermolecular=True)
    hydrogen_bonds(box)
    print("All kernels are compiled for this kind of CPU.")


def _compile_multiple_steps(atoms: Atoms) -> None:
    atoms.calc = CSSCalculator("water-1")
    with tempfile.TemporaryDirectory() as folder:
        run_md(atoms, folder, 2, multiple_steps=2)


def _compile_networks(atoms: Atoms, dtype: type) -> None:
    """Networks of zeros have the same kernels as AIQM2's, and need no download."""
    from ..models.aiqm2.term import NetworkMean
    from ..models.learned.features import system_of

    shapes = Shapes(5.0, 3.0, 1.0, (1.0,) * SHELLS, 1.0, (1.0,) * RINGS, 1.0, (1.0,) * SECTORS)
    layers = [
        Layer(np.zeros((2, outputs, inputs)), np.zeros((2, outputs)))
        for inputs, outputs in pairwise([DESCRIPTORS, 2, 2, 2, 1])
    ]
    NetworkMean(Networks(shapes, dict.fromkeys("HO", layers), "", ()), ["H", "O"], dtype).of_positions(
        system_of(atoms, atoms.numbers // 8)
    )
