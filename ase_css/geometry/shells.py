"""Tells a crystal, even a warm one, from a liquid: its distant neighbours still lie in shells."""

import numpy as np

from .neighbours import close_pairs
from .sites import Sites

_NEAR, _FAR, _BINS = 8.0, 12.0, 40  # bohr; a liquid is nearly uniform here
_CONTRAST = 0.17  # Water has 0.05, and ice whose atoms are displaced by 0.1 Å has 0.35.


def has_shells(sites: Sites) -> bool:
    """Return whether g(r) around a sample of atoms swings by more than counting noise and a surface explain."""
    size = len(sites.positions)
    pairs = close_pairs(sites.grid, sites.positions, np.linspace(0, size - 1, min(size, 100)).astype(int), _FAR)
    places = (pairs[:, 5] ** 1.5 - _NEAR**3) * (_BINS / (_FAR**3 - _NEAR**3))  # Each bin has the same volume.
    counts = np.bincount(places[places >= 0].astype(int), minlength=_BINS)[:_BINS]
    bins = np.arange(_BINS) - (_BINS - 1) / 2
    swings = counts - bins * (bins @ counts) / (bins @ bins)  # What a straight line leaves.
    return bool(swings.var() - 2 * counts.mean() > (_CONTRAST * counts.mean()) ** 2)
