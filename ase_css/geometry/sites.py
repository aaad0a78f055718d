"""Positions in spatial order, with the matrix rows that belong to each."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.ranks import Ranks
from .cells import Grid, build_grid
from .repetition import Repetition


@dataclass(frozen=True, eq=False)
class Sites:
    """Site i lies at `positions[i]` (bohr) and owns rows `first[i]` to `first[i + 1]`. No `cell`: a molecule."""

    positions: np.ndarray
    cell: np.ndarray | None
    first: np.ndarray
    slab: bool = False  # The third cell vector is normal to the others, and so long that no image along it is felt.
    repetition: Repetition | None = None  # If the sites are copies of a smaller cell.
    reference: "Sites | None" = None  # The same sites nearby, at which their neighbours may be listed and kept.
    ranks: Ranks = field(default_factory=Ranks)  # Those that share the sums over these sites.
    # What search.py keeps here, by range:
    listings: dict[Any, Any] = field(default_factory=dict, init=False)
    searches: dict[Any, Any] = field(default_factory=dict, init=False)

    @cached_property
    def grid(self) -> Grid:
        return build_grid(self.positions, self.cell)

    @cached_property
    def wrapped(self) -> np.ndarray:
        """The positions, inside the cell."""
        cell = self.cell
        return self.positions if cell is None else self.positions - np.floor(self.positions @ self.grid.inverse) @ cell

    @cached_property
    def followed(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The positions beside the reference's wrapped ones; how far each site has moved; a bound on the strain."""
        assert self.reference is not None
        start, strain = self.reference.wrapped, 0.0
        if self.cell is None:
            return self.positions, np.linalg.norm(self.positions - start, axis=1), strain
        if np.any(self.cell != self.reference.cell):
            deformation = self.reference.grid.inverse @ self.cell
            start, strain = start @ deformation, float(np.linalg.norm(deformation - np.eye(3)))
        positions = self.positions - np.rint((self.positions - start) @ np.linalg.inv(self.cell)) @ self.cell
        return positions, np.linalg.norm(positions - start, axis=1), strain

    @cached_property
    def site_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.positions), dtype=np.int32), np.diff(self.first))

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(self.first[-1])

    @property
    def copies(self) -> int:
        """How many copies of one cell they are."""
        return self.repetition.copies if self.repetition else 1

    @cached_property
    def digest(self) -> str:
        """Tells these sites from others, also in another process."""
        return hashlib.sha256(self.positions.tobytes()).hexdigest()[:16]

    def part(self, members: np.ndarray) -> "Sites":
        """Return some of the sites, in the same cell."""
        return Sites(self.positions[members], self.cell, np.r_[0, np.cumsum(np.diff(self.first)[members])], self.slab)

    def covering(self, start: int, stop: int) -> tuple[int, int]:
        """Return the range of sites that own any of the rows `start` to `stop`."""
        stop = min(stop, self.size)
        return (int(self.site_of_row[start]), int(self.site_of_row[stop - 1]) + 1) if start < stop else (0, 0)
