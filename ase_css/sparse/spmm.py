"""Sparse × dense products: the only large operation of the CSS method."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.teams import thread_range
from .matrix import TiledMatrix
from .simd import NARROW_BYTES, ROW_BYTES, product_in_cache, tile_row_product

_ALIGNMENT = 64  # bytes


def multiply(
    matrix: TiledMatrix,
    x: np.ndarray,
    out: np.ndarray,
    factors: tuple[float, float, float] = (1.0, 0.0, 0.0),
    threshold: float = 0.0,
) -> None:
    """Set out ← a·A x + b·x + c·out, with (a, b, c) = `factors`, skipping tiles below `threshold`.

    Blocks are C-ordered (rows, width), as `Workspace` hands them out. Their width is a multiple of a narrow block's.
    """
    recur(matrix, x, out, out, np.array([[*factors, 0, 0, 0]]), np.array([matrix.tier_at(threshold)]))


def recur(
    matrix: TiledMatrix, x: np.ndarray, out: np.ndarray, total: np.ndarray, steps: np.ndarray, tiers: np.ndarray
) -> None:
    """For each row (a, b, c, d, e, f) of `steps`, multiply with that step's tier, and let x and `out` change roles.

    Each step also adds d·(old out) + e·x + f·(new out) to `total`.
    """
    pattern, halo = matrix.pattern, matrix.pattern.halo
    if x.dtype != matrix.values.dtype or x.strides[0] % NARROW_BYTES:
        raise ValueError(f"a block of {x.shape[1]} columns of {x.dtype} does not suit the SpMM kernel")
    if len(x) < halo.owned + halo.size or out.shape != x.shape:
        raise ValueError(f"blocks of shapes {x.shape} and {out.shape} do not suit {halo.owned + halo.size} rows")
    tiles, steps = (pattern.starts, pattern.stops, halo.columns, matrix.values), steps.astype(x.dtype)
    run = _recur if x.strides[0] <= ROW_BYTES else _recur_by_columns
    if pattern.rows.domains.size == 1:  # In a small system, a call from Python costs a fifth of a product.
        run(*tiles, x, out, total, steps, tiers)
        return
    for k, tier in enumerate(tiers.tolist()):
        halo.exchange(x, tier)
        run(*tiles, x, out, total, steps[k : k + 1], tiers[k : k + 1])
        x, out = out, x


@kernel(parallel=True)
def _recur(
    starts: np.ndarray, all_stops: np.ndarray, columns: np.ndarray, values: np.ndarray,
    first: np.ndarray, second: np.ndarray, total: np.ndarray, steps: np.ndarray, tiers: np.ndarray,
) -> None:  # fmt: skip
    for k in range(len(steps)):
        x, out = (second, first) if k % 2 else (first, second)
        _step(starts, all_stops[tiers[k]], columns, values, x, out, total, steps[k])


@kernel(parallel=True)
def _step(
    starts: np.ndarray, stops: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray,
    total: np.ndarray, factors: np.ndarray,
) -> None:  # fmt: skip
    last, mode = len(starts) - 2, _mode(factors)
    for t in thread_range(len(stops)):
        ahead, later = stops[min(t + 1, last)], starts[min(t + 4, last)]
        tile_row_product(t, starts[t], stops[t], ahead, later, columns, values, x, out, total, factors, mode)


@kernel(inline=True)
def _mode(factors: np.ndarray) -> int:
    return 2 if factors[3] != 0 or factors[4] != 0 or factors[5] != 0 else int(factors[2] != 0)


@kernel(parallel=True)
def _recur_by_columns(
    starts: np.ndarray, all_stops: np.ndarray, columns: np.ndarray, values: np.ndarray,
    first: np.ndarray, second: np.ndarray, total: np.ndarray, steps: np.ndarray, tiers: np.ndarray,
) -> None:  # fmt: skip
    """Each thread copies narrow blocks out of the wide ones, and takes them through all steps without waiting."""
    width = NARROW_BYTES // first.itemsize
    for part in thread_range(first.shape[1] // width):
        memory = np.empty(3 * len(first) * width + _ALIGNMENT, first.dtype)
        skipped = -np.int64(memory.ctypes.data) % _ALIGNMENT // first.itemsize
        own, corner = memory[skipped : skipped + 3 * len(first) * width].reshape(3, len(first), width), part * width
        highest = 0
        for k in range(len(steps)):
            highest = max(highest, _mode(steps[k]))
        for k in range(highest + 1):  # A mode reads one block more than the one before.
            _copy_columns((first, second, total)[k], corner, own[k], 0, width)
        for k in range(len(steps)):
            x, out, stops, factors, mode = own[k % 2], own[1 - k % 2], all_stops[tiers[k]], steps[k], _mode(steps[k])
            for t in range(len(stops)):
                product_in_cache(t, starts[t], stops[t], 0, 0, columns, values, x, out, own[2], factors, mode)
        for k in range(0 if len(steps) > 1 else 1, 3 if highest == 2 else 2):
            _copy_columns(own[k], 0, (first, second, total)[k], corner, width)


@kernel(inline=True)
def _copy_columns(source: np.ndarray, start: int, target: np.ndarray, corner: int, width: int) -> None:
    for row in range(len(source)):
        for c in range(np.uint64(width)):
            target[row, np.uint64(corner) + c] = source[row, np.uint64(start) + c]
