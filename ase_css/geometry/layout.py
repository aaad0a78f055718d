"""The spatial order of a system, kept while its atoms stay near the positions it was made for."""

import numpy as np
from ase.geometry import minkowski_reduce

from .ordering import spatial_order
from .sites import Sites

SKIN = 1.5
"""bohr. A layout lasts until an atom has moved so far."""

_STRAIN = 0.03


class Layout:
    """Depends only on its arguments, so storing `positions` and `cell` is enough to rebuild it exactly."""

    def __init__(self, positions: np.ndarray, cell: np.ndarray | None, sizes: np.ndarray, slab: bool = False) -> None:
        self.positions, self.cell, self._slab = positions, cell, slab
        # The most compact cell of the same lattice keeps cell lists and meshes small.
        self._reduction = np.eye(3) if cell is None else minkowski_reduce(cell, (True, True, not slab))[1]
        self.order = spatial_order(positions, self._reduced(cell), sizes)
        self._first = np.concatenate([[0], np.cumsum(sizes[self.order])]).astype(np.int64)
        self.reference = self.sites(positions, cell)

    def _reduced(self, cell: np.ndarray | None) -> np.ndarray | None:
        return None if cell is None else self._reduction @ cell

    def sites(self, positions: np.ndarray, cell: np.ndarray | None) -> Sites:
        return Sites(positions[self.order], self._reduced(cell), self._first, self._slab)

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Return per-site values in the atoms' original order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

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
