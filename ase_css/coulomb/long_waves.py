"""The smooth part of the potential of some charges.

In a long box, errors far too small to matter on any one atom can add up to volts, since the Coulomb kernel is 4π/k².
"""

from typing import NamedTuple

import numpy as np

from ..geometry.sites import Sites

_SPACING = 25.0  # bohr; shorter waves are not amplified enough to matter


class LongWaves(NamedTuple):
    """Root mean squares over the atoms, in atomic units."""

    potential: float
    field: float


def long_waves(sites: Sites, charges: np.ndarray) -> LongWaves:
    """Solve Poisson's equation for `charges` (n,) on a coarse mesh. A molecule's bounding box is taken as periodic."""
    lengths = np.linalg.norm(sites.grid.box if sites.cell is None else sites.cell, axis=1)
    if lengths.max() < 3 * _SPACING:
        return LongWaves(0.0, 0.0)
    grid, shape, cells = sites.grid, np.maximum(lengths // _SPACING, 1).astype(int), np.zeros(len(charges), int)
    for size, direction in zip(shape, grid.inverse.T, strict=True):
        cells = (
            cells * size + np.floor(size * (sites.positions @ direction - grid.origin @ direction)).astype(int) % size
        )
    share, binned = (np.bincount(cells, weights, shape.prod()).reshape(shape) for weights in (None, charges))
    orders = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in shape), indexing="ij")
    waves = 2 * np.pi * np.tensordot(grid.inverse, orders, 1)
    squared = np.sum(waves**2, axis=0)
    squared[0, 0, 0] = np.inf
    transform = 4 * np.pi / abs(np.linalg.det(grid.box)) * np.fft.fftn(binned) / squared
    squares = np.abs(np.fft.ifftn([transform, *(waves * transform)], axes=(1, 2, 3), norm="forward")) ** 2
    means = np.sum(squares * share, axis=(1, 2, 3)) / len(charges)
    return LongWaves(float(np.sqrt(means[0])), float(np.sqrt(means[1:].sum())))
