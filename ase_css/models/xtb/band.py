"""xTB's matrices, between orbital m on atom i and orbital n on atom j:

H_mn = S_mn [K_mn Π_m(r) Π_n(r) (h_m + h_n) + V_m + V_n] / 2 + ⟨m| W_i + W_j |n⟩ / 2

h is a level, which moves with the coordination number, and Π = 1 + k √(r / (R_i + R_j)). Within an atom the first term
is h_m δ_mn. V is the potential of a shell. W is the operator of the potentials of an atom's dipole and quadrupole.
A small system stores its integrals (stored.py). In any other, each pass computes them anew.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...geometry.cells import SELF, Grid
from ...geometry.pairs import Gradient, thread_cuts
from ...geometry.search import Reach, find, search_buffers
from ...runtime.jit import kernel
from ...runtime.teams import thread_range
from ...sparse.matrix import Pattern, TiledMatrix
from ..coordination import Coordination
from ..protocol import Orbitals, System
from ..tiles import (
    RowAtoms,
    add_block,
    add_pair,
    find_places,
    joined_halves,
    place_buffers,
    read_blocks,
    row_atoms,
    select_partners,
)
from .basis import MULTIPOLES, SHELLS, GaussianBasis
from .integrals import (
    ALL_RADIALS,
    ALL_TERMS,
    DEGREES,
    FIRST_TERM,
    LOWER,
    MONOMIALS,
    MOST_RADIALS,
    OPERATORS,
    OVERLAP_RADIALS,
    OVERLAP_TERMS,
    POWERS,
    Integrals,
    build_integrals,
    pair_factors,
    sum_terms,
)
from .stored import can_store, stored_integrals

_TRACELESS = np.diag([1.0] * 3 + [1.5] * 6)  # From the means of x, y, z, x², … to the dipole and (3 r r − r²)/2.
_TRACELESS[3:6, 3:6] -= 0.5
_ALL = len(OPERATORS)


class Core(NamedTuple):
    """What H⁰ needs beside the overlap."""

    shells: np.ndarray  # (species, 9), the shell of each orbital
    factors: np.ndarray  # (species, species, SHELLS, SHELLS), K
    polynomials: np.ndarray  # (species, SHELLS), k
    radii: np.ndarray  # (species,), R
    per_neighbour: np.ndarray  # (species, SHELLS), dh/dCN


class _Halves(NamedTuple):
    """Half of each atom's levels and potentials (n, SHELLS), and of W's coefficients (n, MULTIPOLES)."""

    levels: np.ndarray
    shifts: np.ndarray
    fields: np.ndarray


class XTBBand:
    def __init__(
        self, basis: GaussianBasis, orbitals: Orbitals, core: Core, coordination: Coordination, tolerance: float
    ) -> None:
        self._basis, self._orbitals, self._core, self._coordination = basis, orbitals, core, coordination
        self._levels, self.tolerance = basis.of_shells("level"), tolerance

    @cached_property
    def _integrals(self) -> Integrals:
        return build_integrals(
            self._basis.name, self._basis.elements, _ALL if self._orbitals.multipoles else 1, self.tolerance
        )

    @property
    def squared_cutoffs(self) -> np.ndarray:
        return self._integrals.squared_cutoffs

    def with_tolerance(self, tolerance: float) -> "XTBBand":
        return XTBBand(self._basis, self._orbitals, self._core, self._coordination, tolerance)

    def _arguments(self, system: System, pattern: Pattern) -> tuple:
        *search, atoms = row_atoms(system, pattern.rows, pattern.chosen, self.squared_cutoffs)
        cuts = thread_cuts(*system.sites.covering(pattern.rows.start, pattern.rows.stop))
        return *search, atoms, self._integrals, pattern.starts, pattern.columns, cuts

    def _halves(self, system: System, potential: np.ndarray) -> _Halves:
        numbers = self._coordination.numbers(system)[:, None]
        levels = self._levels[system.species] + self._core.per_neighbour[system.species] * numbers
        return _Halves(levels / 2, potential[:, :SHELLS] / 2, _fields(potential) / 2)

    def overlap(self, system: System, pattern: Pattern, dtype: type) -> TiledMatrix:
        matrix, count = TiledMatrix.zeros(pattern, dtype), len(system.species)
        halves = _Halves(np.zeros((count, SHELLS)), np.full((count, SHELLS), 0.5), np.zeros((0, MULTIPOLES)))
        _fill(*self._arguments(system, pattern), self._core, halves, False, matrix.values.ravel())
        return matrix

    def hamiltonian(self, system: System, pattern: Pattern, potential: np.ndarray, dtype: type) -> TiledMatrix:
        if not can_store(system, pattern):
            return self._computed(system, pattern, potential, dtype)
        core = system.once(
            (self, pattern, dtype), lambda: self._computed(system, pattern, np.zeros_like(potential), dtype)
        )
        shifts = potential[:, :SHELLS].ravel()[self._orbitals.channel_of_row(system)]
        factors = np.column_stack([shifts, _fields(potential)[system.sites.site_of_row]]) / 2
        half = (factors[:, None, : self._integrals.operators] @ self._stored(system))[:, 0]
        return TiledMatrix(pattern, core.values + core.sample(half + half.T).values)

    def _computed(self, system: System, pattern: Pattern, potential: np.ndarray, dtype: type) -> TiledMatrix:
        matrix, halves = TiledMatrix.zeros(pattern, dtype), self._halves(system, potential)
        _fill(*self._arguments(system, pattern), self._core, halves, bool(halves.fields.any()), matrix.values.ravel())
        return matrix

    def _stored(self, system: System) -> np.ndarray:
        return system.once(self, lambda: stored_integrals(system, self._integrals))

    def multipoles(self, system: System, density: TiledMatrix) -> np.ndarray:
        if not self._orbitals.multipoles:
            return np.zeros((len(system.species), 0))
        if can_store(system, density.pattern):
            dense = density.to_dense()
            of_orbitals = (self._stored(system) @ (dense + dense.T)[..., None])[:, 1:, 0] / 2
            return np.add.reduceat(of_orbitals, system.sites.first[:-1]) @ _TRACELESS
        arguments = self._arguments(system, density.pattern)
        sums = np.zeros((len(arguments[-1]) - 1, len(system.species), MULTIPOLES))
        _multipoles(*arguments, density.values.ravel(), sums)
        return sums.sum(axis=0) @ _TRACELESS

    def gradient(
        self, system: System, density: TiledMatrix, energy_density: TiledMatrix, potential: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fourth column is the derivative by the coordination number."""
        arguments = self._arguments(system, density.pattern)
        halves, strain = np.zeros((len(arguments[-1]), len(potential), 4)), np.zeros((len(arguments[-1]) - 1, 8, 3))
        _gradient(
            *arguments,
            self._core,
            self._halves(system, potential),
            density.values.ravel(),
            energy_density.values.ravel(),
            halves,
            strain,
        )
        return joined_halves(halves, strain)

    def completed(self, system: System, gradient: Gradient) -> Gradient:
        direct = Gradient(gradient.positions[:, :3], gradient.strain)
        return direct.plus(self._coordination.gradient(system, gradient.positions[:, 3]))


def _fields(potential: np.ndarray) -> np.ndarray:
    """Return W's coefficients (n, MULTIPOLES), which are zero in a model without multipoles."""
    return potential[:, SHELLS:] @ _TRACELESS[: potential.shape[1] - SHELLS]


@kernel(inline=True)
def _operator(own: np.ndarray, other: np.ndarray, d: np.ndarray, coefficients: np.ndarray) -> None:
    """Write W_i + W_j in the OPERATORS round j, where `own` is round i, and r − R_i = (r − R_j) + d."""
    x, y, z = d[0], d[1], d[2]
    dx = 2 * own[3] * x + own[6] * y + own[8] * z
    dy = 2 * own[4] * y + own[6] * x + own[7] * z
    dz = 2 * own[5] * z + own[7] * y + own[8] * x
    for c in range(MULTIPOLES):
        coefficients[1 + c] = own[c] + other[c]
    coefficients[0] = (own[0] + dx / 2) * x + (own[1] + dy / 2) * y + (own[2] + dz / 2) * z
    coefficients[1] += dx
    coefficients[2] += dy
    coefficients[3] += dz


@kernel(parallel=True)
def _fill(
    common: Grid, rare: Grid, reach: Reach, atoms: RowAtoms, integrals: Integrals, starts: np.ndarray,
    columns: np.ndarray, cuts: np.ndarray, core: Core, halves: _Halves, with_fields: bool, values: np.ndarray,
) -> None:  # fmt: skip
    first, species, stride = atoms.first, atoms.species, integrals.operators
    for part in thread_range(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        order, (lanes, places) = np.empty(len(found), np.uint32), place_buffers(atoms)
        radials, monomials, moments = np.empty((2, MOST_RADIALS)), np.empty(MONOMIALS), np.empty(81 * _ALL)
        block, operator = np.empty((9, 9)), np.zeros(_ALL)
        for i in range(cuts[part], cuts[part + 1]):
            a, height = np.uint64(species[i]), first[i + 1] - first[i]
            count = find(common, rare, reach, i, species[i], found, vectors)
            find_places(atoms, i, starts, columns, lanes, places)
            for near in order[: select_partners(atoms, integrals.squared_cutoffs[a], found, vectors, count, order)]:
                j, r = np.uint32(found[near]), np.sqrt(vectors[near, 3])
                b, width = np.uint64(species[j]), first[j + 1] - first[j]
                span = integrals.spans[a, b]
                wanted, stop = (ALL_RADIALS, ALL_TERMS) if with_fields else (OVERLAP_RADIALS, OVERLAP_TERMS)
                pair_factors(integrals, span, span[wanted], vectors[near], r, radials, monomials, False)
                sum_terms(
                    integrals.terms,
                    span[FIRST_TERM],
                    span[stop],
                    radials,
                    monomials,
                    moments[: height * width * stride],
                )
                if with_fields:
                    _operator(halves.fields[i], halves.fields[j], vectors[near], operator)
                root, on_site = np.sqrt(r / (core.radii[a] + core.radii[b])), vectors[near, 3] <= SELF
                for m in range(height):
                    s = np.uint64(core.shells[a, m])
                    for n in range(width):
                        t, place = np.uint64(core.shells[b, n]), np.uint64((m * width + n) * stride)
                        levels, overlap = halves.levels[i, s] + halves.levels[j, t], moments[place]
                        value = (halves.shifts[i, s] + halves.shifts[j, t]) * overlap
                        if on_site:
                            value += levels * (m == n)
                        else:
                            shape = (1 + core.polynomials[a, s] * root) * (1 + core.polynomials[b, t] * root)
                            value += core.factors[a, b, s, t] * shape * levels * overlap
                        if with_fields:
                            for c in range(_ALL):
                                value += operator[c] * moments[place + np.uint64(c)]
                        block[m, n] = value
                add_block(height, width, atoms.chosen[j], lanes, places[j], block, values)


@kernel(parallel=True)
def _multipoles(
    common: Grid, rare: Grid, reach: Reach, atoms: RowAtoms, integrals: Integrals, starts: np.ndarray,
    columns: np.ndarray, cuts: np.ndarray, density: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Mulliken's way: each pair's electrons go half to either atom, as moments round that atom."""
    first, species = atoms.first, atoms.species
    for part in thread_range(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        order, (lanes, places) = np.empty(len(found), np.uint32), place_buffers(atoms)
        radials, monomials, moments = np.empty((2, MOST_RADIALS)), np.empty(MONOMIALS), np.empty(81 * _ALL)
        blocks, half = np.empty((2, 9, 9)), np.empty(_ALL)
        for i in range(cuts[part], cuts[part + 1]):
            a, height = np.uint64(species[i]), first[i + 1] - first[i]
            count = find(common, rare, reach, i, species[i], found, vectors)
            find_places(atoms, i, starts, columns, lanes, places)
            for near in order[: select_partners(atoms, integrals.squared_cutoffs[a], found, vectors, count, order)]:
                j, d = np.uint32(found[near]), vectors[near]
                span, width = integrals.spans[a, np.uint64(species[j])], first[j + 1] - first[j]
                read_blocks(height, width, atoms.chosen[j], lanes, places[j], density, density, blocks)
                pair_factors(integrals, span, span[ALL_RADIALS], d, np.sqrt(d[3]), radials, monomials, False)
                sum_terms(
                    integrals.terms,
                    span[FIRST_TERM],
                    span[ALL_TERMS],
                    radials,
                    monomials,
                    moments[: height * width * _ALL],
                )
                for c in range(_ALL):
                    half[c] = 0.0
                for m in range(height):
                    for n in range(width):
                        weight, place = blocks[0, m, n] / 2, np.uint64((m * width + n) * _ALL)
                        for c in range(_ALL):
                            half[c] += weight * moments[place + np.uint64(c)]
                for c in range(MULTIPOLES):
                    sums[part, j, c] += half[1 + c]
                    sums[part, i, c] += half[1 + c]
                for c in range(3):
                    following = (c + 1) % 3
                    sums[part, i, c] += d[c] * half[0]
                    sums[part, i, 3 + c] += d[c] * (2 * half[1 + c] + d[c] * half[0])
                    sums[part, i, 6 + c] += (
                        d[c] * (half[1 + following] + d[following] * half[0]) + d[following] * half[1 + c]
                    )


@kernel(parallel=True)
def _gradient(
    common: Grid, rare: Grid, reach: Reach, atoms: RowAtoms, integrals: Integrals, starts: np.ndarray,
    columns: np.ndarray, cuts: np.ndarray, core: Core, halves: _Halves, density: np.ndarray, energy_density: np.ndarray,
    sums: np.ndarray, strain: np.ndarray,
) -> None:  # fmt: skip
    first, species, stride = atoms.first, atoms.species, integrals.operators
    for part in thread_range(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        order, (lanes, places) = np.empty(len(found), np.uint32), place_buffers(atoms)
        radials, monomials, moments = np.empty((2, MOST_RADIALS)), np.empty((2, MONOMIALS)), np.empty((2, 81 * _ALL))
        blocks, operator, means = np.empty((2, 9, 9)), np.zeros(_ALL), np.zeros(4)
        for i in range(cuts[part], cuts[part + 1]):
            a, height = np.uint64(species[i]), first[i + 1] - first[i]
            count = find(common, rare, reach, i, species[i], found, vectors)
            find_places(atoms, i, starts, columns, lanes, places)
            for near in order[: select_partners(atoms, integrals.squared_cutoffs[a], found, vectors, count, order)]:
                j, d = np.uint32(found[near]), vectors[near]
                b, width, r = np.uint64(species[j]), first[j + 1] - first[j], np.sqrt(d[3])
                read_blocks(height, width, atoms.chosen[j], lanes, places[j], density, energy_density, blocks)
                if d[3] <= SELF:
                    for m in range(height):
                        sums[0, i, 3] += blocks[0, m, m] * core.per_neighbour[a, core.shells[a, m]]
                    continue
                span, root = integrals.spans[a, b], np.sqrt(r / (core.radii[a] + core.radii[b]))
                pair_factors(integrals, span, span[ALL_RADIALS], d, r, radials, monomials[0], True)
                if stride > 1:
                    _operator(halves.fields[i], halves.fields[j], d, operator)
                # The pair's energy is Σ weights·integrals. First the integrals change, and then the weights.
                for m in range(height):
                    s = np.uint64(core.shells[a, m])
                    for n in range(width):
                        t, place = np.uint64(core.shells[b, n]), np.uint64((m * width + n) * stride)
                        shape = (1 + core.polynomials[a, s] * root) * (1 + core.polynomials[b, t] * root)
                        factor = core.factors[a, b, s, t] * shape * (halves.levels[i, s] + halves.levels[j, t])
                        for c in range(np.uint64(stride)):
                            moments[0, place + c], moments[1, place + c] = 0.0, blocks[0, m, n] * operator[c]
                        moments[1, place] += (
                            blocks[0, m, n] * (factor + halves.shifts[i, s] + halves.shifts[j, t]) - blocks[1, m, n]
                        )
                along, gx, gy, gz = _weighted_slopes(integrals.terms, span, radials, monomials, moments)
                by_own = by_other = means[0] = means[1] = means[2] = means[3] = 0.0
                for m in range(height):
                    s = np.uint64(core.shells[a, m])
                    for n in range(width):
                        t, place = np.uint64(core.shells[b, n]), np.uint64((m * width + n) * stride)
                        own, other = core.polynomials[a, s] * root, core.polynomials[b, t] * root
                        weight = blocks[0, m, n] * moments[0, place] * core.factors[a, b, s, t] / 2
                        along += (
                            weight * (halves.levels[i, s] + halves.levels[j, t]) * (own + other + 2 * own * other) / r
                        )
                        by_own += weight * (1 + own) * (1 + other) * core.per_neighbour[a, s]
                        by_other += weight * (1 + own) * (1 + other) * core.per_neighbour[b, t]
                        for c in range(4 if stride > 1 else 0):
                            means[c] += blocks[0, m, n] * moments[0, place + np.uint64(c)]
                if stride > 1:  # W_i moves with its atom.
                    w = halves.fields[i]
                    x, y, z = means[1] + means[0] * d[0], means[2] + means[0] * d[1], means[3] + means[0] * d[2]
                    gx += means[0] * w[0] + 2 * w[3] * x + w[6] * y + w[8] * z
                    gy += means[0] * w[1] + 2 * w[4] * y + w[6] * x + w[7] * z
                    gz += means[0] * w[2] + 2 * w[5] * z + w[7] * y + w[8] * x
                along /= r
                add_pair(sums, strain, part, i, j, (gx + along * d[0], gy + along * d[1], gz + along * d[2]), d)
                sums[0, i, 3] += by_own
                sums[1 + part, j, 3] += by_other


@kernel(inline=True)
def _weighted_slopes(
    terms: np.ndarray, span: np.ndarray, radials: np.ndarray, monomials: np.ndarray, moments: np.ndarray
) -> tuple[float, float, float, float]:
    """Add the integrals to moments[0]. Return the derivatives of Σ moments[1]·integrals: by r, and by d at fixed r."""
    for q in range(np.uint64(span[DEGREES])):
        monomials[1, q] = 0.0
    along = gx = gy = gz = 0.0
    for t in range(np.uint64(span[FIRST_TERM]), np.uint64(span[ALL_TERMS])):
        term = terms[t]
        radial = term["factor"] * radials[0, term["radial"]]
        monomial = monomials[0, term["monomial"]]
        weight = moments[1, term["place"]]
        moments[0, term["place"]] += radial * monomial
        monomials[1, term["monomial"]] += weight * radial
        along += weight * term["factor"] * radials[1, term["radial"]] * monomial
    for q in range(np.uint64(1), np.uint64(span[DEGREES])):
        gx += monomials[1, q] * POWERS[q, 0] * monomials[0, LOWER[q, 0]]
        gy += monomials[1, q] * POWERS[q, 1] * monomials[0, LOWER[q, 1]]
        gz += monomials[1, q] * POWERS[q, 2] * monomials[0, LOWER[q, 2]]
    return along, gx, gy, gz
