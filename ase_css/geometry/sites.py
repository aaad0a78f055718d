"""Positions in spatial order, with the matrix rows that belong to each."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .cells import Grid, build_grid


@dataclass(frozen=True, eq=False)
class Sites:
    """Site i lies at `positions[i]` (bohr) and owns rows `first[i]` to `first[i + 1]`. No `cell`: a molecule."""

    positions: np.ndarray
    cell: np.ndarray | None
    first: np.ndarray
    slab: bool = False  # The third cell vector is normal to the others, and so long that no image along it is felt.

    @cached_property
    def grid(self) -> Grid:
        return build_grid(self.positions, self.cell)

    @cached_property
    def site_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.positions), dtype=np.int32), np.diff(self.first))

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(self.first[-1])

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
