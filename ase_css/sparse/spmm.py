"""Sparse × dense products: the only large operation of the CSS method."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.teams import thread_range
from .matrix import TiledMatrix
from .simd import ROW_BYTES, tile_row_product

_PANEL_BYTES = ROW_BYTES // 2  # of a row; a panel is a narrow block's worth of the columns of a wider one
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
    if x.dtype != matrix.values.dtype or x.strides[0] % _PANEL_BYTES:
        raise ValueError(f"a block of {x.shape[1]} columns of {x.dtype} does not suit the SpMM kernel")
    if len(x) < halo.owned + halo.size or out.shape != x.shape:
        raise ValueError(f"blocks of shapes {x.shape} and {out.shape} do not suit {halo.owned + halo.size} rows")
    tiles, steps = (pattern.starts, pattern.stops, halo.columns, matrix.values), steps.astype(x.dtype)
    run = _recur if x.strides[0] <= ROW_BYTES else _recur_by_panels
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
    for t in thread_range(len(stops)):
        _tile_row(t, starts, stops, columns, values, x, out, total, factors)


@kernel(inline=True)
def _tile_row(
    t: int, starts: np.ndarray, stops: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray,
    out: np.ndarray, total: np.ndarray, factors: np.ndarray,
) -> None:  # fmt: skip
    last = len(starts) - 2
    mode = 2 if factors[3] != 0 or factors[4] != 0 or factors[5] != 0 else int(factors[2] != 0)
    ahead, later = stops[min(t + 1, last)], starts[min(t + 4, last)]
    tile_row_product(t, starts[t], stops[t], ahead, later, columns, values, x, out, total, factors, mode)


@kernel(parallel=True)
def _recur_by_panels(
    starts: np.ndarray, all_stops: np.ndarray, columns: np.ndarray, values: np.ndarray,
    first: np.ndarray, second: np.ndarray, total: np.ndarray, steps: np.ndarray, tiers: np.ndarray,
) -> None:  # fmt: skip
    """Each thread takes copies of whole panels through all steps, so it neither waits for another nor shares a line."""
    width = _PANEL_BYTES // first.itemsize
    for panel in thread_range(first.shape[1] // width):
        memory = np.empty(3 * len(first) * width + _ALIGNMENT, first.dtype)
        skipped = -np.int64(memory.ctypes.data) % _ALIGNMENT // first.itemsize
        own, corner = memory[skipped : skipped + 3 * len(first) * width].reshape(3, len(first), width), panel * width
        sums = False
        for k in range(len(steps)):
            sums |= steps[k, 3] != 0 or steps[k, 4] != 0 or steps[k, 5] != 0
        _copy_columns(first, corner, own[0], 0, width)
        if len(steps) > 1 or sums or steps[0, 2] != 0:
            _copy_columns(second, corner, own[1], 0, width)
        if sums:
            _copy_columns(total, corner, own[2], 0, width)
        for k in range(len(steps)):
            x, out, stops, factors = own[k % 2], own[1 - k % 2], all_stops[tiers[k]], steps[k]
            for t in range(len(stops)):
                _tile_row(t, starts, stops, columns, values, x, out, own[2], factors)
        if len(steps) > 1:
            _copy_columns(own[0], 0, first, corner, width)
        _copy_columns(own[1], 0, second, corner, width)
        if sums:
            _copy_columns(own[2], 0, total, corner, width)


@kernel(inline=True)
def _copy_columns(source: np.ndarray, start: int, target: np.ndarray, corner: int, width: int) -> None:
    for row in range(len(source)):
        for c in range(np.uint64(width)):
            target[row, np.uint64(corner) + c] = source[row, np.uint64(start) + c]
