"""Neighbour search with a range for each pair of species, so that far-reaching atoms cost only where they are."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from .cells import Grid, build_grid, gather, neighbor_buffers
from .sites import Sites

_WORTHWHILE = 0.75  # A second grid must leave at most this share of the candidates.


class Search(NamedTuple):
    """The atoms of the far-reaching species have a grid of their own. `reach[a]` is how far species a looks in each."""

    common: Grid
    rare: Grid
    reach: np.ndarray  # (species, 2); 0 where a grid is not to be searched


def search_for(sites: Sites, species: np.ndarray, radii: np.ndarray, among: np.ndarray | None = None) -> Search:
    """Return a search that finds, for an atom of species a, at least all atoms of species b within `radii[a, b]`.

    With the indices `among`, only those are found.
    """
    counts = np.bincount(species, minlength=len(radii))
    by_range = np.argsort(np.diag(radii), kind="stable")
    splits = [np.split(by_range, [common]) for common in range(len(radii), 0, -1)]
    reaches = [np.column_stack([radii[:, group].max(axis=1, initial=0) for group in split]) for split in splits]
    costs = [
        counts @ reach**3 @ [counts[group].sum() for group in split]
        for reach, split in zip(reaches, splits, strict=True)
    ]
    best = int(np.argmin(costs)) if min(costs) < _WORTHWHILE * costs[0] else 0
    if best == 0:
        grids = [sites.grid if among is None else build_grid(sites.positions, sites.cell, among)] * 2
    else:
        members = np.arange(len(species)) if among is None else among
        is_rare = np.isin(species[members], splits[best][1])
        grids = [build_grid(sites.positions, sites.cell, members[chosen]) for chosen in (~is_rare, is_rare)]
    return Search(grids[0], grids[1], reaches[best])


@kernel()
def search_buffers(common: Grid, rare: Grid, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return arrays that hold any result of `find`. Parallel loops take no nested tuple, hence three parts."""
    first = second = 0.0
    for a in range(len(reach)):
        first, second = max(first, reach[a, 0]), max(second, reach[a, 1])
    capacity = len(neighbor_buffers(common, first)[0]) + len(neighbor_buffers(rare, second)[0])
    return np.empty(capacity, np.int32), np.empty((capacity, 4))


@kernel()
def find(
    common: Grid, rare: Grid, reach: np.ndarray, point: np.ndarray, a: int, found: np.ndarray, vectors: np.ndarray
) -> int:
    """Like `gather`, for an atom of species `a` at `point`."""
    count = gather(common, point, reach[a, 0], found, vectors)
    if reach[a, 1] > 0:
        count += gather(rare, point, reach[a, 1], found[count:], vectors[count:])
    return count
