"""The tiled sparse matrix, and how its rows are divided among ranks."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numba import get_num_threads, prange

from ..geometry.sites import Sites
from ..runtime.jit import kernel
from ..runtime.ranks import Ranks
from .halo import Halo
from .simd import TILE

TIERS = 12
"""Tier k of a thresholded matrix keeps the tiles with an entry of at least 2^k times the threshold."""

# Between sites that are farther apart (bohr) or less coupled, an entry is more contaminated than the diagonal.
_NEXT_DOOR, _COUPLED = 7.0, 0.15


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
        if self.pattern.tiers is None or threshold < 2 * self.threshold:
            return 0
        return min(int(math.log2(threshold / self.threshold) + 1e-9), TIERS - 1)

    def _indices(self) -> tuple[np.ndarray, np.ndarray]:
        pattern = self.pattern
        corners = np.repeat(np.arange(pattern.rows.start, pattern.rows.stop, TILE), np.diff(pattern.starts))
        return corners[:, None] + np.arange(TILE), pattern.columns[:, None]

    def to_dense(self) -> np.ndarray:
        """Return the whole matrix as a float64 array, on every rank."""
        rows = self.pattern.rows
        dense = np.zeros((rows.padded, rows.size))
        dense[self._indices()] = self.values
        return rows.domains.sum(dense)[: rows.size]

    def sample(self, dense: np.ndarray) -> "TiledMatrix":
        """Return the entries of `dense` on this matrix's pattern."""
        rows, columns = self._indices()
        values = dense[np.minimum(rows, len(dense) - 1), columns] * (rows < len(dense))
        return TiledMatrix(self.pattern, values.astype(self.values.dtype, copy=False))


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


def product_sums(a: TiledMatrix, b: TiledMatrix) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ_j a_ij b_ij and Σ_j a_ji b_ji, each (size,) in float64, for two matrices on one pattern."""
    pattern, rows = a.pattern, a.pattern.rows
    sums = np.zeros((1 + get_num_threads(), rows.padded))
    _product_sums(pattern.starts, pattern.columns, a.values, b.values, sums[0, rows.start : rows.stop], sums[1:])
    sums[1] = sums[1:].sum(axis=0)
    by_row, by_column = rows.domains.sum(sums[:2])[:, : rows.size]
    return by_row, by_column


@kernel(parallel=True)
def _product_sums(
    starts: np.ndarray, columns: np.ndarray, a: np.ndarray, b: np.ndarray, by_row: np.ndarray, by_column: np.ndarray
) -> None:
    parts, tiles = len(by_column), len(starts) - 1
    for part in prange(parts):
        for t in range(tiles * part // parts, tiles * (part + 1) // parts):
            for n in range(starts[t], starts[t + 1]):
                total = 0.0
                for r in range(TILE):
                    product = np.float64(a[n, r]) * b[n, r]
                    by_row[t * TILE + r] += product
                    total += product
                by_column[part, columns[n]] += total


def site_asymmetry(matrix: TiledMatrix, sites: Sites) -> np.ndarray:
    """Return for each site an estimate of the error in the trace of its own block of a symmetric matrix.

    The entries beside the diagonal are as wrong as those on it, and show it: Σ_{m<n} (a_mn − a_nm)² / (rows − 1).
    A site with one row has no such entries. It takes those with the next two, if they are alike and coupled to it.
    """
    pattern, sizes = matrix.pattern, np.diff(sites.first)
    reach, squares = max(int(sizes.max()) - 1, 2), np.zeros(len(sizes))
    band = np.zeros((pattern.rows.padded, 2 * reach + 1), matrix.values.dtype)
    _band(pattern.starts, pattern.columns, matrix.values, pattern.rows.start, band)
    band = pattern.rows.domains.sum(band)
    for n in range(1, reach + 1):
        for m in range(n):
            chosen = np.flatnonzero(sizes > n)
            first = sites.first[chosen]
            difference = band[first + m, reach + n - m] - band[first + n, reach + m - n]
            squares[chosen] += difference**2 / (sizes[chosen] - 1)
    single = np.flatnonzero((sizes[:-2] == 1) & (sizes[1:-1] == 1) & (sizes[2:] == 1))
    single = single[np.abs(band[sites.first[single], reach + 1]) > _COUPLED]
    # Both neighbours are needed: on a bipartite lattice, only one of them is contaminated like the diagonal.
    for n in (1, 2):
        chosen = single[np.linalg.norm(sites.positions[single + n] - sites.positions[single], axis=1) < _NEXT_DOOR]
        first = sites.first[chosen]
        squares[chosen] += (band[first, reach + n] - band[first + n, reach - n]) ** 2
    return np.sqrt(squares)


@kernel(parallel=True)
def _band(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, start: int, band: np.ndarray) -> None:
    """Set band[i, reach + j − i] = a_ij for the entries within `reach` of the diagonal."""
    reach = band.shape[1] // 2
    for t in prange(len(starts) - 1):
        corner = start + int(np.int64(t)) * TILE
        for n in range(starts[t], starts[t + 1]):
            if corner - reach <= columns[n] < corner + TILE + reach:
                for r in range(TILE):
                    if abs(columns[n] - corner - r) <= reach:
                        band[corner + r, reach + columns[n] - corner - r] = values[n, r]
