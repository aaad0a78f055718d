"""Dividing sites into patches that can be worked on at the same time, because they lie far apart."""

from itertools import product

import numpy as np
from scipy.sparse import csr_array

from .cells import Grid


def independent_patches(grid: Grid, size: int, radius: float) -> list[list[range]]:
    """Return runs of `size` consecutive sites, in rounds. No two runs of a round come within `radius` of each other.

    A run is compact if the sites are in spatial order, so the number of rounds does not grow with the system.
    """
    sites = len(grid.members)
    patches = [range(start, min(start + size, sites)) for start in range(0, sites, size)]
    touching, round_of = _touching(grid, size, radius), np.full(len(patches), -1)
    rounds: list[list[range]] = []
    for index, patch in enumerate(patches):
        taken = set(round_of[touching.indices[touching.indptr[index] : touching.indptr[index + 1]]])
        round_of[index] = min(set(range(len(rounds) + 1)) - taken)
        if round_of[index] == len(rounds):
            rounds.append([])
        rounds[round_of[index]].append(patch)
    return rounds


def _touching(grid: Grid, size: int, radius: float) -> csr_array:
    """Return which patches have sites in the same bin or in adjacent ones, for bins at least `radius` wide."""
    shape = np.clip(1 / (grid.per_length * radius), 1, grid.shape).astype(int)
    bins = np.floor((grid.points - grid.origin) @ grid.inverse * shape).astype(int).T

    def occupancy(patches: np.ndarray, places: np.ndarray) -> csr_array:
        entries = patches, np.ravel_multi_index(tuple(places), shape, mode="wrap")
        return csr_array((np.ones(len(patches), bool), entries), (patches.max() + 1, shape.prod()))

    occupied = occupancy(grid.members // size, bins)
    patches, flat = occupied.nonzero()
    shifts = np.array(list(product((-1, 0, 1), repeat=3))).T
    adjacent = np.array(np.unravel_index(flat, shape))[:, :, None] + shifts[:, None]
    return (occupancy(np.repeat(patches, shifts.shape[1]), adjacent.reshape(3, -1)) @ occupied.T).tocsr()
