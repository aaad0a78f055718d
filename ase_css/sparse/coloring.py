"""Greedy distance colouring: rows of one colour lie far apart, so one probe vector can carry them all."""

import numpy as np

from ..geometry.cells import Grid, farthest_distance, gather, neighbor_buffers
from ..geometry.sites import Sites
from ..runtime.jit import kernel

_LOOKAHEAD = 1.2  # How far beyond the distance the second sweep looks for a better colour.


def color_rows(sites: Sites, distance: float, multiple: int = 1) -> np.ndarray:
    """Return a colour for each row, such that rows on sites closer than `distance` differ in colour.

    A first sweep gives each row the lowest free colour. The palette is then rounded up to a `multiple`, and a
    second sweep moves each row to the colour whose nearest other bearer is farthest away.
    Where little would be saved, every row gets a colour of its own, and probing is exact.
    """
    distinct = np.arange(sites.size, dtype=np.int32)
    reach = farthest_distance(sites.grid)
    if distance >= reach or sites.size <= multiple:
        return distinct
    colors = np.full(sites.size, -1, np.int32)
    _sweep(sites.grid, sites.positions, sites.first, colors, distance, 0)
    palette = -(-(int(colors.max()) + 1) // multiple) * multiple
    if palette > 0.7 * sites.size:
        return distinct
    _sweep(sites.grid, sites.positions, sites.first, colors, min(_LOOKAHEAD * distance, reach), palette)
    return colors


@kernel()
def _sweep(
    grid: Grid, positions: np.ndarray, first: np.ndarray, colors: np.ndarray, radius: float, palette: int
) -> None:
    """Recolour every row in turn: with the best of `palette` colours, or with the lowest free one if that is 0."""
    found, vectors = neighbor_buffers(grid, radius)
    free = np.float32(np.inf)
    nearest = np.empty(len(colors) + 1, np.float32)  # Squared distance to each colour; the last slot takes -1.
    used = palette
    for i in range(len(positions)):
        for color in range(min(used + first[i + 1] - first[i], len(colors))):
            nearest[color] = free
        for n in range(gather(grid, positions[i], radius, found, vectors)):
            if found[n] != i:
                squared = np.float32(vectors[n, 3])
                for row in range(first[found[n]], first[found[n] + 1]):
                    nearest[colors[row]] = min(nearest[colors[row]], squared)
        for row in range(first[i], first[i + 1]):
            best = 0
            if palette:
                # Starting from a different colour each time spreads the ties over the palette.
                best = row % palette
                farthest = nearest[best]
                for color in range(palette):
                    if nearest[color] > farthest:
                        best, farthest = color, nearest[color]
            else:
                while nearest[best] != free:
                    best += 1
                used = max(used, best + 1)
            colors[row] = best
            nearest[best] = -1.0
