"""The band term: S, H = H⁰ + ½ S (V_i + V_j), and the derivatives of Tr(ρH) − Tr(ρ_E S).

H is rebuilt from the tables for every potential. That costs a few percent of a density and spares storing H⁰.
"""

from typing import NamedTuple

import numpy as np
from numba import get_num_threads, prange

from ..geometry.cells import SELF, Grid, build_grid, gather, neighbor_buffers
from ..geometry.pairs import thread_cuts
from ..parameters.sets import ParameterSet
from ..runtime.jit import kernel
from ..sparse.matrix import Pattern, Rows, TiledMatrix, offsets
from ..sparse.simd import TILE
from .integrals import Tables, build_tables, radial_slopes, radial_values
from .rotation import block_gradient, rotate
from .term import System

_SPAN = 7 // TILE + 2  # The most tile rows that the 9 orbitals of an atom can touch.

# A table's slope jumps at each row, by up to 2 meV/Å of force in published sets. Averaging the slope over this many
# bohr along each axis makes the forces continuous, and equal to the central differences that DFTB+ takes.
_KINK = np.finfo(float).eps ** 0.25


class _Atoms(NamedTuple):
    positions: np.ndarray
    species: np.ndarray
    first: np.ndarray
    site_of_row: np.ndarray
    chosen: np.ndarray  # Bit k is set if the atom's column k is in the pattern.
    start: int  # This rank's rows.
    stop: int


def _atoms(system: System, rows: Rows, chosen: np.ndarray | None) -> tuple[Grid, _Atoms]:
    """Return the grid of the atoms that have a `chosen` column, and what the kernels need to know of all."""
    sites, first = system.sites, system.sites.first
    grid, bits = sites.grid, ((1 << np.diff(first)) - 1).astype(np.uint16)
    if chosen is not None:
        columns = np.flatnonzero(chosen)
        owners = sites.site_of_row[columns]
        bits = np.bincount(owners, 1 << (columns - first[owners]), len(bits)).astype(np.uint16)
        grid = build_grid(sites.positions, sites.cell, np.flatnonzero(bits))
    stop = min(rows.stop, rows.size)
    return grid, _Atoms(sites.positions, system.species, first, sites.site_of_row, bits, rows.start, stop)


class BandTerm:
    def __init__(self, parameters: ParameterSet, tolerance: float) -> None:
        self.tolerance, self.tables = tolerance, build_tables(parameters, tolerance)

    def pattern(self, system: System, rows: Rows, chosen: np.ndarray | None = None) -> Pattern:
        """Return the tiles between atoms within the range of their integrals, every image folded in.

        With a mask (size,), only those in the `chosen` columns.
        """
        arguments = (*_atoms(system, rows, chosen), self.tables.squared_cutoffs, self.tables.cutoff)
        counts = np.zeros(rows.count // TILE, np.int64)
        _find_columns(*arguments, counts, np.empty(0, np.int32), get_num_threads())
        starts = offsets(counts)
        columns = np.empty(starts[-1], np.int32)
        _find_columns(*arguments, starts[:-1].copy(), columns, get_num_threads())
        return Pattern(rows, starts, columns, chosen=chosen)

    def overlap(self, system: System, pattern: Pattern, dtype: type) -> TiledMatrix:
        return self._matrix(system, pattern, 0.0, np.ones(len(system.species)), dtype)

    def hamiltonian(self, system: System, pattern: Pattern, potential: np.ndarray, dtype: type) -> TiledMatrix:
        return self._matrix(system, pattern, 1.0, potential, dtype)

    def _matrix(self, system: System, pattern: Pattern, core: float, potential: np.ndarray, dtype: type) -> TiledMatrix:
        matrix = TiledMatrix.zeros(pattern, dtype)
        cuts = thread_cuts(*system.sites.covering(pattern.rows.start, pattern.rows.stop))
        grid, atoms = _atoms(system, pattern.rows, pattern.chosen)
        _fill(grid, atoms, self.tables, pattern.starts, pattern.columns, matrix.values, core, potential, cuts)
        return matrix

    def gradient(
        self, system: System, density: TiledMatrix, energy_density: TiledMatrix, potential: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what these tiles add to the derivatives at fixed ρ, ρ_E and V: by position, and by strain (3, 3).

        The first is (2, n, 3): the terms from an atom's rows, and those from its columns.
        """
        pattern, rows = density.pattern, density.pattern.rows
        cuts = thread_cuts(*system.sites.covering(rows.start, rows.stop))
        halves, strain = np.zeros((len(cuts), len(potential), 3)), np.zeros((len(cuts) - 1, 8, 3))
        _gradient(
            *_atoms(system, rows, pattern.chosen), self.tables, pattern.starts, pattern.columns,
            density.values, energy_density.values, potential, halves, strain, cuts,
        )  # fmt: skip
        for more in halves[2:]:
            halves[1] += more
        return halves[:2], strain.sum(axis=0)[:3]


@kernel(parallel=True)
def _find_columns(
    grid: Grid, atoms: _Atoms, squared_cutoffs: np.ndarray, cutoff: float, cursors: np.ndarray, columns: np.ndarray,
    parts: int,
) -> None:  # fmt: skip
    """Advance each tile row's cursor over its columns, and write them down unless `columns` is empty."""
    first, species = atoms.first, atoms.species
    for part in prange(parts):
        found, vectors = neighbor_buffers(grid, cutoff)
        seen_in = np.full(len(species), -1, np.int32)
        gathered, count = -1, 0
        for t in range(len(cursors) * part // parts, len(cursors) * (part + 1) // parts):
            corner, cursor = atoms.start + t * TILE, cursors[t]
            for i in range(atoms.site_of_row[corner], atoms.site_of_row[min(corner + TILE, atoms.stop) - 1] + 1):
                if i != gathered:
                    gathered, count = i, gather(grid, atoms.positions[i], cutoff, found, vectors)
                for n in range(count):
                    j = np.uint32(found[n])
                    if (seen_in[j] != t) & (vectors[n, 3] < squared_cutoffs[species[i], species[j]]):
                        seen_in[j] = t
                        for k in range(first[j + 1] - first[j]):
                            if atoms.chosen[j] >> k & 1:
                                if len(columns):
                                    columns[cursor] = first[j] + k
                                cursor += 1
            cursors[t] = cursor


@kernel(inline=True)
def _find_places(atoms: _Atoms, i: int, starts: np.ndarray, columns: np.ndarray, places: np.ndarray) -> tuple[int, int]:
    """Return the range of atom i's rows on this rank, counted from its first row.

    places[j, t % _SPAN] becomes the first tile of atom j in each of their tile rows t, counted from the row's start.
    """
    low, high = max(atoms.first[i], atoms.start) - atoms.start, min(atoms.first[i + 1], atoms.stop) - atoms.start
    for t in range(low // TILE, (high - 1) // TILE + 1):
        row, slot = columns[starts[t] : starts[t + 1]], np.uint64(t % _SPAN)
        for n in range(len(row) - 1, -1, -1):
            places[np.uint32(atoms.site_of_row[np.uint32(row[n])]), slot] = n
    return low, high


@kernel(parallel=True)
def _fill(
    grid: Grid, atoms: _Atoms, tables: Tables, starts: np.ndarray, columns: np.ndarray, values: np.ndarray,
    core: float, potential: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    """Add core·H⁰ + ½ S (V_i + V_j) to `values`."""
    first, species = atoms.first, atoms.species
    for part in prange(len(cuts) - 1):
        found, vectors = neighbor_buffers(grid, tables.cutoff)
        places, block = np.empty((len(species), _SPAN), np.int32), np.empty((9, 9))
        both, radial = np.empty(tables.pieces.shape[4]), np.empty(tables.pieces.shape[4] // 2)
        for i in range(cuts[part], cuts[part + 1]):
            a, height = species[i], first[i + 1] - first[i]
            low, high = _find_places(atoms, i, starts, columns, places)
            for n in range(gather(grid, atoms.positions[i], tables.cutoff, found, vectors)):
                j = np.uint32(found[n])
                if vectors[n, 3] >= tables.squared_cutoffs[a, species[j]]:
                    continue
                width, chosen, shift = first[j + 1] - first[j], atoms.chosen[j], (potential[i] + potential[j]) / 2
                if vectors[n, 3] > SELF:
                    r = np.sqrt(vectors[n, 3])
                    radial_values(tables, a, species[j], r, both)
                    for c in range(len(radial)):
                        radial[c] = core * both[2 * c] + shift * both[2 * c + 1]
                    inverse = 1 / r
                    u = (vectors[n, 0] * inverse, vectors[n, 1] * inverse, vectors[n, 2] * inverse)
                    rotate(radial, u, height, width, block)
                else:
                    for m in range(height):
                        for k in range(height):
                            block[m, k] = core * tables.energies[a, m] + shift if m == k else 0.0
                for row in range(low, high):
                    t, own = np.uint64(row) // np.uint64(TILE), np.uint64(row + atoms.start - first[i])
                    place = starts[t] + places[j, t % np.uint64(_SPAN)]
                    for k in range(width):
                        if chosen >> k & 1:
                            values[np.uint64(place), np.uint64(row) % np.uint64(TILE)] += block[own, k]
                            place += 1


@kernel(parallel=True)
def _gradient(
    grid: Grid, atoms: _Atoms, tables: Tables, starts: np.ndarray, columns: np.ndarray, density: np.ndarray,
    energy_density: np.ndarray, potential: np.ndarray, halves: np.ndarray, strain: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    """halves[0] receives the terms of each atom's rows, and halves[1 + thread] those of its columns."""
    first, species = atoms.first, atoms.species
    for part in prange(len(cuts) - 1):
        found, vectors = neighbor_buffers(grid, tables.cutoff)
        places, weights = np.empty((len(species), _SPAN), np.int32), np.empty((2, 9, 9))  # of H⁰ and of S
        values, slopes, pair = np.empty(tables.pieces.shape[4]), np.empty(tables.pieces.shape[4]), np.zeros(3)
        for i in range(cuts[part], cuts[part + 1]):
            a, height = species[i], first[i + 1] - first[i]
            low, high = _find_places(atoms, i, starts, columns, places)
            for m in range(height):  # Rows on another rank count there.
                for k in range(9):
                    weights[0, m, k] = weights[1, m, k] = 0.0
            for n in range(gather(grid, atoms.positions[i], tables.cutoff, found, vectors)):
                j = np.uint32(found[n])
                if not SELF < vectors[n, 3] < tables.squared_cutoffs[a, species[j]]:
                    continue
                width, chosen, shift = first[j + 1] - first[j], atoms.chosen[j], (potential[i] + potential[j]) / 2
                for row in range(low, high):
                    t, own = np.uint64(row) // np.uint64(TILE), np.uint64(row + atoms.start - first[i])
                    place, lane = starts[t] + places[j, t % np.uint64(_SPAN)], np.uint64(row % TILE)
                    for k in range(width):
                        if chosen >> k & 1:
                            weights[0, own, k] = density[np.uint64(place), lane]
                            weights[1, own, k] = shift * weights[0, own, k] - energy_density[np.uint64(place), lane]
                            place += 1
                        else:
                            weights[0, own, k] = weights[1, own, k] = 0.0
                r = np.sqrt(vectors[n, 3])
                radial_values(tables, a, species[j], r, values)
                inverse = 1 / r
                u = (vectors[n, 0] * inverse, vectors[n, 1] * inverse, vectors[n, 2] * inverse)
                to_row = np.rint(r * tables.per_step[a, species[j]]) / tables.per_step[a, species[j]] - r
                for side in range(2 if abs(to_row) < _KINK else 1):
                    radial_slopes(tables, a, species[j], r, r + 2 * to_row * side, slopes)
                    for which in range(2):
                        term = block_gradient(values, slopes, which, u, r, height, width, weights[which])
                        for c in range(3):
                            slope = term[c]
                            if abs(to_row) < _KINK:
                                beyond = max(0.0, 0.5 - abs(to_row) / (2 * _KINK * abs(u[c]) + 1e-300))
                                slope *= beyond if side else 1 - beyond
                            pair[c] += slope
                for c in range(3):
                    halves[0, i, c] -= pair[c]
                    halves[1 + part, j, c] += pair[c]
                    for d in range(3):
                        strain[part, c, d] += pair[c] * vectors[n, d]
                    pair[c] = 0.0
