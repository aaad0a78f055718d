"""Radial distribution functions, accumulated one frame at a time. Lengths in Å."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import minkowski_reduce
from numba import get_num_threads, prange

from ..geometry.cells import Grid, build_grid, gather, neighbor_buffers
from ..keywords import checked_number
from ..runtime.errors import InputError
from ..runtime.jit import kernel
from ..runtime.threads import kernel_threads
from .molecules import molecule_labels

_DEFAULT_RMAX, _DEFAULT_BIN = 10.0, 0.04
_MOST_BLOCKS = 10
MOST_RMAX, MOST_BINS = 1000.0, 100_000
"""Half the box of 250 million waters, in Å, and bins of 0.01 Å across it."""


@dataclass(frozen=True, eq=False)
class RDF:
    """g_AB(r) = ⟨V·(pairs in the bin)⟩ / (N_A N_B · volume of the bin's shell), at the bins' centres `r`.

    `g` has each pair once, the heavier element first ("OH"). `n` has both orders: n["OH"] is the mean number of H
    round an O, out to the bin's outer edge. `blocks` holds the same for consecutive stretches of the frames.
    """

    r: np.ndarray
    g: dict[str, np.ndarray]
    n: dict[str, np.ndarray]
    frames: int
    blocks: tuple["RDF", ...] = ()

    def write_csv(self, path: str | Path) -> None:
        columns = {"r": self.r} | {f"g_{k}": v for k, v in self.g.items()} | {f"n_{k}": v for k, v in self.n.items()}
        np.savetxt(path, np.column_stack(list(columns.values())), "%.8g", ",", header=",".join(columns), comments="")


def compute_rdf(
    frames: Iterable[Atoms], rmax: float | None = None, bins: int | None = None, intermolecular: bool = False
) -> RDF:
    """Return the RDFs of all pairs of elements. Only one frame is held at a time, and the cell may change.

    `rmax` defaults to 10 Å, or to what the cell allows. `intermolecular` leaves out pairs within a molecule.
    """
    if rmax is not None:
        rmax = checked_number("rmax", rmax, float, 0, False, MOST_RMAX)
    if bins is not None:
        bins = checked_number("bins", bins, int, 1, True, MOST_BINS)
    blocks: list[np.ndarray] = []  # Sums of the two normalisations, (2, species, species, bins).
    length, count, chosen = 1, 0, rmax is not None
    for count, atoms in enumerate(frames, 1):
        cell, half = _usable_cell(atoms, count)
        if count == 1:
            numbers = np.unique(atoms.numbers)[::-1]
            rmax = rmax or min(_DEFAULT_RMAX, np.floor(half / _DEFAULT_BIN) * _DEFAULT_BIN)
            edges = np.linspace(0, rmax, (bins or max(round(rmax / _DEFAULT_BIN), 1)) + 1)
        if half < edges[-1] * (1 - 1e-9):
            if chosen:
                raise InputError(
                    f"rmax = {edges[-1]:g} Å is beyond half the cell of frame {count} ({half:.3f} Å), where atoms "
                    f"would be counted twice. Use an rmax of at most {np.floor(half * 100) / 100:g}."
                )
            edges = edges[edges <= half]  # The cell has shrunk.
            blocks = [block[..., : len(edges) - 1] for block in blocks]
        if not np.array_equal(np.unique(atoms.numbers)[::-1], numbers):
            raise InputError(f"Frame {count} has other elements than the first. Analyse one system at a time.")
        with kernel_threads():
            sums = _count_frame(atoms, cell, numbers, edges, intermolecular)
        if (count - 1) % length:
            blocks[-1] += sums
            continue
        if len(blocks) == _MOST_BLOCKS:
            blocks, length = [a + b for a, b in zip(blocks[::2], blocks[1::2], strict=True)], 2 * length
        blocks.append(sums)
    if not count:
        raise InputError("The trajectory has no frames.")
    whole = tuple(_normalise(block, length, numbers, edges) for block in blocks[: count // length])
    return _normalise(np.sum(blocks, axis=0), count, numbers, edges, whole)


def _usable_cell(atoms: Atoms, frame: int) -> tuple[np.ndarray, float]:
    """Return the most compact cell, and half the distance from an atom to its nearest image."""
    if not atoms.pbc.all() or atoms.cell.rank < 3 or atoms.cell.volume < 1e-9:
        raise InputError(f"Frame {frame} has no periodic cell, and g(r) needs a density. Give the cell with --cell.")
    if not len(atoms) or not np.isfinite(atoms.positions).all():
        raise InputError(f"Frame {frame} is empty or has positions that are not finite. Cut the trajectory before it.")
    cell = atoms.cell.array if atoms.cell.orthorhombic else minkowski_reduce(atoms.cell.array)[0][:]
    return cell, float(np.linalg.norm(cell, axis=1).min()) / 2


def _count_frame(
    atoms: Atoms, cell: np.ndarray, numbers: np.ndarray, edges: np.ndarray, intermolecular: bool
) -> np.ndarray:
    species = np.searchsorted(-numbers, -atoms.numbers)
    labels = molecule_labels(atoms).astype(np.int64) if intermolecular else np.arange(len(atoms))
    grid = build_grid(np.ascontiguousarray(atoms.positions), cell)
    counts = np.zeros((get_num_threads(), len(numbers), len(numbers), len(edges) - 1), np.int64)
    _histogram(grid, species, labels, edges[-1], counts)
    populations = np.bincount(species)
    per_centre = counts.sum(axis=0) / populations[:, None, None]
    return np.array([per_centre * atoms.cell.volume / populations[:, None], per_centre])


def _normalise(sums: np.ndarray, frames: int, numbers: np.ndarray, edges: np.ndarray, blocks: tuple = ()) -> RDF:
    names, shells = [chemical_symbols[number] for number in numbers], 4 * np.pi / 3 * np.diff(edges**3)
    g = {
        names[a] + names[b]: sums[0, a, b] / (frames * shells)
        for a, b in combinations_with_replacement(range(len(names)), 2)
    }
    n = {names[a] + names[b]: np.cumsum(sums[1, a, b]) / frames for a, b in product(range(len(names)), repeat=2)}
    return RDF((edges[1:] + edges[:-1]) / 2, g, n, frames, blocks)


@kernel(parallel=True)
def _histogram(grid: Grid, species: np.ndarray, labels: np.ndarray, rmax: float, counts: np.ndarray) -> None:
    parts, bins, atoms = len(counts), counts.shape[3], len(species)
    for part in prange(parts):
        found, vectors = neighbor_buffers(grid, rmax)
        for k in range(atoms * part // parts, atoms * (part + 1) // parts):  # In the grid's order, for the cache.
            i = grid.members[k]
            for n in range(gather(grid, grid.points[k], rmax, found, vectors)):
                if labels[found[n]] != labels[i]:
                    counts[
                        part, species[i], species[found[n]], min(int(np.sqrt(vectors[n, 3]) / rmax * bins), bins - 1)
                    ] += 1
