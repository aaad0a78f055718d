"""Greedy distance colouring: rows of one colour lie far apart, so one probe vector can carry them all."""

from itertools import chain

import numpy as np
from numba import get_num_threads, prange

from ..geometry.cells import Grid, farthest_distance, gather, neighbor_buffers
from ..geometry.patches import independent_patches
from ..geometry.sites import Sites
from ..runtime.jit import kernel
from ..runtime.ranks import Ranks

_LOOKAHEAD = 1.2  # How far beyond the distance the second sweep looks for a better colour.
_WORTHWHILE = 0.7  # of the rows; with more colours than this, each row may as well have its own
_CHUNK = 64  # Sites whose surroundings the threads search at once. The serial work per site grows with it.
_PATCH = 4096  # Sites that one rank colours at a time. Their seams cost up to 2% more colours; at 1,024, 5%.
_FIRST_PALETTE = 1024


def color_rows(sites: Sites, distance: float, multiple: int, ranks: Ranks) -> np.ndarray:
    """Return a colour for each row, such that rows on sites closer than `distance` differ in colour.

    A first sweep gives each row the lowest free colour. The palette is then rounded up to a `multiple`, and a
    second sweep moves each row to the colour whose nearest other bearer is farthest away.
    Where little would be saved, every row gets a colour of its own, and probing is exact.
    The `ranks` share the work. The result is the same on any number of ranks and threads.
    """
    distinct = np.arange(sites.size, dtype=np.int32)
    reach = farthest_distance(sites.grid)
    if distance >= reach or sites.size <= multiple:
        return distinct
    colors, room = np.full(sites.size, -1, np.int32), _FIRST_PALETTE
    lookahead = min(_LOOKAHEAD * distance, reach)
    rounds = independent_patches(sites.grid, _PATCH, lookahead)

    def sweep(radius: float, palette: int, farthest: bool) -> bool:
        """Recolour all patches; return whether the palette sufficed."""
        arguments = sites.grid, sites.positions, sites.first, colors, radius, palette, farthest, get_num_threads()
        for patches in rounds:
            own = patches[ranks.rank :: ranks.size]
            sufficed = all(_sweep_patch(patch.start, patch.stop, *arguments) for patch in own)
            if not all(ranks.gather(sufficed)):
                return False
            own_rows = [slice(sites.first[patch.start], sites.first[patch.stop]) for patch in own]
            for rows, chosen in chain(*ranks.gather([(rows, colors[rows]) for rows in own_rows])):
                colors[rows] = chosen
        return True

    while not sweep(distance, room, farthest=False):
        if room > _WORTHWHILE * sites.size:
            return distinct
        colors[:], room = -1, 4 * room
    palette = -(-(int(colors.max()) + 1) // multiple) * multiple
    if palette > _WORTHWHILE * sites.size:
        return distinct
    sweep(lookahead, palette, farthest=True)
    return colors


@kernel(parallel=True)
def _sweep_patch(
    begin: int, end: int, grid: Grid, positions: np.ndarray, first: np.ndarray, colors: np.ndarray, radius: float,
    palette: int, farthest: bool, parts: int,
) -> bool:  # fmt: skip
    """Give the sites `begin` to `end` the lowest free colours or the `farthest`; return whether the palette sufficed.

    The threads find how near each colour comes to each site of a chunk, from outside the chunk. One thread then adds
    the chunk's own sites as it colours them. So the result is that of a serial sweep, on any number of threads.
    """
    # Squared distances: to each colour, where the last slot takes -1, and between the chunk's sites.
    nearest, between = np.empty((_CHUNK, palette + 1), np.float32), np.empty((_CHUNK, _CHUNK), np.float32)
    capacity = len(neighbor_buffers(grid, radius)[0])
    found, vectors = np.empty((parts, capacity), np.int32), np.empty((parts, capacity, 4))
    for start in range(begin, end, _CHUNK):
        count = min(_CHUNK, end - start)
        for part in prange(parts):
            for k in range(count * part // parts, count * (part + 1) // parts):
                neighbours = gather(grid, positions[start + k], radius, found[part], vectors[part])
                _look_around(found[part, :neighbours], vectors[part], first, colors, start, nearest[k], between[k])
        for k in range(count):
            if not _choose(first, colors, start, count, k, nearest[k], between[k], farthest):
                return False
    return True


@kernel(inline=True)
def _look_around(
    found: np.ndarray, vectors: np.ndarray, first: np.ndarray, colors: np.ndarray, start: int, nearest: np.ndarray,
    between: np.ndarray,
) -> None:  # fmt: skip
    for color in range(len(nearest)):
        nearest[color] = np.inf
    for k in range(_CHUNK):
        between[k] = np.inf
    for n in range(len(found)):
        j, squared = np.int64(np.uint32(found[n])), np.float32(vectors[n, 3])
        own = found[n] - start
        if 0 <= own < _CHUNK:
            between[own] = min(between[own], squared)
        else:
            for row in range(np.uint64(first[j]), np.uint64(first[j + 1])):
                nearest[colors[row]] = min(nearest[colors[row]], squared)


@kernel(inline=True)
def _choose(
    first: np.ndarray, colors: np.ndarray, start: int, count: int, own: int, nearest: np.ndarray, between: np.ndarray,
    farthest: bool,
) -> bool:  # fmt: skip
    palette = len(nearest) - 1
    for k in range(count):
        if k != own:
            for row in range(np.uint64(first[start + k]), np.uint64(first[start + k + 1])):
                nearest[colors[row]] = min(nearest[colors[row]], between[k])
    # Floats that are not negative are ordered like their bits, and a maximum of integers vectorises.
    bits = nearest.view(np.int32)
    for row in range(first[start + own], first[start + own + 1]):
        most = np.int32(0)
        for color in range(palette):
            most = max(most, bits[color])
        # Starting from a different colour each time spreads the ties over the palette.
        best = row % palette if farthest and bits[row % palette] == most else 0
        while bits[best] != most:
            best += 1
        if not farthest and nearest[best] != np.inf:
            return False
        colors[row], nearest[best] = best, -1.0
    return True
