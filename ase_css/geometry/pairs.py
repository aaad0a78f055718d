"""Sums of tabulated radial functions over all pairs within a cutoff."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import get_num_threads, prange
from scipy.interpolate import CubicSpline

from ..runtime.jit import kernel
from ..runtime.ranks import Ranks
from .cells import SELF
from .search import Search, find, search_buffers, search_for
from .sites import Sites

_STEP = 0.0125  # bohr
_FIRST = 0.2  # bohr; no two atoms come this close


class Gradient(NamedTuple):
    """The derivatives of an energy by the positions (n, 3) and by strain (3, 3)."""

    positions: np.ndarray
    strain: np.ndarray

    def plus(self, other: "Gradient") -> "Gradient":
        return Gradient(self.positions + other.positions, self.strain + other.strain)


class PairTable:
    """Cubic splines of T_ab(r) for each ordered pair of species, cut off at `radii[a]`."""

    def __init__(self, function: Callable[[int, int, np.ndarray], np.ndarray], radii: np.ndarray) -> None:
        """`radii` is (species, species); `function(a, b, r)` returns T_ab."""
        self.radii = np.asarray(radii, float)
        r = np.arange(_FIRST, self.radii.max() + 2 * _STEP, _STEP)
        values = np.array([[function(a, b, r) for b in range(len(radii))] for a in range(len(radii))])
        pieces = CubicSpline(np.arange(len(r)), values, axis=2).c.transpose(2, 3, 1, 0)
        self.pieces = np.ascontiguousarray(pieces * (r[:-1] < self.radii[:, :, None])[..., None])

    def sums(self, sites: Sites, species: np.ndarray, weights: np.ndarray, ranks: Ranks) -> np.ndarray:
        """Return Σ_j T_{a(i) a(j)}(r_ij)·weights_j for each atom i, over all images but i itself."""
        sums = np.zeros(len(species))
        search = search_for(sites, species, self.radii)
        _sums(search, sites.positions, species, self.pieces, weights, sums, _cuts(sums, ranks))
        return ranks.sum(sums)

    def gradient(
        self, sites: Sites, species: np.ndarray, left: np.ndarray, right: np.ndarray, ranks: Ranks
    ) -> Gradient:
        """Return the derivatives of Σ_ij left_i·T_ij·right_j."""
        cuts = _cuts(species, ranks)
        positions, strain = np.zeros((len(species), 3)), np.zeros((len(cuts) - 1, 3, 3))
        search = search_for(sites, species, np.maximum(self.radii, self.radii.T))
        _gradient(search, sites.positions, species, self.pieces, left, right, positions, strain, cuts)
        return Gradient(ranks.sum(positions), ranks.sum(strain.sum(axis=0)))


def _cuts(atoms: np.ndarray, ranks: Ranks) -> np.ndarray:
    return thread_cuts(*ranks.share(len(atoms)))


def thread_cuts(start: int, stop: int) -> np.ndarray:
    """Return the bounds that divide a range evenly among the threads."""
    return start + (stop - start) * np.arange(get_num_threads() + 1) // get_num_threads()


@kernel(parallel=True)
def _sums(
    search: Search, positions: np.ndarray, species: np.ndarray, pieces: np.ndarray,
    weights: np.ndarray, sums: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    for part in prange(len(cuts) - 1):
        found, vectors = search_buffers(search)
        for i in range(cuts[part], cuts[part + 1]):
            table, total = pieces[species[i]], 0.0
            for n in range(find(search, positions[i], species[i], found, vectors)):
                if vectors[n, 3] > SELF:
                    x = max(np.sqrt(vectors[n, 3]) - _FIRST, 0.0) * (1 / _STEP)
                    j, k = np.uint32(found[n]), np.uint32(x)
                    b, u = np.uint64(species[j]), x - k
                    value = ((table[b, k, 0] * u + table[b, k, 1]) * u + table[b, k, 2]) * u + table[b, k, 3]
                    total += value * weights[j]
            sums[i] = total


@kernel(parallel=True)
def _gradient(
    search: Search, positions: np.ndarray, species: np.ndarray, pieces: np.ndarray, left: np.ndarray,
    right: np.ndarray, gradient: np.ndarray, strain: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    for part in prange(len(cuts) - 1):
        found, vectors = search_buffers(search)
        for i in range(cuts[part], cuts[part + 1]):
            a = np.uint64(species[i])
            gx = gy = gz = xx = yy = zz = yz = xz = xy = 0.0
            for n in range(find(search, positions[i], species[i], found, vectors)):
                if vectors[n, 3] > SELF:
                    r = np.sqrt(vectors[n, 3])
                    x = max(r - _FIRST, 0.0) * (1 / _STEP)
                    j, k = np.uint32(found[n]), np.uint32(x)
                    b, u = np.uint64(species[j]), x - k
                    there = (3 * pieces[a, b, k, 0] * u + 2 * pieces[a, b, k, 1]) * u + pieces[a, b, k, 2]
                    back = (3 * pieces[b, a, k, 0] * u + 2 * pieces[b, a, k, 1]) * u + pieces[b, a, k, 2]
                    slope = (left[i] * there * right[j] + left[j] * back * right[i]) / (r * _STEP)
                    dx, dy, dz = vectors[n, 0], vectors[n, 1], vectors[n, 2]
                    fx, fy, fz = slope * dx, slope * dy, slope * dz
                    gx, gy, gz = gx - fx, gy - fy, gz - fz
                    xx, yy, zz = xx + fx * dx, yy + fy * dy, zz + fz * dz
                    yz, xz, xy = yz + fy * dz, xz + fx * dz, xy + fx * dy
            gradient[i, 0], gradient[i, 1], gradient[i, 2] = gx, gy, gz
            _add_half(strain[part], (xx, xy, xz, xy, yy, yz, xz, yz, zz))


@kernel(inline=True)
def _add_half(strain: np.ndarray, entries: tuple) -> None:
    for k in range(9):
        strain[k // 3, k % 3] += 0.5 * entries[k]
