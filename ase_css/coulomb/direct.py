"""The Coulomb sum of a molecule, pair by pair."""

import numpy as np
from numba import prange

from ..geometry.pairs import Gradient
from ..geometry.sites import Sites
from ..runtime.jit import kernel


class DirectSum:
    """φ_i = Σ_{j≠i} q_j / r_ij. Quadratic in size, but at under a nanosecond per pair."""

    cutoff = 0.0

    def short_range(self, distances: np.ndarray) -> np.ndarray:
        """Return the part of 1/r that is left to a pair sum: none."""
        return np.zeros_like(distances)

    def potential(self, sites: Sites, charges: np.ndarray) -> np.ndarray:
        return _fields(np.ascontiguousarray(sites.positions.T), charges)[:, 3].copy()

    def gradient(self, sites: Sites, charges: np.ndarray) -> Gradient:
        """Return the derivatives of ½ Σ q_i φ_i."""
        gradient = _fields(np.ascontiguousarray(sites.positions.T), charges)[:, :3] * charges[:, None]
        return Gradient(gradient, gradient.T @ sites.positions)


@kernel(parallel=True, reorder=True)
def _fields(coordinates: np.ndarray, charges: np.ndarray) -> np.ndarray:
    """Return (∇φ, φ) at each atom, (n, 4)."""
    xs, ys, zs = coordinates[0], coordinates[1], coordinates[2]
    fields = np.empty((len(charges), 4))
    for i in prange(len(charges)):
        gx = gy = gz = potential = 0.0
        for j in range(len(charges)):
            dx, dy, dz = xs[j] - xs[i], ys[j] - ys[i], zs[j] - zs[i]
            squared = dx * dx + dy * dy + dz * dz
            inverse = (squared > 0) / np.sqrt(squared + 1e-300)
            term = charges[j] * inverse
            potential += term
            term *= inverse * inverse
            gx, gy, gz = gx + term * dx, gy + term * dy, gz + term * dz
        fields[i, 0], fields[i, 1], fields[i, 2], fields[i, 3] = gx, gy, gz, potential
    return fields
