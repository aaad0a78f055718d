"""Where S and H have tiles, and how a model's kernels find the tiles of a pair of atoms."""

from typing import NamedTuple

import numpy as np
from numba import get_num_threads, prange

from ..geometry.cells import Grid, build_grid, gather, neighbor_buffers
from ..runtime.jit import kernel
from ..sparse.matrix import Pattern, Rows, offsets
from ..sparse.simd import TILE
from .protocol import System

SPAN = 7 // TILE + 2  # The most tile rows that the 9 orbitals of an atom can touch.


class RowAtoms(NamedTuple):
    positions: np.ndarray
    species: np.ndarray
    first: np.ndarray
    site_of_row: np.ndarray
    chosen: np.ndarray  # Bit k is set if the atom's column k is in the pattern.
    start: int  # This rank's rows.
    stop: int


def row_atoms(system: System, rows: Rows, chosen: np.ndarray | None) -> tuple[Grid, RowAtoms]:
    """Return the grid of the atoms that have a `chosen` column, and what the kernels need to know of all."""
    sites, first = system.sites, system.sites.first
    grid, bits = sites.grid, ((1 << np.diff(first)) - 1).astype(np.uint16)
    if chosen is not None:
        columns = np.flatnonzero(chosen)
        owners = sites.site_of_row[columns]
        bits = np.bincount(owners, 1 << (columns - first[owners]), len(bits)).astype(np.uint16)
        grid = build_grid(sites.positions, sites.cell, np.flatnonzero(bits))
    stop = min(rows.stop, rows.size)
    return grid, RowAtoms(sites.positions, system.species, first, sites.site_of_row, bits, rows.start, stop)


def pattern_of(system: System, squared_cutoffs: np.ndarray, rows: Rows, chosen: np.ndarray | None = None) -> Pattern:
    """Return the tiles between atoms within the range of their integrals, every image folded in.

    With a mask (size,), only those in the `chosen` columns.
    """
    arguments = (*row_atoms(system, rows, chosen), squared_cutoffs, float(np.sqrt(squared_cutoffs.max())))
    counts = np.zeros(rows.count // TILE, np.int64)
    _find_columns(*arguments, counts, np.empty(0, np.int32), get_num_threads())
    starts = offsets(counts)
    columns = np.empty(starts[-1], np.int32)
    _find_columns(*arguments, starts[:-1].copy(), columns, get_num_threads())
    return Pattern(rows, starts, columns, chosen=chosen)


@kernel(parallel=True)
def _find_columns(
    grid: Grid, atoms: RowAtoms, squared_cutoffs: np.ndarray, cutoff: float, cursors: np.ndarray, columns: np.ndarray,
    parts: int,
) -> None:  # fmt: skip
    """Advance each tile row's cursor over its columns, and write them down unless `columns` is empty."""
    first, species = atoms.first, atoms.species
    for part in prange(parts):
        found, vectors = neighbor_buffers(grid, cutoff)
        seen_in = np.full(len(species), -1, np.int32)
        gathered, count = -1, 0
        for t in range(len(cursors) * part // parts, len(cursors) * (part + 1) // parts):
            corner, cursor = atoms.start + t * TILE, cursors[t]
            for i in range(atoms.site_of_row[corner], atoms.site_of_row[min(corner + TILE, atoms.stop) - 1] + 1):
                if i != gathered:
                    gathered, count = i, gather(grid, atoms.positions[i], cutoff, found, vectors)
                for n in range(count):
                    j = np.uint32(found[n])
                    if (seen_in[j] != t) & (vectors[n, 3] < squared_cutoffs[species[i], species[j]]):
                        seen_in[j] = t
                        for k in range(first[j + 1] - first[j]):
                            if atoms.chosen[j] >> k & 1:
                                if len(columns):
                                    columns[cursor] = first[j] + k
                                cursor += 1
            cursors[t] = cursor


@kernel(inline=True)
def find_places(
    atoms: RowAtoms, i: int, starts: np.ndarray, columns: np.ndarray, places: np.ndarray
) -> tuple[int, int]:
    """Return the range of atom i's rows on this rank, counted from its first row.

    places[j, t % SPAN] becomes the first tile of atom j in each of their tile rows t, counted from the row's start.
    """
    low, high = max(atoms.first[i], atoms.start) - atoms.start, min(atoms.first[i + 1], atoms.stop) - atoms.start
    for t in range(low // TILE, (high - 1) // TILE + 1):
        row, slot = columns[starts[t] : starts[t + 1]], np.uint64(t % SPAN)
        for n in range(len(row) - 1, -1, -1):
            places[np.uint32(atoms.site_of_row[np.uint32(row[n])]), slot] = n
    return low, high
