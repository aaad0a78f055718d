"""Sparse × dense products: the only large operation of the CSS method."""

import numpy as np
from numba import prange

from ..runtime.jit import kernel
from .matrix import TiledMatrix
from .simd import ROW_BYTES, tile_row_product


def multiply(
    matrix: TiledMatrix,
    x: np.ndarray,
    out: np.ndarray,
    factors: tuple[float, float, float] = (1.0, 0.0, 0.0),
    threshold: float = 0.0,
    total: np.ndarray | None = None,
    weights: tuple[float, float, float] = (0.0, 0.0, 0.0),
) -> None:
    """Set out ← a·A x + b·x + c·out, with (a, b, c) = `factors`, skipping tiles below `threshold`.

    With `total`, also add d·(old out) + e·x + f·(new out) to it, where (d, e, f) = `weights`.
    Blocks are C-ordered (rows, width), as `Workspace` hands them out.
    """
    pattern, halo = matrix.pattern, matrix.pattern.halo
    if x.dtype != matrix.values.dtype or x.strides[0] not in (ROW_BYTES, ROW_BYTES // 2):
        raise ValueError(f"a block of {x.shape[1]} columns of {x.dtype} does not suit the SpMM kernel")
    if len(x) < halo.owned + halo.size or out.shape != x.shape:
        raise ValueError(f"blocks of shapes {x.shape} and {out.shape} do not suit {halo.owned + halo.size} rows")
    tier = matrix.tier_at(threshold)
    halo.exchange(x, tier)
    mode = 2 if total is not None else int(factors[2] != 0)
    _multiply(
        pattern.starts, pattern.stops[tier], halo.columns, matrix.values,
        x, out, out if total is None else total, np.array(factors + weights, x.dtype), mode,
    )  # fmt: skip


@kernel(parallel=True)
def _multiply(
    starts: np.ndarray, stops: np.ndarray, columns: np.ndarray, values: np.ndarray,
    x: np.ndarray, out: np.ndarray, total: np.ndarray, factors: np.ndarray, mode: int,
) -> None:  # fmt: skip
    last = len(stops) - 1
    for t in prange(len(stops)):
        row = int(np.int64(t))
        next_stop, later_start = stops[min(row + 1, last)], starts[min(row + 4, last)]
        tile_row_product(t, starts[t], stops[t], next_stop, later_start, columns, values, x, out, total, factors, mode)
