"""Where S and H have tiles, and how a model's kernels find the tiles of a pair of atoms."""

from typing import NamedTuple

import numpy as np
from numba import get_num_threads, prange

from ..geometry.cells import Grid
from ..geometry.search import find, search_buffers, search_for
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


def row_atoms(
    system: System, rows: Rows, chosen: np.ndarray | None, squared_cutoffs: np.ndarray
) -> tuple[Grid, Grid, np.ndarray, RowAtoms]:
    """Return the search for the atoms that have a `chosen` column, and what the kernels need to know of all."""
    sites, first = system.sites, system.sites.first
    among, bits = None, ((1 << np.diff(first)) - 1).astype(np.uint16)
    if chosen is not None:
        columns = np.flatnonzero(chosen)
        owners = sites.site_of_row[columns]
        bits = np.bincount(owners, 1 << (columns - first[owners]), len(bits)).astype(np.uint16)
        among = np.flatnonzero(bits)
    search, stop = search_for(sites, system.species, np.sqrt(squared_cutoffs), among), min(rows.stop, rows.size)
    return *search, RowAtoms(sites.positions, system.species, first, sites.site_of_row, bits, rows.start, stop)


def pattern_of(system: System, squared_cutoffs: np.ndarray, rows: Rows, chosen: np.ndarray | None = None) -> Pattern:
    """Return the tiles between atoms within the range of their integrals, every image folded in.

    With a mask (size,), only those in the `chosen` columns.
    """
    arguments = (*row_atoms(system, rows, chosen, squared_cutoffs), squared_cutoffs)
    counts = np.zeros(rows.count // TILE, np.int64)
    _find_columns(*arguments, counts, np.empty(0, np.int32), get_num_threads())
    starts = offsets(counts)
    columns = np.empty(starts[-1], np.int32)
    _find_columns(*arguments, starts[:-1].copy(), columns, get_num_threads())
    return Pattern(rows, starts, columns, chosen=chosen)


@kernel(parallel=True)
def _find_columns(
    common: Grid, rare: Grid, reach: np.ndarray, atoms: RowAtoms, squared_cutoffs: np.ndarray, cursors: np.ndarray,
    columns: np.ndarray, parts: int,
) -> None:  # fmt: skip
    """Advance each tile row's cursor over its columns, and write them down unless `columns` is empty."""
    first, species = atoms.first, atoms.species
    for part in prange(parts):
        found, vectors = search_buffers(common, rare, reach)
        seen_in = np.full(len(species), -1, np.int32)
        gathered, count = -1, 0
        for t in range(len(cursors) * part // parts, len(cursors) * (part + 1) // parts):
            corner, cursor = atoms.start + t * TILE, cursors[t]
            for i in range(atoms.site_of_row[corner], atoms.site_of_row[min(corner + TILE, atoms.stop) - 1] + 1):
                if i != gathered:
                    gathered, count = i, find(common, rare, reach, atoms.positions[i], species[i], found, vectors)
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


@kernel(inline=True)
def select_partners(
    atoms: RowAtoms, squared_cutoffs: np.ndarray, found: np.ndarray, vectors: np.ndarray, count: int, order: np.ndarray
) -> int:
    """List in `order` those of the `count` neighbours that are within their cutoffs, and return their number.

    Those with s orbitals alone come first, so that the branches on a partner's size are foreseen.
    """
    kept = 0
    for several in range(2):
        for n in range(count):
            j = np.uint32(found[n])
            order[np.uint64(kept)] = n
            near = vectors[n, 3] < squared_cutoffs[np.uint64(atoms.species[j])]
            kept += near & ((atoms.first[j + 1] - atoms.first[j] > 2) == several)
    return kept


@kernel(inline=True)
def add_block(
    atoms: RowAtoms, i: int, j: int, low: int, high: int, starts: np.ndarray, places: np.ndarray, block: np.ndarray,
    values: np.ndarray,
) -> None:  # fmt: skip
    """Add the block between atoms i and j to the tiles, given what `find_places` has found for i."""
    width, chosen, offset = atoms.first[j + 1] - atoms.first[j], atoms.chosen[j], atoms.start - atoms.first[i]
    for row in range(low, high):
        t, lane = np.uint64(row) // np.uint64(TILE), np.uint64(row) % np.uint64(TILE)
        place, own = starts[t] + places[j, t % np.uint64(SPAN)], np.uint64(row + offset)
        for k in range(width):
            if chosen >> k & 1:
                values[np.uint64(place), lane] += block[own, k]
                place += 1


@kernel(inline=True)
def clear_blocks(blocks: np.ndarray, height: int) -> None:
    """Call this for each atom before `read_blocks`, which leaves alone the rows that count on another rank."""
    for m in range(height):
        for k in range(9):
            blocks[0, m, k] = blocks[1, m, k] = 0.0


@kernel(inline=True)
def read_blocks(
    atoms: RowAtoms, i: int, j: int, low: int, high: int, starts: np.ndarray, places: np.ndarray, first: np.ndarray,
    second: np.ndarray, blocks: np.ndarray,
) -> None:  # fmt: skip
    """Copy the blocks between atoms i and j from the tiles of two matrices; columns that are not chosen give zero."""
    width, chosen, offset = atoms.first[j + 1] - atoms.first[j], atoms.chosen[j], atoms.start - atoms.first[i]
    for row in range(low, high):
        t, lane = np.uint64(row) // np.uint64(TILE), np.uint64(row) % np.uint64(TILE)
        place, own = starts[t] + places[j, t % np.uint64(SPAN)], np.uint64(row + offset)
        for k in range(width):
            if chosen >> k & 1:
                blocks[0, own, k], blocks[1, own, k] = first[np.uint64(place), lane], second[np.uint64(place), lane]
                place += 1
            else:
                blocks[0, own, k] = blocks[1, own, k] = 0.0


@kernel(inline=True)
def add_pair(halves: np.ndarray, strain: np.ndarray, part: int, i: int, j: int, slope: tuple, bond: np.ndarray) -> None:
    """Book the derivative by the bond from i to j: halves[0] has the rows' terms, and halves[1 + part] the columns'."""
    for c in range(3):
        halves[0, np.uint64(i), c] -= slope[c]
        halves[np.uint64(1 + part), j, c] += slope[c]
        for d in range(3):
            strain[part, c, d] += slope[c] * bond[d]


def joined_halves(halves: np.ndarray, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum what the threads have booked with `add_pair`."""
    for more in halves[2:]:
        halves[1] += more
    return halves[:2], strain.sum(axis=0)[:3]
