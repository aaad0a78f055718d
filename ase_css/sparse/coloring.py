"""Greedy distance colouring: rows of one colour lie far apart, so one probe vector can carry them all."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from ..geometry.cells import Grid, build_grid, farthest_distance, gather, nearest_other, neighbor_buffers
from ..geometry.patches import independent_patches
from ..geometry.sites import Sites
from ..runtime.jit import kernel
from ..runtime.ranks import Ranks
from ..runtime.teams import thread_range
from ..runtime.threads import current_threads

NEAREST = 0.94
"""Of the colouring distance. No two rows of one colour are closer, and few are closer than the distance itself."""

WORTHWHILE = 0.7
"""Of the rows. With more colours than this, each row may as well have its own."""

_LOOKAHEAD = 1.15  # Of the distance. A row farther out contaminates a hundredth as much as the nearest may.
_SWEEPS = 2  # Each lowers the contamination; a third gains only 5%.
_CHUNK = 64  # Sites whose surroundings the threads search at once. The serial work per site grows with it.
_PATCH = 4096  # Sites that one rank colours at a time. Their seams cost up to 2% more colours; at 1,024, 5%.
_FIRST_PALETTE = 1024


class Focus(NamedTuple):
    """Only the rows and columns of the `diffuse` sites need the whole colouring distance; the others do with less."""

    diffuse: np.ndarray  # Indices of sites.
    elsewhere: float


class _Spacing(NamedTuple):
    """Rows of one colour are `direct` apart at least, and `by_detour` along any path through a diffuse site."""

    direct: float
    by_detour: float
    detours: np.ndarray  # Each site's distance from the nearest diffuse one.

    @classmethod
    def of(cls, sites: Sites, distance: float, focus: Focus | None) -> "_Spacing":
        if focus is None:
            return cls(NEAREST * distance, 0.0, np.ones(len(sites.positions)))
        grid = build_grid(sites.positions, sites.cell, focus.diffuse)
        detours = nearest_other(grid, sites.positions, 2 * distance, current_threads())[1]
        detours[focus.diffuse] = 0.0
        return cls(NEAREST * focus.elsewhere, NEAREST * distance, detours)


def color_rows(sites: Sites, distance: float, multiple: int, ranks: Ranks, focus: Focus | None = None) -> np.ndarray:
    """Return a colour for each row, such that the rows of one colour are about `distance` apart, or more.

    A first sweep gives each row the lowest colour that is free within NEAREST of the distance. The palette is then
    rounded up to a `multiple`, and further sweeps move each row to the colour whose other bearers contaminate it least:
    that with the least Σ r⁻²⁴. Where little would be saved, every row gets a colour of its own, and probing is exact.
    The `ranks` share the work. The result is the same on any number of ranks and threads.
    """
    distinct = np.arange(sites.size, dtype=np.int32)
    reach = farthest_distance(sites.grid)
    if distance >= reach or sites.size <= multiple:
        return distinct
    colors, room = np.full(sites.size, -1, np.int32), _FIRST_PALETTE
    spacing, lookahead = _Spacing.of(sites, distance, focus), min(_LOOKAHEAD * distance, reach)
    sites_as_arrays = sites.grid, sites.positions, sites.first
    rounds = independent_patches(sites.grid, _PATCH, lookahead)

    def sweep(radius: float, palette: int, weight: float) -> bool:
        """Recolour all patches; return whether the palette sufficed."""
        arguments = *sites_as_arrays, colors, spacing, radius, palette, weight, current_threads()
        for patches in rounds:
            own = patches[ranks.rank :: ranks.size]
            sufficed = all(_sweep_patch(patch.start, patch.stop, *arguments) for patch in own)
            if not all(ranks.gather(sufficed)):
                return False
            own_rows = [slice(sites.first[patch.start], sites.first[patch.stop]) for patch in own]
            for rows, chosen in chain(*ranks.gather([(rows, colors[rows]) for rows in own_rows])):
                colors[rows] = chosen
        return True

    while not sweep(NEAREST * distance, room, weight=0.0):
        if room > WORTHWHILE * sites.size:
            return distinct
        colors[:], room = -1, 4 * room
    palette = -(-(int(colors.max()) + 1) // multiple) * multiple
    if palette > WORTHWHILE * sites.size:
        return distinct
    for _ in range(_SWEEPS):
        sweep(lookahead, palette, weight=1.0)
    return colors


@kernel(parallel=True)
def _sweep_patch(
    begin: int, end: int, grid: Grid, positions: np.ndarray, first: np.ndarray, colors: np.ndarray, spacing: _Spacing,
    radius: float, palette: int, weight: float, parts: int,
) -> bool:  # fmt: skip
    """Give the sites `begin` to `end` the first colours of least cost; return whether the palette sufficed.

    A colour costs `weight` times its contamination, or infinitely much if it breaks the `spacing`.
    The threads find what each colour costs each site of a chunk, from outside the chunk. One thread then adds the
    chunk's own sites as it colours them. So the result is that of a serial sweep, on any number of threads.
    """
    # The costs of each colour, where the last slot takes -1; and those between the chunk's sites.
    costs, between = np.empty((_CHUNK, palette + 1), np.float32), np.empty((_CHUNK, _CHUNK), np.float32)
    capacity = len(neighbor_buffers(grid, radius)[0])
    found, vectors = np.empty((parts, capacity), np.int32), np.empty((parts, capacity, 4))
    for start in range(begin, end, _CHUNK):
        count = min(_CHUNK, end - start)
        chunk = start, count, found, vectors, costs, between
        _cost_chunk(grid, positions, first, colors, spacing, radius, weight, chunk)
        for k in range(count):
            if not _choose(first, colors, start, count, k, costs[k], between[k]):
                return False
    return True


@kernel(parallel=True)
def _cost_chunk(
    grid: Grid, positions: np.ndarray, first: np.ndarray, colors: np.ndarray, spacing: _Spacing, radius: float,
    weight: float, chunk: tuple,
) -> None:  # fmt: skip
    start, count, found, vectors, costs, between = chunk
    for part in thread_range(len(found)):
        for k in range(count * part // len(found), count * (part + 1) // len(found)):
            near = found[part, : gather(grid, positions[start + k], radius, found[part], vectors[part])]
            _look_around(near, vectors[part], spacing, weight, first, colors, start, k, costs[k], between[k])


@kernel(inline=True)
def _look_around(
    found: np.ndarray, vectors: np.ndarray, spacing: _Spacing, weight: float, first: np.ndarray,
    colors: np.ndarray, start: int, place: int, costs: np.ndarray, between: np.ndarray,
) -> None:  # fmt: skip
    for color in range(len(costs)):
        costs[color] = 0.0
    for k in range(_CHUNK):
        between[k] = 0.0
    for n in range(len(found)):
        j, own = np.int64(np.uint32(found[n])), found[n] - start
        detour = max((spacing.detours[start + place] + spacing.detours[j]) ** 2, vectors[n, 3])
        nearness = max(spacing.direct**2 / vectors[n, 3], spacing.by_detour**2 / detour)
        cost = np.float32(np.inf if nearness > 1 else weight * nearness**12)
        if 0 <= own < _CHUNK:
            between[own] += cost
        else:
            for row in range(np.uint64(first[j]), np.uint64(first[j + 1])):
                costs[colors[row]] += cost


@kernel(inline=True)
def _choose(
    first: np.ndarray, colors: np.ndarray, start: int, count: int, own: int, costs: np.ndarray, between: np.ndarray
) -> bool:
    for k in range(count):
        if k != own:
            for row in range(np.uint64(first[start + k]), np.uint64(first[start + k + 1])):
                costs[colors[row]] += between[k]
    # Floats that are not negative are ordered like their bits, and a minimum of integers vectorises.
    bits = costs.view(np.int32)
    for row in range(first[start + own], first[start + own + 1]):
        least, best = bits[0], 0
        for color in range(len(costs) - 1):
            least = min(least, bits[color])
        while bits[best] != least:
            best += 1
        if costs[best] == np.inf:
            return False
        colors[row], costs[best] = best, np.inf
    return True
