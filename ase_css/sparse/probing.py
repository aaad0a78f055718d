"""Chromatic superposition states: R_ic = ±1 where row i has colour c, and 0 elsewhere.

For a matrix M that decays with distance, M_ij ≈ (M R)_{i, c(j)} · sign(j). The error is the contamination from
the other rows of colour c(j).
"""

from typing import NamedTuple

import numpy as np

from ..geometry.cells import Grid, build_grid, farthest_distance, gather, neighbor_buffers
from ..geometry.sites import Sites
from ..runtime.jit import kernel
from ..runtime.teams import thread_range
from ..runtime.threads import current_threads
from .blocks import clear, full_width
from .coloring import Focus, color_rows
from .matrix import Rows, TiledMatrix
from .simd import ROWS_IN_CACHE, TILE

STRIP = 64
"""Tile rows per parallel task."""

_OWNER_REACH = 0.8  # of the colouring distance; an entry farther out is as large as its contamination


class Batch(NamedTuple):
    """The colours `first` to `first + width`, which fill one dense block."""

    first: int
    width: int


class Probes:
    """A colouring with its random signs, cut into batches."""

    def __init__(
        self,
        sites: Sites,
        rows: Rows,
        distance: float,
        dtype: type,
        seed: int,
        lean: bool = False,
        focus: Focus | None = None,
    ) -> None:
        """`lean` probes keep no tables, to save memory."""
        self.sites, self.rows, self.distance, self.lean = sites, rows, distance, lean
        self.narrow = full_width(dtype) // 2
        self.colors = self._colors(focus)
        self.count = int(self.colors.max()) + 1
        self.signs = (2 * np.random.default_rng(seed).integers(0, 2, sites.size, np.int8) - 1).astype(np.int8)
        self._owners: dict[Batch, np.ndarray] = {}
        self._entries: dict[Batch, tuple[np.ndarray, np.ndarray]] = {}

    def _colors(self, focus: Focus | None) -> np.ndarray:
        return color_rows(self.sites, self.distance, self.narrow, self.rows.domains, focus)

    @property
    def copies(self) -> int:
        """How many rows each row that has a colour stands for."""
        return 1

    @property
    def probed_sites(self) -> np.ndarray | slice:
        """Those whose rows have colours. Any others repeat their errors."""
        return slice(None)

    @property
    def exact(self) -> bool:
        """Whether no two rows share a colour, so that nothing is contaminated."""
        return self.count * self.copies == self.sites.size

    def own_batches(self, narrow: bool = False) -> list[Batch]:
        """Return the batches that fall to this rank's colour group. `narrow` ones take half the memory."""
        step = self.narrow if narrow else 2 * self.narrow
        firsts = range(0, self.count, step)[self.rows.groups.rank :: self.rows.groups.size]
        return [Batch(first, step if self.count - first > self.narrow else self.narrow) for first in firsts]

    def widest_batches(self, narrow: bool = False) -> list[Batch]:
        """Return `own_batches`, but in a small system one batch of all colours, whose columns the threads divide."""
        if narrow or self.sites.size > ROWS_IN_CACHE or self.rows.groups.size * self.rows.domains.size > 1:
            return self.own_batches(narrow)
        return [Batch(0, -(-self.count // self.narrow) * self.narrow)]

    def columns(self, batches: list[Batch]) -> np.ndarray | None:
        """Return a mask (size,) of the columns of M that these batches reveal, or None if that is all."""
        inside = np.zeros(self.count, bool)
        for first, width in batches:
            inside[first : first + width] = True
        return None if inside.all() else inside[self.colors]

    def _entries_of(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and columns of a block at which the batch's columns of R are not zero."""
        if batch not in self._entries:
            if self.lean:
                self._entries.clear()
            columns = self.colors[self.rows.start : self.rows.stop] - batch.first
            rows = np.flatnonzero((columns >= 0) & (columns < batch.width)).astype(np.int32)
            self._entries[batch] = rows, columns[rows]
        return self._entries[batch]

    def add(self, batch: Batch, factor: float, out: np.ndarray) -> None:
        """Add `factor` times the batch's columns of R to `out`."""
        rows, columns = self._entries_of(batch)
        out[rows, columns] += factor * self.signs[self.rows.start :][rows]

    def fill(self, batch: Batch | None, out: np.ndarray) -> None:
        """Set `out` to the batch's columns of R. With no batch, deal all rows out to the columns in turn."""
        clear(out)
        if batch:
            self.add(batch, 1.0, out)
        else:
            rows = np.arange(self.rows.start, min(self.rows.stop, self.sites.size))
            out[rows - self.rows.start, rows % out.shape[1]] = self.signs[rows]

    def apply(self, matrix: TiledMatrix, batch: Batch, out: np.ndarray, threshold: float = 0.0) -> None:
        """Set `out` to the batch's columns of M R, in one pass over M instead of a product."""
        pattern = matrix.pattern
        stops = pattern.stops[matrix.tier_at(threshold)]
        _apply(pattern.starts, stops, pattern.columns, matrix.values, self.colors, self.signs, batch.first, out)

    def read(self, block: np.ndarray, batch: Batch, matrix: TiledMatrix, scale: float = 1.0) -> None:
        """Given the batch's columns of M R, write the entries of scale·M that they hold into `matrix`."""
        pattern = matrix.pattern
        _read(pattern.starts, pattern.columns, matrix.values, self.colors, self.signs, batch.first, block, scale)

    def read_diagonal(self, block: np.ndarray, batch: Batch, diagonal: np.ndarray) -> None:
        """Given the batch's columns of M R, write the entries of M's diagonal (size,) that they hold."""
        rows, columns = self._entries_of(batch)
        diagonal[self.rows.start :][rows] = block[rows, columns] * self.signs[self.rows.start :][rows]

    def owners(self, batch: Batch) -> np.ndarray:
        """Return (own sites, width): the nearest row of each of the batch's colours, or -1 if none is near."""
        if batch in self._owners:
            return self._owners[batch]
        sites = self.sites
        start, stop = sites.covering(self.rows.start, self.rows.stop)
        owners = np.empty((stop - start, batch.width), np.int32)
        bearers = np.flatnonzero((self.colors >= batch.first) & (self.colors < batch.first + batch.width))
        if self.exact:
            owners[:] = -1
            owners[:, self.colors[bearers] - batch.first] = bearers
        else:
            grid = build_grid(sites.positions[sites.site_of_row[bearers]], sites.cell)
            radius = min(_OWNER_REACH * self.distance, farthest_distance(sites.grid))
            columns = self.colors[bearers] - batch.first
            _find_owners(grid, sites.positions[start:stop], bearers, columns, radius, owners, current_threads())
        if not self.lean:
            self._owners[batch] = owners
        return owners


@kernel(parallel=True)
def _find_owners(
    grid: Grid, positions: np.ndarray, bearers: np.ndarray, columns: np.ndarray, radius: float, owners: np.ndarray,
    parts: int,
) -> None:  # fmt: skip
    for part in thread_range(parts):
        found, vectors = neighbor_buffers(grid, radius)
        nearest = np.empty(owners.shape[1])
        for i in range(len(positions) * part // parts, len(positions) * (part + 1) // parts):
            for column in range(len(nearest)):
                nearest[column], owners[i, column] = np.inf, -1
            for n in range(gather(grid, positions[i], radius, found, vectors)):
                column = columns[found[n]]
                if vectors[n, 3] < nearest[column]:
                    nearest[column], owners[i, column] = vectors[n, 3], bearers[found[n]]


@kernel(inline=True)
def _select(
    columns: np.ndarray, start: int, stop: int, colors: np.ndarray, first: int, width: int, chosen: np.ndarray
) -> int:
    """List the tiles from `start` to `stop` whose colour is in the batch, without a branch to mispredict."""
    count = 0
    for n in range(np.uint64(start), np.uint64(stop)):
        chosen[np.uint64(count)] = n
        count += int(np.uint64(colors[np.uint32(columns[n])] - first) < np.uint64(width))
    return count


_RUN = 512  # Tiles listed at a time.


@kernel(parallel=True)
def _apply(
    starts: np.ndarray, stops: np.ndarray, columns: np.ndarray, values: np.ndarray, colors: np.ndarray,
    signs: np.ndarray, first: int, out: np.ndarray,
) -> None:  # fmt: skip
    width = out.shape[1]
    for strip in thread_range(-(-len(stops) // STRIP)):
        chosen = np.empty(_RUN + 1, np.uint64)
        for t in range(strip * STRIP, min((strip + 1) * STRIP, len(stops))):
            target = out[t * TILE : (t + 1) * TILE]
            for r in range(TILE):
                for column in range(width):
                    target[r, column] = 0
            for start in range(starts[t], stops[t], _RUN):
                for k in range(_select(columns, start, min(start + _RUN, stops[t]), colors, first, width, chosen)):
                    n = chosen[k]
                    j = np.uint32(columns[n])
                    place, sign = np.uint64(colors[j] - first), out.dtype.type(signs[j])
                    for r in range(TILE):
                        target[r, place] += sign * values[n, r]


@kernel(parallel=True)
def _read(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, colors: np.ndarray, signs: np.ndarray, first: int,
    block: np.ndarray, scale: float,
) -> None:  # fmt: skip
    width, tiles = block.shape[1], len(starts) - 1
    for strip in thread_range(-(-tiles // STRIP)):
        chosen = np.empty(_RUN + 1, np.uint64)
        for t in range(strip * STRIP, min((strip + 1) * STRIP, tiles)):
            source, stop = block[t * TILE : (t + 1) * TILE], starts[t + 1]
            for start in range(starts[t], stop, _RUN):
                for k in range(_select(columns, start, min(start + _RUN, stop), colors, first, width, chosen)):
                    n = chosen[k]
                    j = np.uint32(columns[n])
                    place, factor = np.uint64(colors[j] - first), block.dtype.type(scale * signs[j])
                    for r in range(TILE):
                        values[n, r] = factor * source[r, place]
