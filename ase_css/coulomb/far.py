"""The far part of any pair functions f_ab(r) in a cell, on a mesh.

Beyond the `cutoff`, the far part is f itself. Within, it goes on as a polynomial in r² with the same first
derivatives, so it is smooth enough for a coarse mesh. What is left of f ends at the cutoff, and goes to a pair sum.
"""

from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.special import erfc, k0, k1

from ..geometry.pairs import Functions, Gradient
from ..geometry.sites import Sites
from .mesh import Mesh, mesh_shape

_DERIVATIVES = 5  # That the polynomial shares with f. More would make it large and steep at r = 0.
_FIT_RANGE, _FIT_DEGREE = 0.3, 16  # The derivatives come from a fit over this share of the squared cutoff.
_TAPER = 3.0  # bohr; the width over which a function with a finite reach is faded out
_POINTS_PER_DIGIT = 0.8  # of the mesh, within a cutoff and for each digit of the tolerance
# Beyond so many digits, the mesh is refined in proportion. A longer cutoff alone does not stop it from mistaking a
# crystal's Bragg peaks for long waves.
_UNREFINED_DIGITS = 5.7
_STEP, _SAMPLES = 0.25, 8192  # Of the radial transform: bohr, and enough to resolve a reach of 100 bohr in k.
_RANK_TOLERANCE = 0.1  # times the tolerance; what is dropped is alike on all atoms of a kind, and so adds up

_TAIL_LENGTH = 1.0
"""bohr. A sum of 1/r³ over a crystal diverges, and is taken as if the integral of a uniform density ended here."""


def continued(functions: Functions, cutoff: float) -> Functions:
    """Return the far part."""
    window = 1 + _FIT_RANGE * chebyshev.chebpts1(_FIT_DEGREE + 1)
    samples = functions(cutoff * np.sqrt(window))
    series = chebyshev.chebfit((window - 1) / _FIT_RANGE, samples.reshape(-1, len(window)).T, _FIT_DEGREE)
    at_cutoff = [chebyshev.chebval(0.0, chebyshev.chebder(series, n)) / factorial(n) for n in range(_DERIVATIVES + 1)]
    taylor = np.transpose(at_cutoff).reshape(*samples.shape[:2], -1)

    def far(r: np.ndarray) -> np.ndarray:
        inside = r < cutoff
        values = np.empty((*samples.shape[:2], len(r)))
        values[..., inside] = (
            taylor @ (((r[inside] / cutoff) ** 2 - 1) / _FIT_RANGE) ** np.arange(_DERIVATIVES + 1)[:, None]
        )
        values[..., ~inside] = functions(r[~inside])
        return values

    return far


class FarSum:
    """Sums a far part over all atoms and images. Each atom has a weight (n, places) in a few of the kinds.

    The kinds are combined into as few channels as the tolerance allows.
    """

    def __init__(
        self,
        far: Functions,
        kinds: np.ndarray,
        cutoff: float,
        tolerance: float,
        reach: float,
        tail: np.ndarray | None = None,
    ) -> None:
        """`kinds` (species, places) is −1 for none. The functions end at `reach`, or fall off as `tail`/r³."""
        digits = -np.log10(tolerance)
        refinement = max(digits / _UNREFINED_DIGITS, 1.0)
        self._spacing, self._softening = cutoff / (refinement * _POINTS_PER_DIGIT * digits), cutoff
        r = _STEP * np.arange(1, _SAMPLES)
        near = r[r < reach + 4 * _TAPER]
        values = far(near) * erfc((near - reach) / _TAPER) / 2
        directions, sizes, _ = np.linalg.svd((values * near)[..., near < 4 * cutoff].reshape(len(values), -1), False)
        basis = directions[:, sizes > _RANK_TOLERANCE * tolerance * sizes[0]]
        self._projections = np.where(kinds[..., None] >= 0, basis[kinds], 0.0)  # (species, places, channels)
        self._at_zero = basis.T @ far(np.zeros(1))[..., 0] @ basis
        self._tail = None if tail is None else basis.T @ tail @ basis
        reduced = np.einsum("am,abr,bn->rmn", basis, values, basis, optimize=True)
        if self._tail is not None:  # It is transformed in closed form.
            reduced -= self._tail * ((near**2 + cutoff**2) ** -1.5 * erfc((near - reach) / _TAPER) / 2)[:, None, None]
        moments = np.pad(reduced * near[:, None, None], ((0, len(r) - len(near)), (0, 0), (0, 0)))
        k = np.pi / (_STEP * _SAMPLES) * np.arange(_SAMPLES)
        transform = 2 * np.pi * _STEP * fft.dst(moments, 1, axis=0) / k[1:, None, None]
        transform = np.concatenate([4 * np.pi * _STEP * np.tensordot(r, moments, 1)[None], transform])
        # After the 1/r³ term, what is left falls as c/r⁵. Beyond the reach, only its mean is felt.
        last = int((reach - 4 * _TAPER) / _STEP)
        c = 0.0 if tail is None else reduced[last] * near[last] ** 5
        transform[0] += 2 * np.pi * c / reach**2
        self._outward = CubicSpline(np.r_[0, r], np.concatenate([0 * moments[:1], moments])).antiderivative()
        self._beyond_reach = c / (3 * reach**3)
        kept = k < 4 * np.pi / self._spacing
        self._transform = CubicSpline(k[kept], transform[kept], bc_type=((1, 0 * transform[0]), "not-a-knot"))
        self._highest = k[kept][-1]
        self._mesh: Mesh | None = None
        self._slopes: np.ndarray | None = None

    def _layer(self, height: Any) -> np.ndarray:
        """Return the function's integral over a plane at this `height`."""
        end = self._outward.x[-1]
        return 2 * np.pi * (self._outward(end) - self._outward(np.minimum(height, end)) + self._beyond_reach)

    def mesh_bytes(self, cell: np.ndarray | None) -> float:
        channels = len(self._at_zero)
        return (
            0.0
            if cell is None
            else (24 * channels + 8 * channels**2) * float(np.prod(mesh_shape(cell, self._spacing), dtype=float))
        )

    def sums(self, sites: Sites, species: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return Σ f·weights (n, places) over all other atoms and all images."""
        return self._evaluate(sites, species, weights, None)[0]

    def gradient(
        self, sites: Sites, species: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray, Gradient]:
        """Return the sums of `right`, and the derivatives of Σ left·f·right."""
        sums, gradient = self._evaluate(sites, species, right, left)
        assert gradient is not None
        return sums, gradient

    def _evaluate(
        self, sites: Sites, species: np.ndarray, right: np.ndarray, left: np.ndarray | None
    ) -> tuple[np.ndarray, Gradient | None]:
        if self._mesh is None or not self._mesh.suits(sites):
            self._mesh = Mesh(sites, self._spacing)
            self._influence, self._slopes = self._mesh.influence(self._kernel(self._mesh, 0)), None
        mesh, projections = self._mesh, self._projections[species]
        sources = np.einsum("np,npc->nc", right, projections)
        waves = mesh.transform(sites, sources)
        answer = _times(self._influence, waves)
        values, fields = mesh.fields(sites, answer.copy())
        sums = np.einsum("nc,npc->np", values - sources @ self._at_zero, projections)
        if left is None:
            return sums, None
        if self._slopes is None:
            self._slopes = mesh.influence(self._kernel(mesh, 1))
        others = np.einsum("np,npc->nc", left, projections)
        other_waves = waves if left is right else mesh.transform(sites, others)
        other_fields = fields if left is right else mesh.fields(sites, _times(self._influence, other_waves))[1]
        energies, slopes = (
            mesh.both_halves(np.einsum("xyzc,xyzc->xyz", other_waves.conj(), each).real)
            for each in (answer, _times(self._slopes, waves))
        )
        positions = np.einsum("nc,ncx->nx", others, fields) + np.einsum("nc,ncx->nx", sources, other_fields)
        return sums, Gradient(positions, mesh.strain(float(energies.sum()), slopes))

    def _kernel(self, mesh: Mesh, derivative: int) -> np.ndarray:
        """Return the transform, or its derivative by k², with two axes of channels last."""
        k = np.sqrt(mesh.squared_wave_numbers())
        kernel = self._transform(np.minimum(k, self._highest), derivative) * (k < self._highest)[..., None, None]
        safe = np.where(k > 0, k, np.inf)
        if derivative:
            kernel /= 2 * safe[..., None, None]
        elif mesh.slab:  # The images' layers are felt only through the waves that are flat in the plane.
            heights, spacing = _heights(mesh)
            kernel[0, 0] = fft.rfft(self._layer(heights), axis=0).real * spacing
        if self._tail is not None:
            tail = (_slab_tail if mesh.slab else _bulk_tail)(mesh, self._softening, derivative)
            kernel += self._tail * tail[..., None, None]
        return kernel


def _times(matrices: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Multiply each wave's channels by its real matrix."""
    return (matrices @ waves[..., None].view(float)).view(complex)[..., 0]


def _bulk_tail(mesh: Mesh, softening: float, derivative: int) -> np.ndarray:
    """Return the transform of (r² + b²)^(−3/2), which is 4π K₀(kb), or its derivative by k²."""
    k = np.sqrt(mesh.squared_wave_numbers())
    k[0, 0, 0] = 1.0
    tail = -2 * np.pi * softening * k1(k * softening) / k if derivative else 4 * np.pi * k0(k * softening)
    tail[0, 0, 0] = 0.0 if derivative else 4 * np.pi * (np.log(2 * _TAIL_LENGTH / softening) - 1)
    return tail


def _slab_tail(mesh: Mesh, softening: float, derivative: int) -> np.ndarray:
    """The same without the slab's images. At height z its transform in the plane is 2π e^(−k s)/s, s² = z² + b²."""
    heights, spacing = _heights(mesh)
    s, k = np.hypot(heights, softening), np.sqrt(mesh.squared_wave_numbers(2))
    layers = 2 * np.pi * np.exp(-k * s) / s
    if derivative:
        layers = -layers * s / np.where(k > 0, 2 * k, np.inf)
    return fft.rfft(layers, axis=2).real * spacing


def _heights(mesh: Mesh) -> tuple[np.ndarray, float]:
    """Return how far each of a slab's mesh planes is from the nearest image of the first, and their spacing."""
    height, planes = float(np.linalg.norm(mesh.cell[2])), mesh.shape[2]
    return height * np.abs(fft.fftfreq(planes)), height / planes
