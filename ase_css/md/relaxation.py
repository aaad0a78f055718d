"""Relaxing a structure with ASE's optimisers. eV and Å."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, FIRE, LBFGS
from ase.parallel import DummyMPI
from ase.stress import full_3x3_to_voigt_6_stress

from ..geometry.slabs import in_plane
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


class _CellAndAtoms(FrechetCellFilter):
    """ASE's filter carries fixed atoms along with the cell. Here they stay where they are."""

    def __init__(self, atoms: Atoms) -> None:
        super().__init__(atoms)
        self._places, self._held = atoms.get_positions(), np.zeros((len(atoms), 3), bool)
        for constraint in atoms.constraints:
            if isinstance(constraint, FixAtoms | FixCartesian):
                self._held[constraint.index] |= getattr(constraint, "mask", True)

    def set_positions(self, new: np.ndarray, **keywords: Any) -> None:
        super().set_positions(new, **keywords)
        self.atoms.positions[self._held] = self._places[self._held]

    def adjust_stress(self, atoms: Atoms, stress: np.ndarray) -> None:
        """A strain does not move these atoms, so their part of dE/dε, which is −Σ F ⊗ r, is taken out."""
        work = (atoms.calc.get_forces(atoms) * self._held).T @ atoms.positions
        if not atoms.pbc.all():
            work = in_plane(work, atoms.cell.array[atoms.pbc])
        stress += full_3x3_to_voigt_6_stress(work) / atoms.get_volume()

    def get_forces(self, **keywords: Any) -> np.ndarray:
        self.atoms.constraints.append(self)  # ASE asks constraints for `adjust_stress`, and for `adjust_forces`.
        try:
            return super().get_forces(**keywords)
        finally:
            self.atoms.constraints.pop()

    def adjust_forces(self, atoms: Atoms, forces: np.ndarray) -> None:
        forces[self._held] = 0


def relaxation(atoms: Atoms, optimiser: str, fmax: float, steps: int, with_cell: bool) -> Iterator[Stage]:
    """Move `atoms` until no force exceeds `fmax`, for at most `steps`. Yields at each geometry, with its results."""
    if optimiser == "bfgs" and (needed := 8 * _HESSIAN_COPIES * (3 * len(atoms)) ** 2) > free_bytes():
        raise MemoryBudgetError(f"BFGS needs {needed / 1e9:.3g} GB for {len(atoms):,} atoms. Use lbfgs.", needed)
    if with_cell and not atoms.pbc.any():
        raise InputError("A molecule has no cell to relax. Give one with --cell, or leave out --relax-cell.")
    if with_cell:
        atoms.cell = atoms.cell.complete()  # A slab may lack its third vector.
    target, lowest = _CellAndAtoms(atoms) if with_cell else atoms, np.inf
    # Every rank takes the same steps, so ASE has nothing to communicate.
    with OPTIMISERS[optimiser](target, logfile=None, comm=DummyMPI()) as dynamics:
        for converged in dynamics.irun(fmax, steps):
            energy = atoms.get_potential_energy(force_consistent=True)
            force = float(np.linalg.norm(target.get_forces(), axis=1).max())
            yield Stage(dynamics.nsteps, energy, force, bool(converged or energy < lowest))
            lowest = min(lowest, energy)
