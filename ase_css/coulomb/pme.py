"""Smooth particle-mesh Ewald (Essmann et al., J. Chem. Phys. 103, 8577).

1/r = erfc(αr)/r + erf(αr)/r. The mesh sums the second part over all images, with a neutralising background; the
first is left to a pair sum out to `cutoff`.
"""

import numpy as np
from numba import get_num_threads
from scipy import fft
from scipy.special import erfc, erfcinv

from ..geometry.pairs import Gradient
from ..geometry.sites import Sites
from .splines import ORDER, interpolate, spline_weights, spread

_BYTES_PER_POINT = 28
_CHARGE_NOISE = 0.01  # Σq² per bohr³ of a strongly polar solid; water has a quarter of this.


class ParticleMeshEwald:
    """The long-range potential of point charges in a 3D-periodic cell, to a field error of `tolerance` (a.u.)."""

    def __init__(self, cutoff: float, tolerance: float) -> None:
        self.cutoff = cutoff
        self.alpha = float(erfcinv(min(tolerance, 1e-3))) / cutoff
        self.spacing = _mesh_spacing(self.alpha, tolerance)
        self._cell = np.zeros((3, 3))

    def short_range(self, distances: np.ndarray) -> np.ndarray:
        """Return the part of 1/r that is left to a pair sum."""
        return erfc(self.alpha * distances) / distances

    def potential(self, sites: Sites, charges: np.ndarray) -> np.ndarray:
        points, transform = self._transform(sites, charges)
        on_mesh = self._fields(points, transform)[:, 3]
        return on_mesh - 2 * self.alpha / np.sqrt(np.pi) * charges + self._background(charges)

    def gradient(self, sites: Sites, charges: np.ndarray) -> Gradient:
        """Return the derivatives of ½ Σ q_i φ_i."""
        points, transform = self._transform(sites, charges)
        energies = 0.5 * self._influence * (transform.real**2 + transform.imag**2)
        energies[:, :, 1 : (self._shape[2] + 1) // 2] *= 2  # The half of the spectrum that rfftn leaves out.
        strain = -(energies.sum() + 0.5 * self._background(charges) * charges.sum()) * np.eye(3)
        energies *= 2 / self._squared_wave_numbers() + 0.5 / self.alpha**2
        orders, moments = self._orders(), np.empty((3, 3))
        for a, b in zip(*np.triu_indices(3), strict=True):
            summed = energies.sum(axis=tuple({0, 1, 2} - {a, b}), keepdims=True)
            moments[a, b] = moments[b, a] = (summed * orders[a] * orders[b]).sum()
        inverse = np.linalg.inv(self._cell)
        strain += 4 * np.pi**2 * inverse @ moments @ inverse.T
        slopes = self._fields(points, transform)[:, :3] * charges[:, None]
        return Gradient(slopes @ (inverse * self._shape).T, strain)

    def _background(self, charges: np.ndarray) -> float:
        return -np.pi * charges.sum() / (abs(np.linalg.det(self._cell)) * self.alpha**2)

    def _transform(self, sites: Sites, charges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(sites.grid.box, self._cell):
            self._set_cell(sites.grid.box)
        points = sites.positions @ sites.grid.inverse % 1.0 * self._shape
        mesh = np.zeros(self._shape)
        spread(points, charges, mesh, get_num_threads())
        return points, fft.rfftn(mesh, workers=_workers(mesh))

    def _fields(self, points: np.ndarray, transform: np.ndarray) -> np.ndarray:
        transform *= self._influence
        mesh = fft.irfftn(transform, self._shape, norm="forward", overwrite_x=True, workers=_workers(transform))
        return interpolate(points, mesh, get_num_threads())

    def mesh_bytes(self, cell: np.ndarray | None) -> float:
        """Return the memory of the mesh, its transform and the influence function."""
        return 0.0 if cell is None else _BYTES_PER_POINT * float(np.prod(self.mesh_shape(cell), dtype=float))

    def mesh_shape(self, cell: np.ndarray) -> tuple[int, ...]:
        lengths = np.linalg.norm(cell, axis=1)
        return tuple(fft.next_fast_len(max(int(np.ceil(length / self.spacing)), ORDER), True) for length in lengths)

    def _set_cell(self, cell: np.ndarray) -> None:
        self._cell, self._shape = cell.copy(), self.mesh_shape(cell)
        squared = self._squared_wave_numbers()
        self._influence = 4 * np.pi / abs(np.linalg.det(cell)) * np.exp(-squared / (4 * self.alpha**2)) / squared
        # Dividing by the spline's power summed over its aliases leaves no bias in an atom's self-energy.
        weights = np.empty(2 * ORDER)
        spline_weights(0.0, weights, np.empty(2 * ORDER))
        for orders, size in zip(self._orders(), self._shape, strict=True):
            phases = 2 * np.pi / size * orders[..., None] * (np.arange(2 * ORDER) - ORDER + 1)
            self._influence /= np.cos(phases) @ weights

    def _orders(self) -> tuple[np.ndarray, ...]:
        a, b, c = self._shape
        return np.ix_(fft.fftfreq(a, 1 / a), fft.fftfreq(b, 1 / b), fft.rfftfreq(c, 1 / c))

    def _squared_wave_numbers(self) -> np.ndarray:
        """Return k² on the half mesh, with infinity at k = 0 to drop that term."""
        metric = 4 * np.pi**2 * np.linalg.inv(self._cell @ self._cell.T)
        a, b, c = self._orders()
        squared = metric[0, 0] * a * a + 2 * metric[0, 1] * a * b + metric[1, 1] * b * b
        squared = squared + (2 * metric[0, 2] * a + 2 * metric[1, 2] * b + metric[2, 2] * c) * c
        squared[0, 0, 0] = np.inf
        return squared


def _workers(mesh: np.ndarray) -> int:
    return get_num_threads() if mesh.size > 2_000_000 else 1


def _mesh_spacing(alpha: float, tolerance: float) -> float:
    """Return the widest spacing h at which random charges feel an rms field error below `tolerance`.

    A wave k is aliased with relative amplitude (k / (2π/h − k))^ORDER, and is lost beyond π/h.
    """
    spacings = np.linspace(0.05, 1.0, 96)[:, None] / alpha
    k, step = np.linspace(0.01 * alpha, 12 * alpha, 400, retstep=True)
    image = np.maximum(2 * np.pi / spacings - k, k)
    field = 4 * np.pi * np.exp(-(k**2) / (4 * alpha**2)) / k**2 * (k / image) ** ORDER * image
    # An axis sees k·cos θ, and the mean of cos^(2·ORDER) θ is 1 / (2·ORDER + 1).
    variance = _CHARGE_NOISE * 3 / (2 * ORDER + 1) * (field**2 * k**2).sum(axis=1) * step / (2 * np.pi**2)
    return float(spacings[np.sqrt(variance) < tolerance].max(initial=spacings[0, 0]))
