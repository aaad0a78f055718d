"""A periodic mesh: from atoms to waves and back. Every long-range sum is a product in between.

For sources s_i with transform S(k) = Σ s_i e^(−ik·r_i), a kernel K gives the energy Σ_k K(k) |S(k)|² / 2V.
"""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from ..geometry.sites import Sites
from ..runtime.threads import current_threads
from .splines import ORDER, interpolate, spline_weights, spread

_THREADED_FROM = 200_000  # points; a smaller transform is over before the threads have started
_POWERS = np.eye(3, dtype=int)[:, :, None] + np.eye(3, dtype=int)[:, None]  # [axis, a, b]: that axis's power in k_a k_b


def mesh_shape(cell: np.ndarray, spacing: float) -> tuple[int, ...]:
    lengths = np.linalg.norm(cell, axis=1)
    return tuple(fft.next_fast_len(max(int(np.ceil(length / spacing)), ORDER), True) for length in lengths)


class Mesh:
    """The mesh of one cell. Arrays over the waves have the shape (nx, ny, nz / 2 + 1) of a real transform."""

    def __init__(self, sites: Sites, spacing: float) -> None:
        self.cell, self.slab = sites.grid.box.copy(), sites.slab
        self.shape, self.volume = mesh_shape(self.cell, spacing), abs(float(np.linalg.det(self.cell)))
        self._inverse = np.linalg.inv(self.cell)
        self._reciprocal = 2 * np.pi * self._inverse.T
        a, b, c = self.shape
        self.orders = np.ix_(fft.fftfreq(a, 1 / a), fft.fftfreq(b, 1 / b), fft.rfftfreq(c, 1 / c))

    def suits(self, sites: Sites) -> bool:
        return sites.cell is not None and np.array_equal(sites.cell, self.cell)

    def squared_wave_numbers(self, axes: int = 3) -> np.ndarray:
        """Return k², or with 2 `axes` its part in the plane of a slab."""
        metric = self._reciprocal @ self._reciprocal.T
        a, b, c = self.orders
        in_plane = metric[0, 0] * a * a + 2 * metric[0, 1] * a * b + metric[1, 1] * b * b
        return (
            in_plane if axes == 2 else in_plane + (2 * metric[0, 2] * a + 2 * metric[1, 2] * b + metric[2, 2] * c) * c
        )

    @cached_property
    def waves(self) -> np.ndarray:
        """The wave vectors, with their three components last."""
        return np.stack(np.broadcast_arrays(*self.orders), axis=-1) @ self._reciprocal

    def influence(self, kernel: np.ndarray) -> np.ndarray:
        """Return K(k) / V with the splines' smoothing undone; further axes of `kernel` come last.

        Dividing by the spline's power summed over its aliases leaves no bias in an atom's self-energy.
        """
        weights, result = np.empty(2 * ORDER), kernel / self.volume
        spline_weights(0.0, weights, np.empty(2 * ORDER))
        for orders, size in zip(self.orders, self.shape, strict=True):
            power = np.cos(2 * np.pi / size * orders[..., None] * (np.arange(2 * ORDER) - ORDER + 1)) @ weights
            result /= power.reshape(power.shape + (1,) * (kernel.ndim - 3))
        return result

    def _points(self, sites: Sites) -> np.ndarray:
        """Return this rank's share of the sites, in units of the mesh."""
        fractions = sites.positions[slice(*sites.ranks.share(len(sites.positions)))] @ self._inverse
        for _ in range(2):  # A tiny negative number first rounds to 1. This is ten times faster than %.
            fractions -= np.floor(fractions)
        return fractions * self.shape

    def _workers(self) -> int:
        return current_threads() if math.prod(self.shape) > _THREADED_FROM else 1

    def transform(self, sites: Sites, sources: np.ndarray) -> np.ndarray:
        """Return S(k) for each channel of `sources` (n, channels), with the channels last."""
        values, own = np.zeros((*self.shape, sources.shape[1])), sources[slice(*sites.ranks.share(len(sources)))]
        spread(self._points(sites), np.ascontiguousarray(own), values, current_threads())
        return fft.rfftn(sites.ranks.sum(values), axes=(0, 1, 2), workers=self._workers())

    def fields(self, sites: Sites, transform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (n, channels) and the gradients (n, channels, 3) of the waves, which are overwritten."""
        values = fft.irfftn(transform, self.shape, (0, 1, 2), "forward", overwrite_x=True, workers=self._workers())
        found = interpolate(self._points(sites), np.ascontiguousarray(values), current_threads())
        found = found if sites.ranks.size == 1 else np.concatenate(sites.ranks.gather(found))
        slopes = found.reshape(-1, 4)[:, :3] @ (self._inverse * self.shape).T
        return found[..., 3], slopes.reshape(len(found), -1, 3)

    def both_halves(self, terms: np.ndarray) -> np.ndarray:
        """Return real terms over the waves with those doubled, in place, whose mirror images the transform omits."""
        terms[:, :, 1 : (self.shape[2] + 1) // 2] *= 2
        return terms

    def strain(self, energy: float, slopes: np.ndarray) -> np.ndarray:
        """Return the derivative by strain of a sum ∝ 1/V, given each wave's derivative by k² over both halves."""
        a, b, c = (each.ravel() for each in self.orders)
        # The sums over the last axis with c⁰, c¹ and c², and then over the other two.
        planes = (slopes @ np.vander(c, 3, True)).transpose(2, 0, 1)
        sums = np.vander(a, 3, True).T @ planes @ np.vander(b, 3, True)
        moments = sums[_POWERS[2], _POWERS[0], _POWERS[1]]
        return -energy * np.eye(3) - 2 * self._reciprocal.T @ moments @ self._reciprocal
