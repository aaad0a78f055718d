"""The Axilrod-Teller-Muto energy of all triangles of atoms with no side longer than a reach.

E = s9 Σ √(C6 C6 C6) (1 + 3 cos α cos β cos γ) / (r r r)³ / (1 + 6 (R R R / r r r)^(16/3))

Its cost grows with the sixth power of the reach. So in a cell at `fast`, each side is faded out within a shorter range,
and a uniform medium stands in for what that takes away. That keeps the level's forces and stress, but would shift the
energy by 5e-5 eV per atom in water. The shift changes slowly, so it is measured at the system's reference geometry.
"""

import numpy as np

from ...geometry.pairs import Gradient, thread_cuts
from ..protocol import System
from .triangles import sum_triangles
from .two_body import Damping

_SHORT_RANGE, _ITS_FORCE_ERROR = 16.0, 1e-3  # bohr; eV/Å rms beside a surface of water, and a fifth of it in bulk
_FADE_FROM = 0.5  # of a range
_TIE = 1e-6  # bohr; a side that equals the reach counts, however it is rounded
_QUADRATURE, _STRETCH = 16, 1e-4  # Points along each side; the step of a central difference.


class ThreeBody:
    def __init__(
        self, damping: Damping, multipoles: np.ndarray, s9: float, reach: float, force_limit: float, dtype: type
    ) -> None:
        """`multipoles` are each species' Q. `force_limit` is the level's, rms in eV/Å."""
        self._radii, self._s9, self._reach = damping.radii(multipoles), s9, reach + _TIE
        self._sizes, self._offset = np.sqrt(damping.a1 * np.sqrt(3) * multipoles), damping.a2
        self._may_shorten = force_limit > _ITS_FORCE_ERROR
        self._dtype = dtype

    def may_shorten(self, system: System) -> bool:
        return self._may_shorten and system.sites.cell is not None and not system.sites.slab

    def evaluate(
        self, system: System, roots: np.ndarray, slopes: np.ndarray, short: bool
    ) -> tuple[float, Gradient, np.ndarray]:
        """Return E, its derivatives at fixed C6, and ∂E/∂x_i. C6_ij = roots_i·roots_j, and `slopes` are d roots/dx."""
        sites, ranks, count = system.sites, system.ranks, len(roots)
        strengths = np.linalg.norm(roots, axis=1)  # √C6_ii; √(C6 C6 C6) is nearly their product.
        cutoff, uniform, straining = self._uniform_part(system, strengths) if short else (self._reach, 0.0, 0.0)
        fading = (_FADE_FROM * cutoff) ** 2, 1 / ((1 - _FADE_FROM**2) * cutoff**2) if cutoff < self._reach else 0.0
        cuts = thread_cuts(*ranks.share(count))
        by_atom, totals = np.zeros((len(cuts) - 1, count, 4)), np.zeros((len(cuts) - 1, 8, 3))
        sum_triangles(
            sites.grid, sites.positions, self._sizes[system.species], self._offset, roots.astype(self._dtype, "C"),
            slopes.astype(self._dtype, "C"), cutoff, fading, by_atom, totals, cuts,
        )  # fmt: skip
        by_atom, totals = (self._s9 * ranks.sum(each.sum(axis=0)) for each in (by_atom, totals))
        by_variable = by_atom[:, 3] + 3 * uniform / strengths.sum() * np.sum(roots * slopes, axis=1) / strengths
        # Its triangles are strained like the others, with none crossing the reach, as in a sum over atoms.
        return (
            float(totals[3, 0]) + uniform,
            Gradient(by_atom[:, :3], totals[:3] + straining * np.eye(3)),
            by_variable,
        )

    def _uniform_part(self, system: System, strengths: np.ndarray) -> tuple[float, float, float]:
        """Return the range of the explicit sum; the energy of what it leaves out, and its derivative by a strain."""
        shares = np.bincount(system.species, strengths, len(self._radii)) / strengths.sum()
        radius, volume = float(shares @ self._radii @ shares), abs(np.linalg.det(system.sites.grid.box))
        scale = self._s9 * strengths.sum() ** 3 / volume**2
        energy, straining = scale * _uniform_integrals(radius, _SHORT_RANGE, self._reach)
        return _SHORT_RANGE, float(energy), float(straining)


def _uniform_integrals(radius: float, cutoff: float, reach: float) -> np.ndarray:
    """Return the geometric factor of what fading takes away, per atom and density², and its slope by one strain.

    The sides are a ≥ b ≥ c, and the volume element of a corner's two partners is 8π² a b c da db dc.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE)
    (u, v, w), weight = np.ix_(*[(nodes + 1) / 2] * 3), np.einsum("i,j,k", *[weights / 2] * 3)
    shortest, totals = _FADE_FROM * cutoff, np.zeros(2)
    for low, high in ((shortest, cutoff), (cutoff, reach)):
        a = low + (high - low) * u
        b = a * (1 + v) / 2
        c = a - b + (2 * b - a) * w
        product, element = a * b * c, (high - low) * a / 2 * (2 * b - a)
        cosines = (a * a + b * b - c * c) * (a * a - b * b + c * c) * (b * b + c * c - a * a) / (8 * product**2)
        for k, stretch in enumerate((1 - _STRETCH, 1 + _STRETCH)):
            x, y, z = (
                np.clip(((stretch * side) ** 2 - shortest**2) / (cutoff**2 - shortest**2), 0, 1) for side in (a, b, c)
            )
            kept = ((1 - x) * (1 - y) * (1 - z)) ** 2 * (1 + 2 * x) * (1 + 2 * y) * (1 + 2 * z)
            volume = stretch**3 * product
            factor = (1 - kept) * (1 + 3 * cosines) / volume**3 / (1 + 6 * (radius**3 / volume) ** (16 / 3))
            totals[k] += 8 * np.pi**2 * np.sum(weight * element * product * factor)
    return np.array([totals.mean(), (totals[1] - totals[0]) / (2 * 3 * _STRETCH)])
