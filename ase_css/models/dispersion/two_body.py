"""Two-body dispersion with Becke-Johnson damping (Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456).

E = −½ Σ_ij C6_ij [s6 / (r⁶ + R⁶) + s8·3 Q_i Q_j / (r⁸ + R⁸)], with R = a1·√(3 Q_i Q_j) + a2 and C6 = w_i·C6_ref·w_j.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ...coulomb.far import FarSum
from ...geometry.cells import SELF, Grid
from ...geometry.pairs import Gradient, add_half, spline_at, thread_cuts
from ...geometry.search import Reach, find, search_buffers, search_for
from ...runtime.jit import kernel
from ..long_range import split
from ..protocol import System
from .references import REFERENCES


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
        slopes, gradient = self._near(system, weights, True)
        if self.far is None:
            return slopes, gradient
        far_slopes, doubled = self.far.gradient(system.sites, system.species, weights, weights)
        return slopes + far_slopes, gradient.plus(Gradient(doubled.positions / 2, doubled.strain / 2))

    def _near(self, system: System, weights: np.ndarray, forces: bool) -> tuple[np.ndarray, Gradient]:
        sites, ranks = system.sites, system.ranks
        cuts = thread_cuts(*ranks.share(len(weights)))
        search = search_for(sites, system.species, self._table.radii, cuts)
        slopes, positions, strain = np.zeros_like(weights), np.zeros((len(weights), 3)), np.zeros((len(cuts) - 1, 8, 3))
        _pairs(
            *search,
            system.species,
            self._table.pieces,
            self._c6,
            weights,
            forces,
            slopes,
            positions,
            strain,
            cuts,
        )
        return ranks.sum(slopes), Gradient(ranks.sum(positions), ranks.sum(strain.sum(axis=0)[:3]))


@kernel(parallel=True)
def _pairs(
    common: Grid, rare: Grid, reach: Reach, species: np.ndarray, pieces: np.ndarray,
    c6: np.ndarray, weights: np.ndarray, forces: bool, slopes: np.ndarray, gradient: np.ndarray, strain: np.ndarray,
    cuts: np.ndarray,
) -> None:  # fmt: skip
    for part in prange(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        felt, own = np.empty((len(c6), REFERENCES)), np.empty((len(c6), REFERENCES))
        for i in range(cuts[part], cuts[part + 1]):
            a = np.uint64(species[i])
            for b in range(len(c6)):
                for q in range(REFERENCES):
                    felt[b, q] = own[b, q] = 0.0
                    for p in range(REFERENCES):
                        own[b, q] += weights[i, p] * c6[a, b, p, q]
            gx = gy = gz = xx = yy = zz = yz = xz = xy = 0.0
            for n in range(find(common, rare, reach, i, species[i], found, vectors)):
                if vectors[n, 3] > SELF:
                    j, r = np.uint32(found[n]), np.sqrt(vectors[n, 3])
                    other = np.uint64(species[j])
                    value, slope = spline_at(pieces[a, other], r)
                    pair = 0.0
                    for q in range(REFERENCES):
                        felt[other, q] += value * weights[j, q]
                    if forces:
                        for q in range(REFERENCES):
                            pair += own[other, q] * weights[j, q]
                        dx, dy, dz, pull = vectors[n, 0], vectors[n, 1], vectors[n, 2], pair * slope / r
                        fx, fy, fz = pull * dx, pull * dy, pull * dz
                        gx, gy, gz, xx, yy, zz = gx - fx, gy - fy, gz - fz, xx + fx * dx, yy + fy * dy, zz + fz * dz
                        yz, xz, xy = yz + fy * dz, xz + fx * dz, xy + fx * dy
            gradient[i, 0], gradient[i, 1], gradient[i, 2] = gx, gy, gz
            add_half(strain[part], (xx, xy, xz, xy, yy, yz, xz, yz, zz))
            for b in range(len(c6)):
                for p in range(REFERENCES):
                    for q in range(REFERENCES):
                        slopes[i, p] += c6[a, b, p, q] * felt[b, q]
