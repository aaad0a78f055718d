"""The spatial order of a system, kept while its atoms stay near the positions it was made for."""

import math

import numpy as np
from ase.geometry import minkowski_reduce

from .ordering import spatial_order
from .repetition import Repetition
from .sites import Sites

SKIN = 1.5
"""bohr. A layout lasts until an atom has moved so far."""

_STRAIN = 0.03


class Layout:
    """Depends only on its arguments, so storing `positions` and `cell` is enough to rebuild it exactly.

    The sites fill the cell `repeats` times along its vectors. Site i is atom `order[i]`, or one of its `copies`.
    """

    def __init__(
        self,
        positions: np.ndarray,
        cell: np.ndarray | None,
        sizes: np.ndarray,
        slab: bool = False,
        repeats: tuple[int, int, int] = (1, 1, 1),
    ) -> None:
        self.positions, self.cell, self._slab, self.copies = positions, cell, slab, math.prod(repeats)
        self._reduction = np.diag(repeats)
        if cell is not None:  # The most compact cell of the same lattice keeps cell lists and meshes small.
            self._reduction = minkowski_reduce(self._reduction @ cell, (True, True, not slab))[1] @ self._reduction
        steps = np.indices(repeats).reshape(3, -1).T
        repeated = positions if cell is None else (positions + (steps @ cell)[:, None]).reshape(-1, 3)
        order = spatial_order(repeated, self._reduced(cell), np.tile(sizes, self.copies))
        self.order = order % len(positions)
        self._by_atom = np.argsort(self.order, kind="stable").reshape(-1, self.copies)
        self._repetition = Repetition(repeats, self.order, steps[order // len(positions)]) if self.copies > 1 else None
        self._first = np.concatenate([[0], np.cumsum(sizes[self.order])]).astype(np.int64)
        self.reference = self.sites(positions, cell)

    def _reduced(self, cell: np.ndarray | None) -> np.ndarray | None:
        return None if cell is None else self._reduction @ cell

    def sites(self, positions: np.ndarray, cell: np.ndarray | None) -> Sites:
        placed = positions[self.order]
        if self._repetition is not None and cell is not None and self.cell is not None:
            # An atom that has been wrapped into the cell must not take its copies to each other's places.
            wraps = np.rint(positions @ np.linalg.inv(cell) - self.positions @ np.linalg.inv(self.cell))
            placed += (self._repetition.steps - wraps[self.order]) @ cell
        return Sites(placed, self._reduced(cell), self._first, self._slab, self._repetition)

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Return per-site values in the atoms' original order, as the mean over their copies."""
        return values[self._by_atom].mean(axis=1)

    def suits(self, positions: np.ndarray, cell: np.ndarray | None) -> bool:
        if cell is not None and self.cell is not None:
            deformation = np.linalg.solve(self.cell, cell)
            if np.abs(deformation - np.eye(3)).max() > _STRAIN:
                return False
            positions = positions @ np.linalg.inv(deformation)
        moved = shortest(positions - self.positions, self.cell)
        return bool(np.einsum("ij,ij->i", moved, moved).max() < SKIN**2)


def shortest(displacements: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """Return small displacements (..., 3) without the lattice vectors that wrapping has added to them."""
    return displacements if cell is None else displacements - np.rint(displacements @ np.linalg.inv(cell)) @ cell
