"""Relaxing a structure with ASE's optimisers. eV and Å."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, FIRE, LBFGS
from ase.parallel import DummyMPI

from ..runtime.errors import InputError, MemoryBudgetError
from ..runtime.limits import free_bytes

OPTIMISERS = {"lbfgs": LBFGS, "fire": FIRE, "bfgs": BFGS}
"""The memory of the first two is linear in size."""

_HESSIAN_COPIES = 5  # BFGS keeps the Hessian, its update and its eigenvectors.


class Stage(NamedTuple):
    """`force` is the largest on an atom, or on the cell. The `best` is the lowest in energy so far, or converged."""

    step: int
    energy: float
    force: float
    best: bool


def relaxation(atoms: Atoms, optimiser: str, fmax: float, steps: int, with_cell: bool) -> Iterator[Stage]:
    """Move `atoms` until no force exceeds `fmax`, for at most `steps`. Yields at each geometry, with its results."""
    if optimiser == "bfgs" and (needed := 8 * _HESSIAN_COPIES * (3 * len(atoms)) ** 2) > free_bytes():
        raise MemoryBudgetError(f"BFGS needs {needed / 1e9:.3g} GB for {len(atoms):,} atoms. Use lbfgs.", needed)
    if with_cell and not atoms.pbc.any():
        raise InputError("A molecule has no cell to relax. Give one with --cell, or leave out --relax-cell.")
    if with_cell:
        atoms.cell = atoms.cell.complete()  # A slab may lack its third vector.
    target, lowest = FrechetCellFilter(atoms) if with_cell else atoms, np.inf
    # Every rank takes the same steps, so ASE has nothing to communicate.
    with OPTIMISERS[optimiser](target, logfile=None, comm=DummyMPI()) as dynamics:
        for converged in dynamics.irun(fmax, steps):
            energy = atoms.get_potential_energy(force_consistent=True)
            force = float(np.linalg.norm(target.get_forces(), axis=1).max())
            yield Stage(dynamics.nsteps, energy, force, bool(converged or energy < lowest))
            lowest = min(lowest, energy)
