"""Probes for a repeated cell: one for each orbital of its first copy.

A translation T from copy to copy leaves every matrix as it is, M_{Ti,Tj} = M_ij. So the columns of the first copy hold
all of M, with no contamination, however far M reaches and however many copies there are.
"""

from functools import cached_property

import numpy as np

from ..geometry.repetition import Repetition, Translations
from ..runtime.jit import kernel
from ..runtime.teams import thread_range
from .coloring import Focus
from .matrix import Pattern, TiledMatrix, offsets
from .probing import STRIP, Batch, Probes
from .simd import TILE


class CellProbes(Probes):
    """A row of the first copy has its orbital's number as its colour. The other rows have none, which is −1."""

    @property
    def _repetition(self) -> Repetition:
        assert self.sites.repetition is not None
        return self.sites.repetition

    @property
    def copies(self) -> int:
        return self.sites.copies

    @property
    def probed_sites(self) -> np.ndarray:
        return self._repetition.first_copy

    @property
    def _orbitals(self) -> np.ndarray:
        return self._translations.orbitals

    @cached_property
    def _translations(self) -> Translations:
        return self._repetition.translations(self.sites.first)

    @cached_property
    def _bearers(self) -> np.ndarray:
        """The row of each colour."""
        return np.argsort(self.colors)[-self.count :]

    def _colors(self, focus: Focus | None) -> np.ndarray:
        return np.where(self._translations.shifts == 0, self._orbitals, np.int32(-1))

    def columns(self, batches: list[Batch]) -> np.ndarray | None:
        of_first_copy = super().columns(batches)
        return None if of_first_copy is None else of_first_copy[self._bearers][self._orbitals]

    def read(self, block: np.ndarray, batch: Batch, matrix: TiledMatrix, scale: float = 1.0) -> None:
        self._spread(scale * self._first_columns(block, batch), batch, matrix)

    def read_diagonal(self, block: np.ndarray, batch: Batch, diagonal: np.ndarray) -> None:
        columns, own = self._first_columns(block, batch), slice(self.rows.start, self.rows.stop)
        within = self._orbitals[own] - batch.first
        chosen = (within >= 0) & (within < len(columns))
        diagonal[own][chosen] = columns[within[chosen], self._bearers[self._orbitals[own][chosen]]]

    def tiles(self, block: np.ndarray, batch: Batch, threshold: float) -> TiledMatrix:
        """Given the batch's columns of M R, return the tiles that they reveal and that reach `threshold`."""
        columns, rows = self._first_columns(block, batch), self.rows
        within, large_rows = np.nonzero(~(np.abs(columns) < threshold))
        # The first copy's entry (m, j) is also the entry (i, j + i − m) of every row i that is the same orbital as m.
        _, table, places, shifts = self._translations
        by_orbital = np.argsort(self._orbitals[large_rows], kind="stable")
        from_first = table[places[self._bearers[batch.first + within]] - shifts[large_rows]]
        partners = offsets(np.bincount(self._orbitals[large_rows], minlength=self.count)), from_first[by_orbital]
        arguments, counts = (*partners, *self._translations, rows.start), np.empty(rows.count // TILE, int)
        _list_tiles(*arguments, counts, np.empty(0, np.int32))
        starts = offsets(counts)
        _list_tiles(*arguments, starts[:-1].copy(), listed := np.empty(starts[-1], np.int32))
        self._spread(columns, batch, matrix := TiledMatrix.zeros(Pattern(rows, starts, listed), block.dtype.type))
        return matrix

    def _first_columns(self, block: np.ndarray, batch: Batch) -> np.ndarray:
        """Return the first copy's columns of M (colours in the batch, size), with the rows of all domains."""
        signs = self.signs[self._bearers[batch.first : batch.first + batch.width]]
        whole = np.concatenate(self.rows.domains.gather(block[: self.rows.count, : len(signs)]))
        return np.ascontiguousarray((whole[: self.sites.size] * signs).T)

    def _spread(self, columns: np.ndarray, batch: Batch, matrix: TiledMatrix) -> None:
        tiles = matrix.pattern.starts, matrix.pattern.columns, matrix.values
        _spread(*tiles, *self._translations, self.rows.start, batch.first, columns)


@kernel(parallel=True)
def _list_tiles(
    partner_starts: np.ndarray, partners: np.ndarray, orbitals: np.ndarray, table: np.ndarray, places: np.ndarray,
    shifts: np.ndarray, first_row: int, cursors: np.ndarray, columns: np.ndarray,
) -> None:  # fmt: skip
    """Write each tile row's columns from its cursor on. With no room for `columns`, count them into the `cursors`.

    The `partners` of an orbital are the columns of its row in the first copy.
    """
    size, counting = len(orbitals), len(columns) == 0
    for strip in thread_range(-(-len(cursors) // STRIP)):
        last_seen_in = np.empty(size, np.int32)
        for j in range(size):
            last_seen_in[j] = -1
        for t in range(strip * STRIP, min((strip + 1) * STRIP, len(cursors))):
            cursor = 0 if counting else cursors[t]
            for i in range(first_row + t * TILE, min(first_row + (t + 1) * TILE, size)):
                for n in range(partner_starts[orbitals[i]], partner_starts[orbitals[i] + 1]):
                    j = table[places[partners[n]] + shifts[i]]
                    if last_seen_in[j] != t:
                        if not counting:
                            columns[cursor] = j
                        last_seen_in[j], cursor = t, cursor + 1
            cursors[t] = cursor


@kernel(parallel=True)
def _spread(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, orbitals: np.ndarray, table: np.ndarray,
    places: np.ndarray, shifts: np.ndarray, first_row: int, first_color: int, first_columns: np.ndarray,
) -> None:  # fmt: skip
    """Set M_ij = M_{Ti,Tj}, where T takes column j to the first copy, for the columns of one batch."""
    for t in thread_range(len(starts) - 1):
        corner = first_row + t * TILE
        for n in range(starts[t], starts[t + 1]):
            j = columns[n]
            if 0 <= orbitals[j] - first_color < len(first_columns):
                for r in range(min(TILE, len(orbitals) - corner)):
                    values[n, r] = first_columns[orbitals[j] - first_color, table[places[corner + r] - shifts[j]]]
