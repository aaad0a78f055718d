"""The Axilrod-Teller-Muto energy of all triangles of atoms with no side longer than a reach.

E = s9 Σ √(C6 C6 C6) (1 + 3 cos α cos β cos γ) / (r r r)³ / (1 + 6 (R R R / r r r)^(16/3))

Its cost grows with the sixth power of the reach. So in a cell at `fast`, each side is faded out within a shorter range.
What that takes away changes slowly, so it is measured against the whole sum at the system's reference geometry: its
forces choose the range, and its energy and stress are added back. It is measured anew for a cell that is strained far.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Hartree

from ...geometry.layout import SKIN
from ...geometry.pairs import Gradient, gradient_parts, thread_cuts
from ...runtime.accuracy import Limits
from ..protocol import System
from .triangles import sum_triangles
from .two_body import Damping

_SHORT_RANGES = (10.0, 11.5, 13.0, 15.0, 17.0)  # bohr; each costs about twice the one before
_SHARE = 0.35  # Of the level's limits. Errors add in squares, so this leaves the solver 94%.
_STIFFENING = 10  # Its second derivative by a stretch is at most this times its first, as for a power r⁻⁹.
_FADE_FROM = 0.5  # of a range
_TIE = 1e-6  # bohr; a side that equals the reach counts, however it is rounded


class ThreeBody:
    def __init__(self, damping: Damping, multipoles: np.ndarray, s9: float, reach: float, dtype: type) -> None:
        """`multipoles` are each species' Q."""
        self._s9, self._reach = s9, reach + _TIE
        self._sizes, self._offset = np.sqrt(damping.a1 * np.sqrt(3) * multipoles), damping.a2
        self._dtype = dtype

    def evaluate(
        self, system: System, roots: np.ndarray, slopes: np.ndarray, short: float | None
    ) -> tuple[float, Gradient, np.ndarray]:
        """Return E, its derivatives at fixed C6, and ∂E/∂x_i. C6_ij = roots_i·roots_j, and `slopes` are d roots/dx."""
        sites, ranks, count = system.sites, system.ranks, len(roots)
        cutoff = short or self._reach
        fading = (_FADE_FROM * cutoff) ** 2, 1 / ((1 - _FADE_FROM**2) * cutoff**2) if cutoff < self._reach else 0.0
        cuts = thread_cuts(*ranks.share(count))
        by_atom, totals = gradient_parts(cuts, count, 4)
        sum_triangles(
            sites.grid, sites.positions, self._sizes[system.species], self._offset, roots.astype(self._dtype, "C"),
            slopes.astype(self._dtype, "C"), cutoff, fading, by_atom, totals, cuts,
        )  # fmt: skip
        by_atom, totals = (self._s9 * ranks.sum(each.sum(axis=0)) for each in (by_atom, totals))
        return float(totals[3, 0]), Gradient(by_atom[:, :3], totals[:3]), by_atom[:, 3]


class Shortened(NamedTuple):
    """A range, or None for the whole reach; and what it leaves out of the energy and its strain derivative."""

    short: float | None
    energy: float
    strain: np.ndarray

    def nearest_measured(self, deformation: np.ndarray, atoms: int, limits: Limits) -> np.ndarray:
        """Round a `deformation` to a grid that is so fine that `restored` is right between its points."""
        curvature = _STIFFENING * np.abs(self.strain).sum() * Hartree / atoms + 1e-300
        spacing = 2 * np.sqrt(2 * _SHARE * limits.energy / curvature)
        return np.eye(3) + spacing * np.rint((deformation - np.eye(3)) / spacing)

    def restored(self, energy: float, gradient: Gradient, deformation: np.ndarray) -> tuple[float, Gradient]:
        """Return a sum over this range plus what it leaves out, in the reference's cell times `deformation`."""
        energy += self.energy + float(np.vdot(self.strain, deformation - np.eye(3)))
        return energy, Gradient(gradient.positions, gradient.strain + deformation.T @ self.strain)


def shorten(
    evaluate: Callable[[float], tuple[float, Gradient]], energy: float, whole: Gradient, limits: Limits
) -> Shortened:
    """Return the first range whose sum keeps its share of the `limits`, given the results of the whole sum."""
    for short in _SHORT_RANGES:
        own_energy, own = evaluate(short)
        errors = np.abs(own.positions - whole.positions) * Hartree / Bohr
        typical = np.sqrt(np.mean(errors**2))
        drift = typical * SKIN * Bohr / 2 / np.sqrt(len(errors))  # Of the energy per atom, as the atoms move at random.
        if max(typical / limits.force_rms, errors.max() / limits.force_max, drift / limits.energy) < _SHARE:
            return Shortened(short, energy - own_energy, whole.strain - own.strain)
    return Shortened(None, 0.0, np.zeros((3, 3)))
