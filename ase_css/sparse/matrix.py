"""The tiled sparse matrix, and how its rows are divided among ranks."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..runtime.jit import kernel
from ..runtime.ranks import Ranks
from .halo import Halo
from .simd import TILE

TIERS = 12
"""Tier k of a thresholded matrix keeps the tiles with an entry of at least 2^k times the threshold."""
_TIER_STARTS = 2.0 ** np.arange(1, TIERS)


@dataclass(frozen=True, eq=False)
class Rows:
    """This process's rows of a matrix of order `size`.

    `domains` are the ranks that hold the other rows. `groups` are the ranks that hold the same rows and work on
    other colours.
    """

    size: int
    domains: Ranks = field(default_factory=Ranks)
    groups: Ranks = field(default_factory=Ranks)

    @property
    def padded(self) -> int:
        """The order, rounded up to whole tiles."""
        return -(-self.size // TILE) * TILE

    @cached_property
    def start(self) -> int:
        return self.domains.share(self.padded // TILE)[0] * TILE

    @cached_property
    def stop(self) -> int:
        return self.domains.share(self.padded // TILE)[1] * TILE

    @property
    def count(self) -> int:
        return self.stop - self.start

    def own(self, indices: np.ndarray | None) -> np.ndarray:
        """Return where in a block this process has those of the rows `indices` that are its own."""
        if indices is None:
            return np.empty(0, int)
        return indices[(indices >= self.start) & (indices < self.stop)] - self.start

    def max(self, value: float) -> float:
        """Return the largest of all domains' and groups' numbers."""
        return self.groups.max(self.domains.max(value))


@dataclass(frozen=True, eq=False)
class LeadingRows(Rows):
    """Only the first `leading` rows. The rest of their last tile stays empty."""

    leading: int = 0

    @cached_property
    def stop(self) -> int:
        return self.leading

    @property
    def count(self) -> int:
        return -(-self.leading // TILE) * TILE


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the tiles are: tile row t holds `columns[starts[t]:starts[t + 1]]`.

    In a thresholded matrix each tile row is sorted by magnitude, and `tiers[k, t]` ends tier k. So one copy serves at
    every coarser threshold too.
    """

    rows: Rows
    starts: np.ndarray  # int64
    columns: np.ndarray  # int32, global
    tiers: np.ndarray | None = None
    chosen: np.ndarray | None = None  # (size,) bool; the pattern is that of these columns alone.

    @property
    def stops(self) -> np.ndarray:
        """Where each tile row ends, (tiers, tile rows); an unsorted pattern has one tier."""
        return self.starts[None, 1:] if self.tiers is None else self.tiers

    @cached_property
    def halo(self) -> Halo:
        return Halo(self.rows.domains, range(self.rows.start, self.rows.stop), self.starts, self.stops, self.columns)


@dataclass(frozen=True, eq=False)
class TiledMatrix:
    """A square sparse matrix stored as tiles of TILE rows by one column; `values` is (tiles, TILE)."""

    pattern: Pattern
    values: np.ndarray
    threshold: float = 0.0

    @classmethod
    def zeros(cls, pattern: Pattern, dtype: type) -> "TiledMatrix":
        return cls(pattern, np.zeros((len(pattern.columns), TILE), dtype))

    def tier_at(self, threshold: float) -> int:
        """Return the coarsest tier that has every entry above `threshold`."""
        return int(self.tiers_at(np.array([threshold]))[0])

    def tiers_at(self, thresholds: np.ndarray) -> np.ndarray:
        """Return `tier_at` of each."""
        if self.pattern.tiers is None:
            return np.zeros(len(thresholds), np.int64)
        return (self.threshold * _TIER_STARTS).searchsorted(thresholds, "right")

    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns of the values, in shapes that broadcast to theirs."""
        pattern = self.pattern
        corners = np.repeat(np.arange(pattern.rows.start, pattern.rows.stop, TILE), np.diff(pattern.starts))
        return corners[:, None] + np.arange(TILE), pattern.columns[:, None]

    def to_dense(self) -> np.ndarray:
        """Return the whole matrix as a float64 array, on every rank."""
        rows = self.pattern.rows
        dense = np.zeros((rows.padded, rows.size))
        _exchange(self.pattern.starts, self.pattern.columns, self.values, dense[rows.start :], True)
        return rows.domains.sum(dense)[: rows.size]

    def sample(self, dense: np.ndarray) -> "TiledMatrix":
        """Return the entries of `dense` on this matrix's pattern."""
        pattern, values = self.pattern, np.zeros(self.values.shape, self.values.dtype)
        _exchange(pattern.starts, pattern.columns, values, np.ascontiguousarray(dense[pattern.rows.start :]), False)
        return TiledMatrix(pattern, values)


@kernel()
def _exchange(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, dense: np.ndarray, to_dense: bool) -> None:
    """Copy the tiles' values into a dense matrix of the same rows, or from it."""
    for row in range(min(len(dense), TILE * (len(starts) - 1))):
        t, r = divmod(row, TILE)
        for n in range(starts[t], starts[t + 1]):
            if to_dense:
                dense[row, columns[n]] = values[n, r]
            else:
                values[n, r] = dense[row, columns[n]]


def from_dense(dense: np.ndarray, rows: Rows | None = None) -> TiledMatrix:
    """Return the tiles of `dense` that are not zero."""
    rows = rows or Rows(len(dense))
    padded = np.pad(dense, ((0, rows.padded - rows.size), (0, 0)))[rows.start : rows.stop]
    tiles = padded.reshape(-1, TILE, rows.size).transpose(0, 2, 1)
    kept = tiles.any(axis=2)
    pattern = Pattern(rows, offsets(kept.sum(axis=1)), np.nonzero(kept)[1].astype(np.int32))
    return TiledMatrix(pattern, np.ascontiguousarray(tiles[kept]))


def offsets(counts: np.ndarray) -> np.ndarray:
    """Return the 64-bit starts (n + 1,) of consecutive runs with the given lengths."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts
