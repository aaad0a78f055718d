"""The band term: S, H = H⁰ + ½ S (V_m + V_n), and the derivatives of Tr(ρH) − Tr(ρ_E S).

V_m is the potential of orbital m's shell. H is rebuilt from the tables for every potential. That costs a few percent
of a density and spares storing H⁰.
"""

import numpy as np
from numba import prange

from ...geometry.cells import SELF, Grid
from ...geometry.pairs import Gradient, thread_cuts
from ...geometry.search import find, search_buffers
from ...parameters.sets import ParameterSet
from ...runtime.jit import kernel
from ...sparse.matrix import Pattern, TiledMatrix
from ..protocol import System
from ..tiles import (
    SPAN,
    RowAtoms,
    add_block,
    add_pair,
    clear_blocks,
    find_places,
    joined_halves,
    read_blocks,
    row_atoms,
    select_partners,
)
from .integrals import CHANNEL_SHELLS, Tables, build_tables, locate, slope_at, value_at
from .rotation import SHELL, Vector, block_gradient, rotate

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
        *search, atoms = row_atoms(system, pattern.rows, pattern.chosen, self.squared_cutoffs)
        _fill(
            *search,
            atoms,
            self.tables,
            pattern.starts,
            pattern.columns,
            matrix.values,
            core,
            _by_shell(potential),
            cuts,
        )
        return matrix

    def gradient(
        self, system: System, density: TiledMatrix, energy_density: TiledMatrix, potential: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        pattern, rows = density.pattern, density.pattern.rows
        cuts = thread_cuts(*system.sites.covering(rows.start, rows.stop))
        halves, strain = np.zeros((len(cuts), len(potential), 3)), np.zeros((len(cuts) - 1, 8, 3))
        _gradient(
            *row_atoms(system, rows, pattern.chosen, self.squared_cutoffs), self.tables,
            pattern.starts, pattern.columns,
            density.values, energy_density.values, _by_shell(potential), halves, strain, cuts,
        )  # fmt: skip
        return joined_halves(halves, strain)

    def completed(self, system: System, gradient: Gradient) -> Gradient:
        return gradient

    def multipoles(self, system: System, density: TiledMatrix) -> np.ndarray:
        return np.zeros((len(system.species), 0))


def _by_shell(potential: np.ndarray) -> np.ndarray:
    """Return half the potential of the s, p and d shells, (n, 3)."""
    return np.broadcast_to(potential / 2, (len(potential), 3)).copy()


@kernel(parallel=True)
def _fill(
    common: Grid, rare: Grid, reach: np.ndarray, atoms: RowAtoms, tables: Tables, starts: np.ndarray,
    columns: np.ndarray, values: np.ndarray, core: float, shifts: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    """Add core·H⁰ + S (shifts_m + shifts_n) to `values`."""
    first, species, pieces = atoms.first, atoms.species, tables.pieces
    for part in prange(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        places, block = np.empty((len(species), SPAN), np.int32), np.zeros((9, 9))
        order, radial = np.empty(len(found), np.uint32), np.zeros(len(CHANNEL_SHELLS))
        for i in range(cuts[part], cuts[part + 1]):
            a, height = np.uint64(species[i]), first[i + 1] - first[i]
            count = find(common, rare, reach, atoms.positions[i], species[i], found, vectors)
            low, high = find_places(atoms, i, starts, columns, places)
            for n in order[: select_partners(atoms, tables.squared_cutoffs[a], found, vectors, count, order)]:
                j = np.uint32(found[n])
                b, width = np.uint64(species[j]), first[j + 1] - first[j]
                if vectors[n, 3] > SELF:
                    r = np.sqrt(vectors[n, 3])
                    corner, x = locate(tables, a, b, r, r)
                    for listed in range(tables.channels[a, b, 0]):
                        c = tables.channels[a, b, np.uint64(1 + listed)]
                        shift = shifts[i, CHANNEL_SHELLS[c, 0]] + shifts[j, CHANNEL_SHELLS[c, 1]]
                        value = shift * value_at(pieces, corner + 2 * c + 1, x)
                        radial[np.uint64(c)] = value + value_at(pieces, corner + 2 * c, x) if core else value
                    inverse = 1 / r
                    u = (vectors[n, 0] * inverse, vectors[n, 1] * inverse, vectors[n, 2] * inverse)
                    rotate(radial, u, height, width, block)
                else:
                    for m in range(height):
                        for k in range(height):
                            block[m, k] = core * tables.energies[a, m] + 2 * shifts[i, SHELL[m]] if m == k else 0.0
                add_block(atoms, i, j, low, high, starts, places, block, values)


@kernel(parallel=True)
def _gradient(
    common: Grid, rare: Grid, reach: np.ndarray, atoms: RowAtoms, tables: Tables, starts: np.ndarray,
    columns: np.ndarray, density: np.ndarray, energy_density: np.ndarray, shifts: np.ndarray, halves: np.ndarray,
    strain: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    first, species = atoms.first, atoms.species
    for part in prange(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        places, weights = np.empty((len(species), SPAN), np.int32), np.empty((2, 9, 9))  # of H⁰ and of S
        order, radial = np.empty(len(found), np.uint32), np.zeros((2, 2 * len(CHANNEL_SHELLS)))
        for i in range(cuts[part], cuts[part + 1]):
            a, height = np.uint64(species[i]), first[i + 1] - first[i]
            count = find(common, rare, reach, atoms.positions[i], species[i], found, vectors)
            low, high = find_places(atoms, i, starts, columns, places)
            clear_blocks(weights, height)
            for n in order[: select_partners(atoms, tables.squared_cutoffs[a], found, vectors, count, order)]:
                if vectors[n, 3] <= SELF:
                    continue
                j = np.uint32(found[n])
                b, width = np.uint64(species[j]), first[j + 1] - first[j]
                read_blocks(atoms, i, j, low, high, starts, places, density, energy_density, weights)
                for m in range(height):
                    for k in range(width):
                        shift = shifts[i, SHELL[m]] + shifts[j, SHELL[k]]
                        weights[1, m, k] = shift * weights[0, m, k] - weights[1, m, k]
                r = np.sqrt(vectors[n, 3])
                inverse = 1 / r
                u = (vectors[n, 0] * inverse, vectors[n, 1] * inverse, vectors[n, 2] * inverse)
                pair = _pair_gradient(tables, a, b, r, r, u, height, width, weights, radial)
                steps = r * tables.per_step[a, b]
                if abs(np.rint(steps) - steps) < _KINK * tables.per_step[a, b]:
                    pair = _across_kink(tables, a, b, r, u, height, width, weights, radial, pair)
                add_pair(halves, strain, part, i, j, pair, vectors[n])


@kernel(inline=True)
def _pair_gradient(
    tables: Tables, a: int, b: int, r: float, inside: float, u: Vector, height: int, width: int, weights: np.ndarray,
    radial: np.ndarray,
) -> Vector:  # fmt: skip
    """Return the derivative of Σ weights·(H⁰, S) by the bond vector, from the piece that holds `inside`."""
    corner, x = locate(tables, a, b, r, inside)
    for listed in range(tables.channels[a, b, 0]):
        for which in range(2):
            c = 2 * tables.channels[a, b, np.uint64(1 + listed)] + which
            radial[0, np.uint64(c)] = value_at(tables.pieces, corner + c, x)
            radial[1, np.uint64(c)] = slope_at(tables.pieces, corner + c, x) * tables.per_step[a, b]
    of_core = block_gradient(radial[0], radial[1], 0, u, r, height, width, weights[0])
    of_overlap = block_gradient(radial[0], radial[1], 1, u, r, height, width, weights[1])
    return of_core[0] + of_overlap[0], of_core[1] + of_overlap[1], of_core[2] + of_overlap[2]


@kernel()
def _across_kink(
    tables: Tables, a: int, b: int, r: float, u: Vector, height: int, width: int, weights: np.ndarray,
    radial: np.ndarray, near: Vector,
) -> Vector:  # fmt: skip
    """Mix in the slope beyond a table's row, by the share of each axis's central difference that lies there."""
    to_row = np.rint(r * tables.per_step[a, b]) / tables.per_step[a, b] - r
    far = _pair_gradient(tables, a, b, r, r + 2 * to_row, u, height, width, weights, radial)
    mixed = np.empty(3)
    for c in range(3):
        beyond = max(0.0, 0.5 - abs(to_row) / (2 * _KINK * abs(u[c]) + 1e-300))
        mixed[c] = near[c] + beyond * (far[c] - near[c])
    return mixed[0], mixed[1], mixed[2]
