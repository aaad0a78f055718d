"""Smooth particle-mesh Ewald (Essmann et al., J. Chem. Phys. 103, 8577).

1/r = erfc(αr)/r + erf(αr)/r. The mesh sums the second part over all images, with a neutralising background; the
first is left to a pair sum out to `cutoff`.
"""

import numpy as np
from scipy.special import erfc, erfcinv

from ..geometry.pairs import Gradient
from ..geometry.sites import Sites
from .mesh import Mesh, mesh_shape
from .splines import ORDER

_BYTES_PER_POINT = 28  # The mesh, its transform and the influence function.
_CHARGE_NOISE = 0.01  # Σq² per bohr³ of a strongly polar solid; water has a quarter of this.


class ParticleMeshEwald:
    """The long-range potential of point charges in a cell or a slab, to a field error of `tolerance` (a.u.)."""

    def __init__(self, cutoff: float, tolerance: float) -> None:
        self.cutoff = cutoff
        self.alpha = float(erfcinv(min(tolerance, 1e-3))) / cutoff
        self.spacing = _mesh_spacing(self.alpha, tolerance)
        self._mesh: Mesh | None = None

    def short_range(self, distances: np.ndarray) -> np.ndarray:
        """Return the part of 1/r that is left to a pair sum."""
        return erfc(self.alpha * distances) / distances

    def mesh_bytes(self, cell: np.ndarray | None) -> float:
        return 0.0 if cell is None else _BYTES_PER_POINT * float(np.prod(mesh_shape(cell, self.spacing), dtype=float))

    def mesh_of(self, sites: Sites) -> tuple[Mesh, np.ndarray]:
        """Return the mesh, and its influence function."""
        if self._mesh is None or not self._mesh.suits(sites):
            self._mesh = Mesh(sites, self.spacing)
            self._influence = self._mesh.influence(self._kernel(self._mesh))
        return self._mesh, self._influence

    def potential(self, sites: Sites, charges: np.ndarray) -> np.ndarray:
        mesh, influence = self.mesh_of(sites)
        transform = mesh.transform(sites, charges[:, None])
        transform *= influence[..., None]
        on_mesh = mesh.fields(sites, transform)[0][:, 0]
        return on_mesh - 2 * self.alpha / np.sqrt(np.pi) * charges + self._background(mesh, charges)

    def gradient(self, sites: Sites, charges: np.ndarray) -> Gradient:
        """Return the derivatives of ½ Σ q_i φ_i."""
        mesh, influence = self.mesh_of(sites)
        transform = mesh.transform(sites, charges[:, None])
        strain = self.strain(mesh, 0.5 * (transform.real**2 + transform.imag**2)[..., 0])
        strain -= 0.5 * self._background(mesh, charges) * charges.sum() * np.eye(3)
        transform *= influence[..., None]
        return Gradient(mesh.fields(sites, transform)[1][:, 0] * charges[:, None], strain)

    def strain(self, mesh: Mesh, powers: np.ndarray) -> np.ndarray:
        """Return the derivative by strain of Σ influence·powers at fixed `powers`, which are overwritten."""
        energies = mesh.both_halves(powers)
        energies *= self._influence
        total = float(energies.sum())
        energies *= self._logarithmic_slope(mesh)
        return mesh.strain(total, energies)

    def _background(self, mesh: Mesh, charges: np.ndarray) -> float:
        return -np.pi * charges.sum() / (mesh.volume * self.alpha**2)

    def _kernel(self, mesh: Mesh) -> np.ndarray:
        squared = _without_zero(mesh.squared_wave_numbers())
        kernel = 4 * np.pi * np.exp(-squared / (4 * self.alpha**2)) / squared
        return kernel * (1 - _beyond_the_slab(mesh)[0]) if mesh.slab else kernel

    def _logarithmic_slope(self, mesh: Mesh) -> np.ndarray:
        """Return d ln K / d k²; for a slab, by the part of k² in its plane."""
        slope = -1 / _without_zero(mesh.squared_wave_numbers()) - 0.25 / self.alpha**2
        if mesh.slab:
            share, its_slope = _beyond_the_slab(mesh)
            slope -= its_slope / np.where(share < 1, 1 - share, 1.0)
        return slope


def _without_zero(squared: np.ndarray) -> np.ndarray:
    """Put infinity at k = 0, to drop that term."""
    squared[0, 0, 0] = np.inf
    return squared


def _beyond_the_slab(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of 4π/k² that comes from more than half the cell's height away, and its derivative by k∥².

    Without it, a slab that fills less than half the height does not feel its images (Ismail-Beigi, Phys. Rev. B 73,
    233103).
    """
    half, in_plane = np.linalg.norm(mesh.cell[2]) / 2, np.sqrt(mesh.squared_wave_numbers(2))
    share = np.exp(-in_plane * half) * np.cos(np.pi * mesh.orders[2])
    return share, -share * half / np.where(in_plane > 0, 2 * in_plane, np.inf)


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
