"""Cardinal B-splines between atoms and a periodic mesh."""

import numpy as np
from numba import prange

from ..runtime.jit import kernel

ORDER = 8


@kernel()
def spline_weights(offset: float, weights: np.ndarray, slopes: np.ndarray) -> None:
    """Fill weights[k] = M_n(offset + n − 1 − k) and its derivative, for n = len(weights) and 0 ≤ offset < 1."""
    order = len(weights)
    weights[0] = 1.0
    for n in range(2, order + 1):
        weights[n - 1] = 0.0
        if n == order:
            for k in range(order):
                slopes[k] = (weights[k - 1] if k else 0.0) - weights[k]
        scale = 1.0 / (n - 1)
        for k in range(n - 1, 0, -1):
            weights[k] = ((offset + n - 1 - k) * weights[k - 1] + (k + 1 - offset) * weights[k]) * scale
        weights[0] *= (1 - offset) * scale


@kernel(inline=True)
def _locate(point: np.ndarray, shape: tuple, indices: np.ndarray, weights: np.ndarray, slopes: np.ndarray) -> None:
    for axis in range(3):
        index = int(point[axis])
        spline_weights(point[axis] - index, weights[axis], slopes[axis])
        for k in range(ORDER):
            index = index if index < shape[axis] else 0
            indices[axis, k] = index
            index += 1


@kernel(parallel=True)
def spread(points: np.ndarray, charges: np.ndarray, mesh: np.ndarray, parts: int) -> None:
    """Add the charges at `points` (n, 3), in mesh units from 0 up, to the mesh. Each thread owns a slab."""
    planes = mesh.shape[0]
    for part in prange(parts):
        low, high = planes * part // parts, planes * (part + 1) // parts
        indices, weights, slopes = np.empty((3, ORDER), np.uint64), np.empty((3, ORDER)), np.empty((3, ORDER))
        for i in range(len(charges)):
            if (int(points[i, 0]) - low + ORDER - 1) % planes >= high - low + ORDER - 1:
                continue
            _locate(points[i], mesh.shape, indices, weights, slopes)
            for a in range(ORDER):
                if low <= indices[0, a] < high:
                    for b in range(ORDER):
                        line, charge = mesh[indices[0, a], indices[1, b]], charges[i] * weights[0, a] * weights[1, b]
                        for c in range(ORDER):
                            line[indices[2, c]] += charge * weights[2, c]


@kernel(parallel=True)
def interpolate(points: np.ndarray, mesh: np.ndarray, parts: int) -> np.ndarray:
    """Return the gradient, in mesh units, and the value of the mesh at `points`, as (n, 4)."""
    result = np.empty((len(points), 4))
    for part in prange(parts):
        indices, weights, slopes = np.empty((3, ORDER), np.uint64), np.empty((3, ORDER)), np.empty((3, ORDER))
        for i in range(len(points) * part // parts, len(points) * (part + 1) // parts):
            _locate(points[i], mesh.shape, indices, weights, slopes)
            value = da = db = dc = 0.0
            for a in range(ORDER):
                for b in range(ORDER):
                    line, along, slope = mesh[indices[0, a], indices[1, b]], 0.0, 0.0
                    for c in range(ORDER):
                        along += line[indices[2, c]] * weights[2, c]
                        slope += line[indices[2, c]] * slopes[2, c]
                    value += weights[0, a] * weights[1, b] * along
                    da += slopes[0, a] * weights[1, b] * along
                    db += weights[0, a] * slopes[1, b] * along
                    dc += weights[0, a] * weights[1, b] * slope
            result[i, 0], result[i, 1], result[i, 2], result[i, 3] = da, db, dc, value
    return result
