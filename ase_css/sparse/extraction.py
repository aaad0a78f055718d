"""From the products M R back to a thresholded sparse M, whose pattern is not known beforehand."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.teams import thread_range
from .cell_probing import CellProbes
from .matrix import TIERS, Pattern, Rows, TiledMatrix, offsets
from .probing import STRIP, Batch, Probes
from .simd import TILE


class Piece(NamedTuple):
    """The tiles that one batch of colours contributes."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def extract(block: np.ndarray, probes: Probes, batch: Batch, threshold: float) -> Piece:
    """Give each entry of `block` to the nearest row of its colour; keep the tiles that reach `threshold`."""
    if isinstance(probes, CellProbes):
        tiles = probes.tiles(block, batch, threshold)
        return Piece(tiles.pattern.starts, tiles.pattern.columns, tiles.values)
    rows, sites = probes.rows, probes.sites
    padded = np.minimum(np.arange(rows.start, rows.stop), rows.size - 1)
    site_of_row = sites.site_of_row[padded] - np.int32(sites.covering(rows.start, rows.stop)[0])
    owners, limit = probes.owners(batch), block.dtype.type(threshold)
    masks, counts = np.empty((rows.count // TILE, batch.width), np.uint8), np.empty(rows.count // TILE, np.int64)
    _mark(block, owners, site_of_row, limit, masks, counts)
    starts = offsets(counts)
    piece = Piece(starts, np.empty(starts[-1], np.int32), np.empty((starts[-1], TILE), block.dtype))
    _collect(block, owners, site_of_row, probes.signs, masks, *piece)
    return piece


@kernel(parallel=True)
def _mark(
    block: np.ndarray, owners: np.ndarray, site_of_row: np.ndarray, threshold: float, masks: np.ndarray,
    counts: np.ndarray,
) -> None:  # fmt: skip
    """Set bit r of masks[t, c] where row r opens a tile: it is large, and no earlier large row has its owner."""
    width = block.shape[1]
    for strip in thread_range(-(-len(masks) // STRIP)):
        claimed, opens, bits = np.empty((TILE, width), np.int32), np.empty(width, np.int32), np.empty(width, np.int32)
        for t in range(strip * STRIP, min((strip + 1) * STRIP, len(masks))):
            count = 0
            for c in range(width):
                bits[c] = 0
            for r in range(TILE):
                values, owner = block[t * TILE + r], owners[site_of_row[t * TILE + r]]
                for c in range(width):
                    claimed[r, c] = owner[c] | -np.int32(abs(values[c]) < threshold)
                    opens[c] = claimed[r, c] >= 0
                for earlier in range(r):
                    for c in range(width):
                        opens[c] &= claimed[earlier, c] != claimed[r, c]
                for c in range(width):
                    bits[c] |= opens[c] << r
                    count += opens[c]
            for c in range(width):
                masks[t, c] = bits[c]
            counts[t] = count


@kernel(parallel=True)
def _collect(
    block: np.ndarray, owners: np.ndarray, site_of_row: np.ndarray, signs: np.ndarray, masks: np.ndarray,
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray,
) -> None:  # fmt: skip
    width = block.shape[1]
    for strip in thread_range(-(-len(masks) // STRIP)):
        marked = np.empty(width + 1, np.uint32)
        for t in range(strip * STRIP, min((strip + 1) * STRIP, len(masks))):
            count, n = 0, np.uint64(starts[t])
            source, site = block[t * TILE : (t + 1) * TILE], site_of_row[t * TILE : (t + 1) * TILE]
            for c in range(width):
                marked[np.uint64(count)] = c
                count += masks[t, c] != 0
            for k in range(count):
                place = marked[k]
                bits = np.int64(masks[t, place])
                while bits:
                    lowest = bits & -bits
                    opener = 0
                    for r in range(1, TILE):
                        opener += lowest >> r != 0
                    owner = owners[np.uint32(site[np.uint32(opener)]), place]
                    columns[n] = owner
                    for r in range(TILE):
                        shared = owners[np.uint32(site[r]), place] == owner
                        values[n, r] = source[r, place] * block.dtype.type(signs[np.uint32(owner)] * shared)
                    n += np.uint64(1)
                    bits -= lowest


def assemble(pieces: list[Piece], rows: Rows, threshold: float) -> TiledMatrix:
    """Join the pieces of all colour groups into one matrix, sorted into tiers. `pieces` is emptied on the way."""
    joined = [piece for group in rows.groups.gather(pieces) for piece in group]
    pieces.clear()
    starts = np.sum([piece.starts for piece in joined], axis=0)
    columns, values = np.empty(starts[-1], np.int32), np.empty((starts[-1], TILE), joined[0].values.dtype)
    cursors = starts[:-1].copy()
    while joined:
        _append(*joined.pop(), cursors, columns, values)
    return _tiered(Pattern(rows, starts, columns), values, threshold)


def into_tiers(matrix: TiledMatrix, threshold: float) -> TiledMatrix:
    """Return a copy of `matrix` that is sorted into tiers from `threshold` up."""
    pattern = matrix.pattern
    columns, values = np.empty_like(pattern.columns), np.empty_like(matrix.values)
    _append(pattern.starts, pattern.columns, matrix.values, pattern.starts[:-1].copy(), columns, values)
    return _tiered(Pattern(pattern.rows, pattern.starts, columns), values, threshold)


def pruned(matrix: TiledMatrix, threshold: float) -> TiledMatrix:
    """Return `matrix` without the tiles below `threshold`. Its memory is reused, so nothing else may refer to it."""
    pattern = matrix.pattern
    _prune(pattern.starts, pattern.columns, matrix.values, threshold)
    pattern.columns.resize(pattern.starts[-1], refcheck=False)
    matrix.values.resize((pattern.starts[-1], TILE), refcheck=False)
    return matrix


@kernel()
def _prune(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, threshold: float) -> None:
    start, kept = np.uint64(0), np.uint64(0)
    for t in range(1, len(starts)):
        for n in range(start, np.uint64(starts[t])):
            large = False
            columns[kept] = columns[n]
            for r in range(TILE):
                values[kept, r] = values[n, r]
                large |= not abs(values[n, r]) < threshold
            kept += np.uint64(large)
        start, starts[t] = np.uint64(starts[t]), kept


def _tiered(pattern: Pattern, values: np.ndarray, threshold: float) -> TiledMatrix:
    stops = np.empty((TIERS, len(pattern.starts) - 1), np.int64)
    _sort_into_tiers(pattern.starts, pattern.columns, values, threshold, stops)
    return TiledMatrix(replace(pattern, tiers=stops), values, threshold)


@kernel(parallel=True)
def _append(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, cursors: np.ndarray, all_columns: np.ndarray,
    all_values: np.ndarray,
) -> None:  # fmt: skip
    for t in thread_range(len(cursors)):
        place = np.uint64(cursors[t])
        for n in range(np.uint64(starts[t]), np.uint64(starts[t + 1])):
            all_columns[place] = columns[n]
            for r in range(TILE):
                all_values[place, r] = values[n, r]
            place += np.uint64(1)
        cursors[t] = place


_TIER_OF_RATIO = np.log2(np.maximum(np.arange(2 ** (TIERS - 1) + 1), 1)).astype(np.uint8)


@kernel(parallel=True)
def _sort_into_tiers(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, threshold: float, stops: np.ndarray
) -> None:
    tiles, scale, top = len(starts) - 1, 1 / threshold, float(len(_TIER_OF_RATIO) - 1)
    for strip in thread_range(-(-tiles // STRIP)):
        first, last, longest = strip * STRIP, min((strip + 1) * STRIP, tiles), 0
        for t in range(first, last):
            longest = max(longest, starts[t + 1] - starts[t])
        tiers, places = np.empty(longest, np.uint8), np.empty(TIERS, np.uint64)
        old_columns, old_values = np.empty(longest, np.int32), np.empty((longest, TILE), values.dtype)
        for t in range(first, last):
            row_columns, row_values = columns[starts[t] : starts[t + 1]], values[starts[t] : starts[t + 1]]
            for tier in range(TIERS):
                places[tier] = 0
            for n in range(len(row_columns)):
                largest = values.dtype.type(0)
                old_columns[n] = row_columns[n]
                for r in range(TILE):
                    old_values[n, r] = row_values[n, r]
                    largest = max(largest, abs(row_values[n, r]))
                tiers[n] = _TIER_OF_RATIO[np.uint32(min(top, largest * scale))]
                places[tiers[n]] += np.uint64(1)
            end = 0
            for tier in range(TIERS - 1, -1, -1):
                count = int(np.int64(places[tier]))
                places[tier] = end
                end += count
                stops[tier, t] = starts[t] + end
            for n in range(len(row_columns)):
                place = places[tiers[n]]
                places[tiers[n]] += np.uint64(1)
                row_columns[place] = old_columns[n]
                for r in range(TILE):
                    row_values[place, r] = old_values[n, r]
