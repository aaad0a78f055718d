"""Stored neighbours. They are listed once, at a reference geometry, with a skin; nearby geometries then need no search.

Each atom's neighbours are sorted into layers by how far they were outside their range. A geometry reads only as many
layers as its atoms may have crossed.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.teams import thread_range
from ..runtime.threads import current_threads
from .cells import SELF, Grid, gather, height, neighbor_buffers
from .sites import Sites

LAYER, LAYERS = 0.5, 7  # bohr. The first layer is within range, and the others are as thick as two atoms can move.


class Listing(NamedTuple):
    """Atom i's layer k ends at `stops[i, k]`, and its first starts where the last of the atom before it ends."""

    stops: np.ndarray  # (n + 1, LAYERS), with zeros for an atom before the first
    partners: np.ndarray  # uint32
    images: np.ndarray  # uint16; rows of `translations`
    translations: np.ndarray  # (images, 3), in cells
    radii: np.ndarray  # (species, 2), as a `Reach` has them


@kernel(inline=True)
def _leads(i: int, j: int, vector: np.ndarray) -> bool:
    """Whether a pair that counts once falls to atom i. Each atom gets about half of its pairs, and not itself."""
    return (vector[3] > SELF) & (height(vector) > 0 if i == j else ((i ^ j) & 1) == (j > i))


@kernel(inline=True)
def keep_led(i: int, count: int, found: np.ndarray, vectors: np.ndarray) -> int:
    """Of the `count` neighbours that were found, keep those that atom i leads, and return their number."""
    kept = 0
    for n in range(count):
        led, found[np.uint64(kept)] = _leads(i, found[n], vectors[n]), found[n]
        for c in range(4):
            vectors[np.uint64(kept), c] = vectors[n, c]
        kept += led
    return kept


def listing_for(reference: Sites, species: np.ndarray, radii: np.ndarray, atoms: range, once: bool) -> Listing:
    """Return the neighbours of these `atoms`, within `radii` (species, species) and the skin."""
    grid, longest = reference.grid, radii.max(axis=1)
    farthest = longest + LAYER * (LAYERS - 1)
    extent = np.ceil(farthest.max() * grid.per_length).astype(np.int64) * grid.periodic
    arguments = grid, reference.wrapped, species, radii, farthest, extent, atoms.start, atoms.stop, once
    counts = np.zeros((len(species) + 1, LAYERS), np.int64)
    _list(*arguments, current_threads(), counts, np.empty(0, np.uint32), np.empty(0, np.uint16))
    stops = np.cumsum(counts).reshape(counts.shape)
    partners, images = np.empty(stops[-1, -1], np.uint32), np.empty(stops[-1, -1], np.uint16)
    _list(*arguments, current_threads(), stops - counts, partners, images)
    translations = np.indices(2 * extent + 1).reshape(3, -1).T - extent
    return Listing(stops, partners, images, translations.astype(float), np.column_stack([longest, 0 * longest]))


@kernel(parallel=True)
def _list(
    grid: Grid, positions: np.ndarray, species: np.ndarray, radii: np.ndarray, farthest: np.ndarray, extent: np.ndarray,
    start: int, stop: int, once: bool, parts: int, cursors: np.ndarray, partners: np.ndarray, images: np.ndarray,
) -> None:  # fmt: skip
    """Advance the cursor of each atom's layers over its neighbours, and write them down unless `partners` is empty."""
    for part in thread_range(parts):
        found, vectors = neighbor_buffers(grid, farthest.max())
        for i in range(start + (stop - start) * part // parts, start + (stop - start) * (part + 1) // parts):
            count = gather(grid, positions[i], farthest[species[i]], found, vectors)
            if once:
                count = keep_led(i, count, found, vectors)
            for n in range(count):
                j = np.uint32(found[n])
                beyond = np.sqrt(vectors[n, 3]) - radii[np.uint64(species[i]), np.uint64(species[j])]
                layer = np.uint32(max(beyond + LAYER, 0.0) / LAYER)
                if layer < LAYERS:
                    if len(partners):
                        x = vectors[n, 0] + positions[i, 0] - positions[j, 0]
                        y = vectors[n, 1] + positions[i, 1] - positions[j, 1]
                        z = vectors[n, 2] + positions[i, 2] - positions[j, 2]
                        image = 0
                        for axis in range(3):
                            cells = x * grid.inverse[0, axis] + y * grid.inverse[1, axis] + z * grid.inverse[2, axis]
                            image = image * (2 * extent[axis] + 1) + int(cells + extent[axis] + 0.5)
                        partners[cursors[i + 1, layer]], images[cursors[i + 1, layer]] = j, image
                    cursors[i + 1, layer] += 1
