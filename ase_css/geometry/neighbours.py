"""Lists of close pairs, for the few tasks that cannot do their work while they search."""

import numpy as np

from ..runtime.jit import kernel
from .cells import Grid, gather, neighbor_buffers


def close_pairs(grid: Grid, positions: np.ndarray, centres: np.ndarray, radius: float) -> np.ndarray:
    """Return rows (i, j, dx, dy, dz, r²) for each of the `centres` i and each atom j of `grid` near it, itself too."""
    pairs = np.empty((_list_pairs(grid, positions, centres, radius, np.empty((0, 6))), 6))
    _list_pairs(grid, positions, centres, radius, pairs)
    return pairs


@kernel()
def _list_pairs(grid: Grid, positions: np.ndarray, centres: np.ndarray, radius: float, pairs: np.ndarray) -> int:
    found, vectors = neighbor_buffers(grid, radius)
    total = 0
    for i in centres:
        for n in range(gather(grid, positions[i], radius, found, vectors)):
            if len(pairs):
                pairs[total, 0], pairs[total, 1] = i, found[n]
                for c in range(4):
                    pairs[total, 2 + c] = vectors[n, c]
            total += 1
    return total
