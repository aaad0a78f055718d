"""Spatial order: atoms that are close in space become close in memory."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.threads import current_threads
from .cells import build_grid, nearest_other

_ATTACHMENT = 2.7  # bohr; longer than any bond to hydrogen
_S_ONLY = 2  # orbitals
_RESOLUTION = 1.5  # bohr


def spatial_order(positions: np.ndarray, cell: np.ndarray | None, sizes: np.ndarray) -> np.ndarray:
    """Return the permutation that sorts atoms along a Hilbert curve.

    An atom with s orbitals alone follows the nearest larger atom beside it. Their matrix rows have nearly the
    same columns, so tiles that hold both are well filled.
    """
    grid = build_grid(positions, cell, np.flatnonzero(sizes > _S_ONLY))
    partners, _ = nearest_other(grid, positions, _ATTACHMENT, current_threads())
    follows = (sizes <= _S_ONLY) & (partners >= 0)
    anchors = np.where(follows, partners, np.arange(len(positions)))
    fractions = ((positions - grid.origin) @ grid.inverse % 1.0)[anchors]
    # Each side spans a power of two, so that halves of the curve are halves of the box.
    bits = np.clip(np.round(np.log2(1 / (grid.per_length * _RESOLUTION))), 1, 20).astype(np.int64)
    keys = _hilbert_keys(np.minimum((fractions * 2**bits).astype(np.int64), 2**bits - 1), int(bits.max()))
    return np.lexsort((follows, anchors, keys))


@kernel()
def _hilbert_keys(points: np.ndarray, bits: int) -> np.ndarray:
    """Return the position of integer points (n, 3) along the curve (Skilling, AIP Conf. Proc. 707, 381)."""
    keys = np.empty(len(points), np.int64)
    for n in range(len(points)):
        p = points[n]
        for level in range(bits - 1, 0, -1):
            below = (1 << level) - 1
            for axis in range(3):
                if p[axis] >> level & 1:
                    p[0] ^= below
                else:
                    swap = (p[0] ^ p[axis]) & below
                    p[0] ^= swap
                    p[axis] ^= swap
        key, parity = 0, 0
        for level in range(bits - 1, -1, -1):
            for axis in range(3):
                parity ^= p[axis] >> level & 1
                key = key << 1 | parity
        keys[n] = key
    return keys
