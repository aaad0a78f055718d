"""An atom's neighbours, with a range for each pair of species: from a stored listing, or from cell lists."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from .cells import Grid, build_grid, gather, neighbor_buffers
from .listing import LAYER, LAYERS, keep_led, listing_for
from .sites import Sites

_WORTHWHILE = 0.75  # A second grid must leave at most this share of the candidates.
_FEW_ATOMS = 40  # Among fewer, a second grid takes longer to choose than it can spare.
_LONGEST_LISTED = 25.0  # bohr, for a typical atom; a listing would then take more memory than the matrices
_MOST_CELLS = 9  # within the range; with more, a listing could not number their images
_UNLISTED = (
    np.empty(0, np.int64),
    np.empty(0, np.int64),
    np.empty(0, np.uint32),
    np.empty(0, np.uint16),
    np.empty((0, 3)),
)


class Reach(NamedTuple):
    positions: np.ndarray
    radii: np.ndarray  # (species, 2): how far each looks in the two grids; 0 where one is not to be searched
    once: bool  # Each pair is found from one of its atoms only.
    # If there is a listing, atom i's candidates are `partners[starts[i]:stops[i]]`, each moved by one of the `shifts`.
    starts: np.ndarray
    stops: np.ndarray
    partners: np.ndarray
    images: np.ndarray
    shifts: np.ndarray


class Search(NamedTuple):
    """The atoms of the far-reaching species have a grid of their own, so that they cost only where they are."""

    common: Grid
    rare: Grid
    reach: Reach


def search_for(
    sites: Sites,
    species: np.ndarray,
    radii: np.ndarray,
    cuts: np.ndarray,
    among: np.ndarray | None = None,
    once: bool = False,
) -> Search:
    """Return a search that finds, for an atom of species a, at least all atoms of species b within `radii[a, b]`.

    It serves the atoms from the first of the `cuts` to the last. With the indices `among`, only those are found.
    With `once`, the radii must be symmetric; only one atom of each pair finds the other, and none finds itself.
    """
    if among is not None:
        return _by_grids(sites, species, radii, among, once)
    atoms = range(cuts[0], cuts[-1])
    key = radii.tobytes(), atoms, once
    if key not in sites.searches:
        sites.searches[key] = _by_listing(sites, species, radii, atoms, once) or _by_grids(
            sites, species, radii, None, once
        )
    return sites.searches[key]


def _by_listing(sites: Sites, species: np.ndarray, radii: np.ndarray, atoms: range, once: bool) -> Search | None:
    if (reference := sites.reference) is None:
        return None
    positions, moves, strain = sites.followed
    layers = np.ceil((moves + (moves.max() + strain * (radii.max() + LAYER * LAYERS))) / LAYER).astype(np.int64)
    if layers.max() >= LAYERS:
        return None
    if (key := (radii.tobytes(), atoms, once)) not in reference.listings:
        listed = _can_be_listed(reference.grid, species, radii)
        reference.listings[key] = listing_for(reference, species, radii, atoms, once) if listed else None
    if (listing := reference.listings[key]) is None:
        return None
    starts, stops = listing.stops[:-1, -1].copy(), listing.stops[np.arange(1, len(species) + 1), layers]
    shifts = listing.translations if sites.cell is None else listing.translations @ sites.cell
    reach = Reach(positions, listing.radii, once, starts, stops, listing.partners, listing.images, shifts)
    return Search(reference.grid, reference.grid, reach)


def _can_be_listed(grid: Grid, species: np.ndarray, radii: np.ndarray) -> bool:
    cells = radii.max() * grid.per_length.max() * grid.periodic
    return bool(np.diag(radii)[species].mean() <= _LONGEST_LISTED and cells <= _MOST_CELLS)


def _by_grids(sites: Sites, species: np.ndarray, radii: np.ndarray, among: np.ndarray | None, once: bool) -> Search:
    rare = _rare_species(species, radii) if len(species) > _FEW_ATOMS else np.zeros(len(radii), bool)
    if rare.any():
        members = np.arange(len(species)) if among is None else among
        is_rare = rare[species[members]]
        grids = [build_grid(sites.positions, sites.cell, members[chosen]) for chosen in (~is_rare, is_rare)]
    else:
        grids = [sites.grid if among is None else build_grid(sites.positions, sites.cell, among)] * 2
    return Search(grids[0], grids[1], Reach(sites.positions, _reaches(radii, rare), once, *_UNLISTED))


def _rare_species(species: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the mask of the far-reaching species whose own grid leaves the fewest candidates."""
    counts, places = np.bincount(species, minlength=len(radii)), np.argsort(np.argsort(np.diag(radii), kind="stable"))
    splits = [places >= common for common in range(len(radii), 0, -1)]
    costs = [counts @ _reaches(radii, rare) ** 3 @ [counts[~rare].sum(), counts[rare].sum()] for rare in splits]
    return splits[int(np.argmin(costs)) if min(costs) < _WORTHWHILE * costs[0] else 0]


def _reaches(radii: np.ndarray, rare: np.ndarray) -> np.ndarray:
    """Return `Reach.radii`."""
    return np.column_stack([(radii * group).max(axis=1) for group in (~rare, rare)])


@kernel()
def search_buffers(common: Grid, rare: Grid, reach: Reach) -> tuple[np.ndarray, np.ndarray]:
    """Return arrays that hold any result of `find`."""
    capacity, first, second = 1, 0.0, 0.0
    for i in range(len(reach.starts)):
        capacity = max(capacity, reach.stops[i] - reach.starts[i] + 1)
    for a in range(len(reach.radii)):
        first, second = max(first, reach.radii[a, 0]), max(second, reach.radii[a, 1])
    if not len(reach.starts):
        capacity = len(neighbor_buffers(common, first)[0]) + len(neighbor_buffers(rare, second)[0])
    return np.empty(capacity, np.int32), np.empty((capacity, 4))


@kernel(allocates=False)
def find(common: Grid, rare: Grid, reach: Reach, i: int, a: int, found: np.ndarray, vectors: np.ndarray) -> int:
    """Like `gather`, for atom i of species `a`."""
    if len(reach.starts):
        return _read_listing(reach, i, reach.radii[a, 0] ** 2, found, vectors)
    count = gather(common, reach.positions[i], reach.radii[a, 0], found, vectors)
    if reach.radii[a, 1] > 0:
        count += gather(rare, reach.positions[i], reach.radii[a, 1], found[count:], vectors[count:])
    return keep_led(i, count, found, vectors) if reach.once else count


@kernel(inline=True)
def _read_listing(reach: Reach, i: int, limit: float, found: np.ndarray, vectors: np.ndarray) -> int:
    points, shifts = reach.positions, reach.shifts
    x, y, z, count = points[i, 0], points[i, 1], points[i, 2], np.uint64(0)
    for n in range(np.uint64(reach.starts[i]), np.uint64(reach.stops[i])):
        j, image = reach.partners[n], reach.images[n]
        dx, dy = points[j, 0] - x + shifts[image, 0], points[j, 1] - y + shifts[image, 1]
        dz = points[j, 2] - z + shifts[image, 2]
        squared = dx * dx + dy * dy + dz * dz
        found[count] = j
        vectors[count, 0] = dx
        vectors[count, 1] = dy
        vectors[count, 2] = dz
        vectors[count, 3] = squared
        count += np.uint64(squared < limit)
    return int(np.int64(count))
