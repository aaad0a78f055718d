"""A linear-time cell list for any cell shape and any cutoff.

`gather` finds the neighbours of one atom at a time, and needs no memory that grows with the system.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.teams import thread_range

SELF = 1e-10
"""A squared distance below this is an atom meeting itself."""

_KEPT_BOXES = 16  # More than one step has: in Å and in bohr, of atoms, shells and colours.
# The ratios of this direction's components are transcendental, so no two atoms of a lattice are level.
_UPWARD = (float(np.sin(1) * np.cos(2)), float(np.sin(1) * np.sin(2)), float(np.cos(1)))


class Grid(NamedTuple):
    """Atoms sorted into bins along the three axes of a box."""

    box: np.ndarray  # (3, 3), one axis a row
    inverse: np.ndarray  # (3, 3), Cartesian to fractional
    origin: np.ndarray  # (3,)
    per_length: np.ndarray  # (3,), 1 / distance between opposite faces
    shape: np.ndarray  # (3,), bins per axis
    starts: np.ndarray  # (bins + 1,)
    members: np.ndarray  # (n,), the label of each binned atom
    points: np.ndarray  # (n, 3), its position inside the box
    periodic: bool
    fullest: int  # most atoms in one bin


def build_grid(positions: np.ndarray, cell: np.ndarray | None, subset: np.ndarray | None = None) -> Grid:
    """Bin `positions` (n, 3), or those indexed by `subset`. `cell` is None for a molecule."""
    labels = np.arange(len(positions)) if subset is None else subset
    if cell is None:
        origin = positions.min(axis=0) - 0.5
        box = np.diag(positions.max(axis=0) + 0.5 - origin)
    else:
        origin, box = np.zeros(3), np.ascontiguousarray(cell, dtype=float)
    inverse, per_length, shape = _bins_of(box.tobytes(), len(labels))
    starts, members, points = _sort_into_bins(positions, labels.astype(np.int64), origin, box, inverse, shape)
    fullest = int((starts[1:] - starts[:-1]).max())
    return Grid(box, inverse, origin, per_length, shape, starts, members, points, cell is not None, fullest)


@lru_cache(_KEPT_BOXES)
def _bins_of(vectors: bytes, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a grid's `inverse`, `per_length` and `shape`. Every step at constant volume asks for the same ones."""
    box = np.frombuffer(vectors).reshape(3, 3)
    inverse = np.ascontiguousarray(np.linalg.inv(box))
    per_length = np.linalg.norm(inverse, axis=0)
    # Columns two atoms wide, cut finely along the last axis, where a run of bins is one run of memory.
    spacing = (abs(np.linalg.det(box)) / max(count, 1)) ** (1 / 3)
    shape = np.clip(1 / (per_length * spacing * np.array([1.5, 1.5, 0.4])), 1, None).astype(np.int64)
    while shape.prod() > 8 * count + 8:
        shape[shape.argmax()] //= 2
    return inverse, per_length, shape


@kernel()
def _sort_into_bins(
    positions: np.ndarray, labels: np.ndarray, origin: np.ndarray, box: np.ndarray, inverse: np.ndarray,
    shape: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    count = len(labels)
    bins, wrapped = np.empty(count, np.int64), np.empty((count, 3))
    starts = np.zeros(shape[0] * shape[1] * shape[2] + 2, np.int64)
    for n in range(count):
        index = 0
        for c in range(3):
            wrapped[n, c] = positions[labels[n], c]
        for axis in range(3):
            fraction = 0.0
            for c in range(3):
                fraction += (positions[labels[n], c] - origin[c]) * inverse[c, axis]
            image = np.floor(fraction)
            for c in range(3):
                wrapped[n, c] -= image * box[axis, c]
            index = index * shape[axis] + min(int((fraction - image) * shape[axis]), shape[axis] - 1)
        bins[n] = index
        starts[index + 2] += 1
    for index in range(2, len(starts)):
        starts[index] += starts[index - 1]
    members, points = np.empty(count, np.int32), np.empty((count, 3))
    for n in range(count):
        place = starts[bins[n] + 1]
        starts[bins[n] + 1] += 1
        members[place] = labels[n]
        for c in range(3):
            points[place, c] = wrapped[n, c]
    return starts[:-1], members, points


@kernel()
def neighbor_buffers(grid: Grid, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return arrays that hold any result of `gather` up to `radius`."""
    bins, images = 1.0, 1.0
    for axis in range(3):
        span = 2 * radius * grid.per_length[axis]
        if grid.periodic:
            bins *= int(span * grid.shape[axis]) + 2
            images *= int(span) + 2
        else:
            bins *= min(span * grid.shape[axis] + 2, grid.shape[axis])
    capacity = int(min(bins * grid.fullest, images * len(grid.members))) + 1
    return np.empty(capacity, np.int32), np.empty((capacity, 4))


@kernel(inline=True)
def height(vector: np.ndarray) -> float:
    """Return the component along a direction by which any two atoms can be put in order."""
    return _UPWARD[0] * vector[0] + _UPWARD[1] * vector[1] + _UPWARD[2] * vector[2]


@kernel(inline=True)
def _bin_range(grid: Grid, x: float, y: float, z: float, radius: float, axis: int) -> tuple[int, int]:
    inverse, origin = grid.inverse, grid.origin
    fraction = (x - origin[0]) * inverse[0, axis] + (y - origin[1]) * inverse[1, axis]
    fraction += (z - origin[2]) * inverse[2, axis]
    span = radius * grid.per_length[axis]
    low = int(np.floor((fraction - span) * grid.shape[axis]))
    high = int(np.floor((fraction + span) * grid.shape[axis])) + 1
    if grid.periodic:
        return low, high
    return max(low, 0), min(high, grid.shape[axis])


@kernel(allocates=False)
def gather(grid: Grid, point: np.ndarray, radius: float, found: np.ndarray, vectors: np.ndarray) -> int:
    """Find every atom and periodic image within `radius` of `point`, and return their number.

    `found` receives their labels and `vectors` the rows (dx, dy, dz, r²), pointing from `point` to the atom.
    """
    x, y, z = point[0], point[1], point[2]
    box, points, members, starts = grid.box, grid.points, grid.members, grid.starts
    na, nb, nc = grid.shape[0], grid.shape[1], grid.shape[2]
    a_low, a_high = _bin_range(grid, x, y, z, radius, 0)
    b_low, b_high = _bin_range(grid, x, y, z, radius, 1)
    c_low, c_high = _bin_range(grid, x, y, z, radius, 2)
    count, limit, one = np.uint64(0), radius * radius, np.uint64(1)
    for ic in range(c_low // nc, (c_high - 1) // nc + 1):
        first, last = max(c_low - ic * nc, 0), min(c_high - ic * nc, nc)
        for ia in range(a_low // na, (a_high - 1) // na + 1):
            for ib in range(b_low // nb, (b_high - 1) // nb + 1):
                sx = ia * box[0, 0] + ib * box[1, 0] + ic * box[2, 0] - x
                sy = ia * box[0, 1] + ib * box[1, 1] + ic * box[2, 1] - y
                sz = ia * box[0, 2] + ib * box[1, 2] + ic * box[2, 2] - z
                for a in range(max(a_low - ia * na, 0), min(a_high - ia * na, na)):
                    for b in range(max(b_low - ib * nb, 0), min(b_high - ib * nb, nb)):
                        column = (a * nb + b) * nc
                        # Unsigned indices spare the test for negative ones; the append has no branch.
                        n, stop = np.uint64(starts[column + first]), np.uint64(starts[column + last])
                        while n < stop:
                            dx, dy, dz = points[n, 0] + sx, points[n, 1] + sy, points[n, 2] + sz
                            squared = dx * dx + dy * dy + dz * dz
                            found[count] = members[n]
                            vectors[count, 0], vectors[count, 1] = dx, dy
                            vectors[count, 2], vectors[count, 3] = dz, squared
                            count += np.uint64(squared < limit)
                            n += one
    return int(np.int64(count))


def nearest_other(grid: Grid, positions: np.ndarray, radius: float, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each atom the nearest other atom or image in `grid` and its distance; -1 and `radius` if none."""
    partners, distances = np.empty(len(positions), np.int64), np.empty(len(positions))
    _nearest_other(grid, positions, radius, parts, partners, distances)
    return partners, distances


@kernel(parallel=True)
def _nearest_other(
    grid: Grid, positions: np.ndarray, radius: float, parts: int, partners: np.ndarray, distances: np.ndarray
) -> None:
    for part in thread_range(parts):
        found, vectors = neighbor_buffers(grid, radius)
        for i in range(len(positions) * part // parts, len(positions) * (part + 1) // parts):
            partner, best = -1, radius * radius
            for n in range(gather(grid, positions[i], radius, found, vectors)):
                if vectors[n, 3] < best and (found[n] != i or vectors[n, 3] > SELF):
                    partner, best = found[n], vectors[n, 3]
            partners[i], distances[i] = partner, np.sqrt(best)


def farthest_distance(grid: Grid) -> float:
    """Return a bound on the distance from any atom to the nearest image of any other."""
    corners = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) @ grid.box
    return float(np.linalg.norm(corners, axis=1).max()) * (0.5001 if grid.periodic else 1.0)
