"""Sums of tabulated radial functions over all pairs within a cutoff."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..runtime.jit import kernel
from ..runtime.ranks import Ranks
from ..runtime.teams import thread_range
from ..runtime.threads import current_threads
from .cells import Grid
from .search import Reach, find, search_buffers, search_for
from .sites import Sites

_STEP = 0.0125  # bohr
_FIRST = 0.2  # bohr; no two atoms come this close
# From six samples round a step to its cubic's coefficients, the highest first. The slopes are five-point differences.
_START, _END, _RISE = np.array([[1, -8, 0, 8, -1, 0], [0, 1, -8, 0, 8, -1], [0, 0, -12, 12, 0, 0]]) / 12
_HERMITE = np.column_stack([_START + _END - 2 * _RISE, 3 * _RISE - 2 * _START - _END, _START, np.eye(6)[2]])

Functions = Callable[[np.ndarray], np.ndarray]
"""From distances (m,) to the values (species, species, m) of a function for each pair."""


class Gradient(NamedTuple):
    """The derivatives of an energy by the positions (n, 3) and by strain (3, 3)."""

    positions: np.ndarray
    strain: np.ndarray

    @classmethod
    def zero(cls, count: int) -> "Gradient":
        return cls(np.zeros((count, 3)), np.zeros((3, 3)))

    def plus(self, other: "Gradient") -> "Gradient":
        return Gradient(self.positions + other.positions, self.strain + other.strain)


class PairTable:
    """Cubic Hermite pieces of T_ab(r) for each ordered pair of species, cut off at `radii[a]`."""

    def __init__(self, functions: Functions, radii: np.ndarray) -> None:
        """`radii` is (species, species)."""
        self.radii = np.asarray(radii, float)
        self._reach = np.maximum(self.radii, self.radii.T)
        r = _FIRST + _STEP * np.arange(-2, (self.radii.max() - _FIRST) / _STEP + 4)
        samples = functions(r)
        self.pieces = np.zeros((*self.radii.shape, len(r) - 5, 4))
        for pair, count in np.ndenumerate(np.searchsorted(r[2:-3], self.radii)):
            self.pieces[pair][:count] = sliding_window_view(samples[pair], 6)[:count].copy() @ _HERMITE
        self._symmetric = np.array_equal(self.radii, self.radii.T) and np.allclose(
            samples[..., ::20], samples[..., ::20].swapaxes(0, 1), 1e-11, 0
        )

    def transposed(self) -> "PairTable":
        """Return the table of T_ba."""
        other = copy(self)
        other.radii, other.pieces = self.radii.T, np.ascontiguousarray(self.pieces.swapaxes(0, 1))
        return other

    def sums(self, sites: Sites, species: np.ndarray, weights: np.ndarray, ranks: Ranks) -> np.ndarray:
        """Return Σ_j T_{a(i) a(j)}(r_ij)·weights_j for each atom i, over all images but i itself."""
        cuts = _cuts(species, ranks)
        sums, search = np.zeros((len(cuts) - 1, len(species))), search_for(sites, species, self._reach, cuts, once=True)
        _sums(*search, species, self.pieces, self._symmetric, weights, sums, cuts)
        return ranks.sum(sums.sum(axis=0))

    def gradient(
        self, sites: Sites, species: np.ndarray, left: np.ndarray, right: np.ndarray, ranks: Ranks
    ) -> Gradient:
        """Return the derivatives of Σ_ij left_i·T_ij·right_j."""
        cuts = _cuts(species, ranks)
        parts, search = gradient_parts(cuts, len(species)), search_for(sites, species, self._reach, cuts, once=True)
        _gradient(*search, species, self.pieces, self._symmetric, left, right, *parts, cuts)
        return joined_parts(*parts, ranks)


def _cuts(atoms: np.ndarray, ranks: Ranks) -> np.ndarray:
    return thread_cuts(*ranks.share(len(atoms)))


def thread_cuts(start: int, stop: int) -> np.ndarray:
    """Return the bounds that divide a range evenly among the threads."""
    threads = current_threads()
    return np.array([start + (stop - start) * part // threads for part in range(threads + 1)], np.int64)


def gradient_parts(cuts: np.ndarray, count: int, columns: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """Return zeros for each thread's gradient and strain derivative. Spare rows keep them off one cache line."""
    return np.zeros((len(cuts) - 1, count, columns)), np.zeros((len(cuts) - 1, 8, 3))


def joined_parts(positions: np.ndarray, strain: np.ndarray, ranks: Ranks) -> Gradient:
    return Gradient(ranks.sum(positions.sum(axis=0)), ranks.sum(strain.sum(axis=0)[:3]))


@kernel(inline=True)
def pull(i: int, count: int, found: np.ndarray, vectors: np.ndarray, gradient: np.ndarray, strain: np.ndarray) -> None:
    """Book the central forces between atom i and its neighbours, whose `vectors` end with dE/dr over r."""
    gx = gy = gz = xx = yy = zz = yz = xz = xy = 0.0
    for n in range(count):
        j, dx, dy, dz = np.uint32(found[n]), vectors[n, 0], vectors[n, 1], vectors[n, 2]
        fx, fy, fz = vectors[n, 3] * dx, vectors[n, 3] * dy, vectors[n, 3] * dz
        gradient[j, 0] += fx
        gradient[j, 1] += fy
        gradient[j, 2] += fz
        gx, gy, gz = gx + fx, gy + fy, gz + fz
        xx, yy, zz, yz, xz, xy = xx + fx * dx, yy + fy * dy, zz + fz * dz, yz + fy * dz, xz + fx * dz, xy + fx * dy
    for c, total in enumerate((gx, gy, gz)):
        gradient[i, c] -= total
    for k, entry in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
        strain[k // 3, k % 3] += entry


@kernel(inline=True)
def spline_at(pieces: np.ndarray, r: float) -> tuple[float, float]:
    """Return the value and the slope of one pair's spline in a `PairTable`."""
    x = max(r - _FIRST, 0.0) * (1 / _STEP)
    k = np.uint32(x)
    u, cubic, square, linear = x - k, pieces[k, 0], pieces[k, 1], pieces[k, 2]
    return ((cubic * u + square) * u + linear) * u + pieces[k, 3], ((3 * cubic * u + 2 * square) * u + linear) * (
        1 / _STEP
    )


@kernel(parallel=True)
def _sums(
    common: Grid, rare: Grid, reach: Reach, species: np.ndarray, pieces: np.ndarray, symmetric: bool,
    weights: np.ndarray, sums: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    for part in thread_range(len(cuts) - 1):
        (found, vectors), own = search_buffers(common, rare, reach), sums[part]
        for i in range(cuts[part], cuts[part + 1]):
            a, weight, total = np.uint64(species[i]), weights[i], 0.0
            for n in range(find(common, rare, reach, i, species[i], found, vectors)):
                j, r = np.uint32(found[n]), np.sqrt(vectors[n, 3])
                b = np.uint64(species[j])
                there = spline_at(pieces[a, b], r)[0]
                total += there * weights[j]
                own[j] += (there if symmetric else spline_at(pieces[b, a], r)[0]) * weight
            own[i] += total


@kernel(parallel=True)
def _gradient(
    common: Grid, rare: Grid, reach: Reach, species: np.ndarray, pieces: np.ndarray, symmetric: bool,
    left: np.ndarray, right: np.ndarray, gradient: np.ndarray, strain: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    for part in thread_range(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        for i in range(cuts[part], cuts[part + 1]):
            a, count = np.uint64(species[i]), find(common, rare, reach, i, species[i], found, vectors)
            for n in range(count):
                j, r = np.uint32(found[n]), np.sqrt(vectors[n, 3])
                b = np.uint64(species[j])
                there = spline_at(pieces[a, b], r)[1]
                back = there if symmetric else spline_at(pieces[b, a], r)[1]
                vectors[n, 3] = (left[i] * there * right[j] + left[j] * back * right[i]) / r
            pull(i, count, found, vectors, gradient[part], strain[part])
