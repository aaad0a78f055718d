"""Two-body dispersion with Becke-Johnson damping (Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456).

E = −½ Σ_ij C6_ij [s6 / (r⁶ + R⁶) + s8·3 Q_i Q_j / (r⁸ + R⁸)], with R = a1·√(3 Q_i Q_j) + a2 and C6 = w_i·C6_ref·w_j.
"""

from typing import NamedTuple

import numpy as np

from ...coulomb.far import FarSum
from ...geometry.cells import Grid
from ...geometry.pairs import Gradient, gradient_parts, joined_parts, pull, spline_at, thread_cuts
from ...geometry.search import Reach, find, search_buffers, search_for
from ...runtime.jit import kernel
from ...runtime.teams import thread_range
from ..long_range import split
from ..protocol import System
from .references import REFERENCES

_Parts = tuple[np.ndarray, np.ndarray]


class Damping(NamedTuple):
    s6: float
    s8: float
    a1: float
    a2: float  # bohr

    def radii(self, multipoles: np.ndarray) -> np.ndarray:
        """Return R for each pair of species, given their Q."""
        return self.a1 * np.sqrt(3 * np.outer(multipoles, multipoles)) + self.a2


class TwoBody:
    def __init__(
        self, c6: np.ndarray, multipoles: np.ndarray, damping: Damping, reach: float, tolerance: float, periodic: bool
    ) -> None:
        """`c6` is (species, species, REFERENCES, REFERENCES), and zero for absent ones. Pairs count up to `reach`."""
        radii, ratio = damping.radii(multipoles)[..., None], 3 * np.outer(multipoles, multipoles)[..., None]

        def per_c6(r: np.ndarray) -> np.ndarray:
            return -damping.s6 / (r**6 + radii**6) - damping.s8 * ratio / (r**8 + radii**8)

        self._c6, (self._table, far, cutoff) = np.ascontiguousarray(c6), split(per_c6, reach, tolerance, periodic)
        self.far = None
        if far is not None:
            present = np.einsum("aapp->ap", c6) > 0
            species, places = np.nonzero(present)
            kinds = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
            of_kinds = c6[species[:, None], species, places[:, None], places][..., None]
            self.far = FarSum(lambda r: of_kinds * far(r)[species[:, None], species], kinds, cutoff, tolerance, reach)

    def slopes(self, system: System, weights: np.ndarray) -> np.ndarray:
        """Return ∂E/∂w. E is half its product with the weights."""
        near = self._near(system, weights, False)[0]
        return near + self.far.sums(system.sites, system.species, weights) if self.far else near

    def gradient(self, system: System, weights: np.ndarray) -> tuple[np.ndarray, Gradient]:
        """Return ∂E/∂w, and the derivatives of E at fixed weights."""
        slopes, parts = self._near(system, weights, True)
        gradient = joined_parts(*parts, system.ranks)
        if self.far is None:
            return slopes, gradient
        far_slopes, doubled = self.far.gradient(system.sites, system.species, weights, weights)
        return slopes + far_slopes, gradient.plus(Gradient(doubled.positions / 2, doubled.strain / 2))

    def _near(self, system: System, weights: np.ndarray, forces: bool) -> tuple[np.ndarray, _Parts]:
        """Return ∂E/∂w of the pair sum, and each thread's part of its gradient, which is empty without `forces`."""
        sites, ranks = system.sites, system.ranks
        cuts = thread_cuts(*ranks.share(len(weights)))
        search = search_for(sites, system.species, self._table.radii, cuts, once=True)
        slopes, parts = np.zeros((len(cuts) - 1, *weights.shape)), gradient_parts(cuts, forces * len(weights))
        _pairs(*search, system.species, self._table.pieces, self._c6, weights, forces, slopes, *parts, cuts)
        return ranks.sum(slopes.sum(axis=0)), parts


@kernel(parallel=True)
def _pairs(
    common: Grid, rare: Grid, reach: Reach, species: np.ndarray, pieces: np.ndarray,
    c6: np.ndarray, weights: np.ndarray, forces: bool, slopes: np.ndarray, gradient: np.ndarray, strain: np.ndarray,
    cuts: np.ndarray,
) -> None:  # fmt: skip
    for part in thread_range(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        felt, own = np.empty((len(c6), REFERENCES)), np.empty((len(c6), REFERENCES))
        for i in range(cuts[part], cuts[part + 1]):
            a, count = np.uint64(species[i]), find(common, rare, reach, i, species[i], found, vectors)
            for b in range(len(c6)):
                for q in range(REFERENCES):
                    felt[b, q] = own[b, q] = 0.0
                    for p in range(REFERENCES):
                        own[b, q] += weights[i, p] * c6[a, b, p, q]
            for n in range(count):
                j, r = np.uint32(found[n]), np.sqrt(vectors[n, 3])
                other, pair = np.uint64(species[j]), 0.0
                value, slope = spline_at(pieces[a, other], r)
                for q in range(REFERENCES):
                    felt[other, q] += value * weights[j, q]
                    slopes[part, j, q] += value * own[other, q]
                    pair += own[other, q] * weights[j, q]
                vectors[n, 3] = pair * slope / r
            if forces:
                pull(i, count, found, vectors, gradient[part], strain[part])
            for b in range(len(c6)):
                for p in range(REFERENCES):
                    for q in range(REFERENCES):
                        slopes[part, i, p] += c6[a, b, p, q] * felt[b, q]
