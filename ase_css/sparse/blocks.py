"""Dense blocks of vectors: their aligned, reused memory and the element-wise kernels on them."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.teams import thread_range
from .matrix import TiledMatrix
from .simd import ROW_BYTES

# A piece is summed in so many lanes, in the block's own precision, before it joins the float64 total.
_PIECE, _LANES = 16384, 256
_ALL_BUT_SIGN: dict[int, np.integer] = {4: np.int32(2**31 - 1), 8: np.int64(2**63 - 1)}  # by the bytes of a number


def full_width(dtype: type | np.dtype) -> int:
    """Return the columns in a full-width block. A narrow one has half as many."""
    return ROW_BYTES // np.dtype(dtype).itemsize


class Workspace:
    """Memory for dense blocks, reused from one batch to the next and, with `keep`, from one MD step to the next."""

    def __init__(self, keep: bool = True) -> None:
        self._memory, self._keep = np.empty(0, np.uint8), keep
        self._views: dict[tuple, list[np.ndarray]] = {}  # Making them costs a small system a hundredth of its step.

    def blocks(self, count: int, width: int, *matrices: TiledMatrix) -> list[np.ndarray]:
        """Return `count` uninitialised blocks that any of `matrices` can multiply. Earlier blocks become invalid."""
        dtype = matrices[0].values.dtype
        height = matrices[0].pattern.rows.count + max(matrix.pattern.halo.size for matrix in matrices)
        if (key := (count, width, height, dtype)) not in self._views:
            self._views = {each: views for each, views in self._views.items() if each[2] == height}  # Halos vary.
            self._views[key] = self._new_views(*key)
        return list(self._views[key])

    def _new_views(self, count: int, width: int, height: int, dtype: np.dtype) -> list[np.ndarray]:
        size = height * width * dtype.itemsize
        # An odd share of a page between blocks keeps their rows out of each other's cache sets.
        stride = -(-size // 4096) * 4096 + 1280
        if len(self._memory) < count * stride + 64:
            self._release()  # First, so that the old and the new never coexist.
            self._memory = np.empty(count * stride + 64, np.uint8)
        first = -self._memory.ctypes.data % 64
        pieces = (self._memory[first + k * stride :][:size] for k in range(count))
        return [piece.view(dtype).reshape(height, width) for piece in pieces]

    def trim(self) -> None:
        """Note that no block is needed for a while."""
        if not self._keep:
            self._release()

    def _release(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._views.clear()


def _pieces(count: int, dtype: type | np.dtype = float) -> np.ndarray:
    return np.empty(-(-count // _PIECE), dtype)


def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Return the Frobenius inner product of two blocks."""
    _dot(x.ravel(), y.ravel(), sums := _pieces(x.size))
    return sum(sums.tolist())


@kernel(parallel=True)
def _dot(xs: np.ndarray, ys: np.ndarray, sums: np.ndarray) -> None:
    for piece in thread_range(len(sums)):
        lanes = np.zeros(_LANES, xs.dtype)
        for start in range(piece * _PIECE, min((piece + 1) * _PIECE, len(xs)), _LANES):
            a, b = xs[start : start + _LANES], ys[start : start + _LANES]
            for k in range(len(a)):
                lanes[k] += a[k] * b[k]
        sums[piece] = _total(lanes)


def combine(a: float, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray) -> float:
    """Set out = a·x + b·y, where `out` may be `y`, and return the sum of its squares."""
    _combine(x.dtype.type(a), x.ravel(), x.dtype.type(b), y.ravel(), out.ravel(), sums := _pieces(x.size))
    return sum(sums.tolist())


@kernel(parallel=True)
def _combine(first: float, xs: np.ndarray, second: float, ys: np.ndarray, outs: np.ndarray, sums: np.ndarray) -> None:
    for piece in thread_range(len(sums)):
        # Going through a buffer lets the loops vectorise although `out` and `y` may overlap.
        lanes, buffer = np.zeros(_LANES, xs.dtype), np.empty(_LANES, xs.dtype)
        for start in range(piece * _PIECE, min((piece + 1) * _PIECE, len(xs)), _LANES):
            p, q, target = xs[start : start + _LANES], ys[start : start + _LANES], outs[start : start + _LANES]
            for k in range(len(p)):
                buffer[k] = first * p[k] + second * q[k]
            for k in range(len(p)):
                target[k] = buffer[k]
                lanes[k] += buffer[k] * buffer[k]
        sums[piece] = _total(lanes)


@kernel(inline=True)
def _total(values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total


def max_norm(x: np.ndarray) -> float:
    """Return the largest magnitude in a block, or NaN if it holds one."""
    # Without their signs, floats are ordered like their bits, with NaN last; and a maximum of integers vectorises.
    magnitude = _ALL_BUT_SIGN[x.itemsize]
    bits = x.reshape(-1).view(magnitude.dtype)
    _largest_of_pieces(bits, magnitude, largest := _pieces(len(bits), bits.dtype))
    return float(largest.max(initial=0).view(x.dtype))


@kernel(parallel=True)
def _largest_of_pieces(bits: np.ndarray, mask: int, largest: np.ndarray) -> None:
    for piece in thread_range(len(largest)):
        part, most = bits[piece * _PIECE : (piece + 1) * _PIECE], bits.dtype.type(0)
        for k in range(len(part)):
            most = max(most, bits.dtype.type(part[k] & mask))
        largest[piece] = most


@kernel(parallel=True)
def clear(x: np.ndarray) -> None:
    """Set a block to zero. NumPy would do that, and touch its new pages, on one thread."""
    for row in thread_range(len(x)):
        for column in range(x.shape[1]):
            x[row, column] = 0
