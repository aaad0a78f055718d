"""What is read off a matrix per row. A rank adds its own tiles, so the parts of a matrix may come one at a time."""

import numpy as np

from ..geometry.sites import Sites
from ..runtime.jit import kernel
from ..runtime.teams import thread_range
from ..runtime.threads import current_threads
from .matrix import Rows, TiledMatrix
from .simd import TILE

# Between sites that are farther apart (bohr) or less coupled, an entry is more contaminated than the diagonal.
_NEXT_DOOR, _COUPLED = 7.0, 0.15


def product_sums(a: TiledMatrix, b: TiledMatrix) -> np.ndarray:
    """Return Σ_j a_ij b_ij and Σ_j a_ji b_ji as (2, size) in float64, for two matrices on one pattern."""
    pattern, rows = a.pattern, a.pattern.rows
    sums = np.zeros((1 + current_threads(), rows.padded))
    _product_sums(pattern.starts, pattern.columns, a.values, b.values, sums[0, rows.start : rows.stop], sums[1:])
    for more in sums[2:]:
        sums[1] += more
    return sums[:2, : rows.size]


@kernel(parallel=True)
def _product_sums(
    starts: np.ndarray, columns: np.ndarray, a: np.ndarray, b: np.ndarray, by_row: np.ndarray, by_column: np.ndarray
) -> None:
    parts, tiles = len(by_column), len(starts) - 1
    for part in thread_range(parts):
        for t in range(tiles * part // parts, tiles * (part + 1) // parts):
            for n in range(starts[t], starts[t + 1]):
                total = 0.0
                for r in range(TILE):
                    product = np.float64(a[n, r]) * b[n, r]
                    by_row[t * TILE + r] += product
                    total += product
                by_column[part, columns[n]] += total


def pruned_products(a: np.ndarray, b: np.ndarray, threshold: float) -> float:
    """Return Σ a_ij b_ij over the tiles (n, TILE) of b that pruning at `threshold` drops."""
    _pruned_products(a, b, threshold, sums := np.empty(current_threads()))
    return float(sums.sum())


@kernel(parallel=True)
def _pruned_products(a: np.ndarray, b: np.ndarray, threshold: float, sums: np.ndarray) -> None:
    parts = len(sums)
    for part in thread_range(parts):
        total = 0.0
        for n in range(len(a) * part // parts, len(a) * (part + 1) // parts):
            small, product = True, 0.0
            for r in range(TILE):
                small &= abs(b[n, r]) < threshold
                product += a[n, r] * b[n, r]
            total += small * product
        sums[part] = total


def empty_band(sites: Sites, dtype: type) -> np.ndarray:
    """Return zeros for the entries beside the diagonal that `site_asymmetry` needs."""
    reach = max(int((sites.first[1:] - sites.first[:-1]).max()) - 1, 2)
    return np.zeros((Rows(sites.size).padded, 2 * reach + 1), dtype)


def fill_band(matrix: TiledMatrix, band: np.ndarray) -> None:
    """Set band[i, reach + j − i] = a_ij for the entries of `matrix` that lie in the band."""
    pattern = matrix.pattern
    _band(pattern.starts, pattern.columns, matrix.values, pattern.rows.start, band)


@kernel(parallel=True)
def _band(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, start: int, band: np.ndarray) -> None:
    reach = band.shape[1] // 2
    for t in thread_range(len(starts) - 1):
        corner = start + t * TILE
        for n in range(starts[t], starts[t + 1]):
            if corner - reach <= columns[n] < corner + TILE + reach:
                for r in range(TILE):
                    if abs(columns[n] - corner - r) <= reach:
                        band[corner + r, reach + columns[n] - corner - r] = values[n, r]


def site_asymmetry(band: np.ndarray, sites: Sites) -> np.ndarray:
    """Return for each site an estimate of the error in the trace of its own block of a symmetric matrix.

    The entries beside the diagonal are as wrong as those on it, and show it: Σ_{m<n} (a_mn − a_nm)² / (rows − 1).
    A site with one row has no such entries. It takes those with the next two, if they are alike and coupled to it.
    """
    _asymmetry(band, sites.first, sites.positions, squares := np.zeros(len(sites.positions)))
    return np.sqrt(squares)


@kernel()
def _asymmetry(band: np.ndarray, first: np.ndarray, positions: np.ndarray, squares: np.ndarray) -> None:
    reach = band.shape[1] // 2
    for i in range(len(squares)):
        row, size = first[i], first[i + 1] - first[i]
        for n in range(1, size):
            for m in range(n):
                squares[i] += (band[row + m, reach + n - m] - band[row + n, reach + m - n]) ** 2 / (size - 1)
        if i + 3 < len(first) and first[i + 3] == row + 3 and abs(band[row, reach + 1]) > _COUPLED:
            # Both neighbours are needed: on a bipartite lattice, only one of them is contaminated like the diagonal.
            for n in range(1, 3):
                apart = 0.0
                for c in range(3):
                    apart += (positions[i + n, c] - positions[i, c]) ** 2
                if apart < _NEXT_DOOR**2:
                    squares[i] += (band[row, reach + n] - band[row + n, reach - n]) ** 2
