"""The band term: S, H = H⁰ + ½ S (V_m + V_n), and the derivatives of Tr(ρH) − Tr(ρ_E S).

V_m is the potential of orbital m's shell. H is rebuilt from the tables for every potential. That costs a few percent
of a density and spares storing H⁰.
"""

import numpy as np
from numba import prange

from ...geometry.cells import SELF, Grid, gather, neighbor_buffers
from ...geometry.pairs import thread_cuts
from ...parameters.sets import ParameterSet
from ...runtime.jit import kernel
from ...sparse.matrix import Pattern, TiledMatrix
from ...sparse.simd import TILE
from ..protocol import System
from ..tiles import SPAN, RowAtoms, find_places, row_atoms
from .integrals import CHANNEL_SHELLS, Tables, build_tables, radial_slopes, radial_values
from .rotation import SHELL, block_gradient, rotate

# A table's slope jumps at each row, by up to 2 meV/Å of force in published sets. Averaging the slope over this many
# bohr along each axis makes the forces continuous, and equal to the central differences that DFTB+ takes.
_KINK = np.finfo(float).eps ** 0.25


class SlaterKosterBand:
    def __init__(self, parameters: ParameterSet, tolerance: float) -> None:
        self.tolerance, self.tables = tolerance, build_tables(parameters, tolerance)
        self.squared_cutoffs, self._parameters = self.tables.squared_cutoffs, parameters

    def with_tolerance(self, tolerance: float) -> "SlaterKosterBand":
        return SlaterKosterBand(self._parameters, tolerance)

    def overlap(self, system: System, pattern: Pattern, dtype: type) -> TiledMatrix:
        return self._matrix(system, pattern, 0.0, np.ones((len(system.species), 1)), dtype)

    def hamiltonian(self, system: System, pattern: Pattern, potential: np.ndarray, dtype: type) -> TiledMatrix:
        return self._matrix(system, pattern, 1.0, potential, dtype)

    def _matrix(self, system: System, pattern: Pattern, core: float, potential: np.ndarray, dtype: type) -> TiledMatrix:
        matrix = TiledMatrix.zeros(pattern, dtype)
        cuts = thread_cuts(*system.sites.covering(pattern.rows.start, pattern.rows.stop))
        grid, atoms = row_atoms(system, pattern.rows, pattern.chosen)
        _fill(
            grid, atoms, self.tables, pattern.starts, pattern.columns, matrix.values, core, _by_shell(potential), cuts
        )
        return matrix

    def gradient(
        self, system: System, density: TiledMatrix, energy_density: TiledMatrix, potential: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        pattern, rows = density.pattern, density.pattern.rows
        cuts = thread_cuts(*system.sites.covering(rows.start, rows.stop))
        halves, strain = np.zeros((len(cuts), len(potential), 3)), np.zeros((len(cuts) - 1, 8, 3))
        _gradient(
            *row_atoms(system, rows, pattern.chosen), self.tables, pattern.starts, pattern.columns,
            density.values, energy_density.values, _by_shell(potential), halves, strain, cuts,
        )  # fmt: skip
        for more in halves[2:]:
            halves[1] += more
        return halves[:2], strain.sum(axis=0)[:3]


def _by_shell(potential: np.ndarray) -> np.ndarray:
    """Return half the potential of the s, p and d shells, (n, 3)."""
    return np.broadcast_to(potential / 2, (len(potential), 3)).copy()


@kernel(parallel=True)
def _fill(
    grid: Grid, atoms: RowAtoms, tables: Tables, starts: np.ndarray, columns: np.ndarray, values: np.ndarray,
    core: float, shifts: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    """Add core·H⁰ + S (shifts_m + shifts_n) to `values`."""
    first, species = atoms.first, atoms.species
    for part in prange(len(cuts) - 1):
        found, vectors = neighbor_buffers(grid, tables.cutoff)
        places, block = np.empty((len(species), SPAN), np.int32), np.empty((9, 9))
        both, radial = np.empty(tables.pieces.shape[4]), np.empty(tables.pieces.shape[4] // 2)
        for i in range(cuts[part], cuts[part + 1]):
            a, height = species[i], first[i + 1] - first[i]
            low, high = find_places(atoms, i, starts, columns, places)
            for n in range(gather(grid, atoms.positions[i], tables.cutoff, found, vectors)):
                j = np.uint32(found[n])
                if vectors[n, 3] >= tables.squared_cutoffs[a, species[j]]:
                    continue
                width, chosen = first[j + 1] - first[j], atoms.chosen[j]
                if vectors[n, 3] > SELF:
                    r = np.sqrt(vectors[n, 3])
                    radial_values(tables, a, species[j], r, both)
                    for c in range(len(radial)):
                        shift = shifts[i, CHANNEL_SHELLS[c, 0]] + shifts[j, CHANNEL_SHELLS[c, 1]]
                        radial[c] = core * both[2 * c] + shift * both[2 * c + 1]
                    inverse = 1 / r
                    u = (vectors[n, 0] * inverse, vectors[n, 1] * inverse, vectors[n, 2] * inverse)
                    rotate(radial, u, height, width, block)
                else:
                    for m in range(height):
                        for k in range(height):
                            block[m, k] = core * tables.energies[a, m] + 2 * shifts[i, SHELL[m]] if m == k else 0.0
                for row in range(low, high):
                    t, own = np.uint64(row) // np.uint64(TILE), np.uint64(row + atoms.start - first[i])
                    place = starts[t] + places[j, t % np.uint64(SPAN)]
                    for k in range(width):
                        if chosen >> k & 1:
                            values[np.uint64(place), np.uint64(row) % np.uint64(TILE)] += block[own, k]
                            place += 1


@kernel(parallel=True)
def _gradient(
    grid: Grid, atoms: RowAtoms, tables: Tables, starts: np.ndarray, columns: np.ndarray, density: np.ndarray,
    energy_density: np.ndarray, shifts: np.ndarray, halves: np.ndarray, strain: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    """halves[0] receives the terms of each atom's rows, and halves[1 + thread] those of its columns."""
    first, species = atoms.first, atoms.species
    for part in prange(len(cuts) - 1):
        found, vectors = neighbor_buffers(grid, tables.cutoff)
        places, weights = np.empty((len(species), SPAN), np.int32), np.empty((2, 9, 9))  # of H⁰ and of S
        values, slopes, pair = np.empty(tables.pieces.shape[4]), np.empty(tables.pieces.shape[4]), np.zeros(3)
        for i in range(cuts[part], cuts[part + 1]):
            a, height = species[i], first[i + 1] - first[i]
            low, high = find_places(atoms, i, starts, columns, places)
            for m in range(height):  # Rows on another rank count there.
                for k in range(9):
                    weights[0, m, k] = weights[1, m, k] = 0.0
            for n in range(gather(grid, atoms.positions[i], tables.cutoff, found, vectors)):
                j = np.uint32(found[n])
                if not SELF < vectors[n, 3] < tables.squared_cutoffs[a, species[j]]:
                    continue
                width, chosen = first[j + 1] - first[j], atoms.chosen[j]
                for row in range(low, high):
                    t, own = np.uint64(row) // np.uint64(TILE), np.uint64(row + atoms.start - first[i])
                    place, lane = starts[t] + places[j, t % np.uint64(SPAN)], np.uint64(row % TILE)
                    for k in range(width):
                        if chosen >> k & 1:
                            shift = shifts[i, SHELL[own]] + shifts[j, SHELL[k]]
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
