"""Tells a cell that matter fills from one with a surface."""

import numpy as np

from .cells import Grid

_BIN = 7.0  # bohr; a cube of this size is never empty in a liquid or a dense solid
_EMPTY_SHARE = 0.05


def has_voids(grid: Grid) -> bool:
    """Return whether a noticeable share of the cell is empty."""
    shape = np.maximum(1 / (grid.per_length * _BIN), 1).astype(int)
    bins = np.floor((grid.points - grid.origin) @ grid.inverse * shape).astype(int)
    occupied = np.unique(np.ravel_multi_index(tuple(bins.T), shape, mode="wrap"))
    return bool(len(occupied) < (1 - _EMPTY_SHARE) * shape.prod())
