"""The Axilrod-Teller-Muto energy of all triangles of atoms with no side longer than a reach.

E = s9 Σ √(C6 C6 C6) (1 + 3 cos α cos β cos γ) / (r r r)³ / (1 + 6 (R R R / r r r)^(16/3))

Its cost grows with the sixth power of the reach. In a cell, where the accuracy allows, the triangles with a side
beyond a shorter range are therefore replaced by those of a uniform medium.
"""

import numpy as np
from ase.units import Hartree
from numba import prange

from ...geometry.cells import SELF, Grid, gather, neighbor_buffers
from ...geometry.pairs import Gradient, thread_cuts
from ...runtime.jit import kernel
from ..protocol import System

_RANGES = np.arange(12.0, 25.0)  # bohr; below these, a liquid is far from uniform
_UNIFORM_ERROR, _SHARE_OF_LIMIT = 0.15, 0.3  # What a uniform medium misses, at most, in water and in crystals.
_UPWARD = (0.137, 0.443, 0.886)  # A triangle belongs to its lowest corner along this direction, which no lattice has.
_SLOTS_PER_AREA = 16  # In the table of r^(−1/3) over r², whose error one Newton step removes.
_QUADRATURE = 24


class ThreeBody:
    def __init__(self, radii: np.ndarray, s9: float, reach: float, energy_limit: float) -> None:
        """`radii` are R for each pair of species. The error may be a share of `energy_limit` (eV per atom)."""
        self._radii, self._s9, self._reach, self._allowed = radii, s9, reach, _SHARE_OF_LIMIT * energy_limit / Hartree
        squares = np.arange(_SLOTS_PER_AREA * reach**2 + 2) / _SLOTS_PER_AREA
        self._sixth_roots = np.maximum(squares, squares[1]) ** (-1 / 6)

    def evaluate(self, system: System, roots: np.ndarray, slopes: np.ndarray) -> tuple[float, Gradient, np.ndarray]:
        """Return E, its derivatives at fixed C6, and ∂E/∂x_i. C6_ij = roots_i·roots_j, and `slopes` are d roots/dx."""
        sites, ranks, count = system.sites, system.ranks, len(roots)
        strengths = np.linalg.norm(roots, axis=1)  # √C6_ii; √(C6 C6 C6) is nearly their product.
        cutoff, uniform = self._uniform_part(system, strengths)
        cuts = thread_cuts(*ranks.share(count))
        by_atom, totals = np.zeros((len(cuts) - 1, count, 4)), np.zeros((len(cuts) - 1, 8, 3))
        _triangles(
            sites.grid, sites.positions, system.species, self._radii ** (16 / 3), np.ascontiguousarray(roots),
            np.ascontiguousarray(slopes), self._sixth_roots, cutoff, by_atom, totals, cuts,
        )  # fmt: skip
        by_atom, totals = (self._s9 * ranks.sum(each.sum(axis=0)) for each in (by_atom, totals))
        by_variable = by_atom[:, 3] + 3 * uniform / strengths.sum() * np.sum(roots * slopes, axis=1) / strengths
        # The uniform medium's triangles are strained like the others, with none crossing a cutoff: E ∝ 1/V³.
        return (
            float(totals[3, 0]) + uniform,
            Gradient(by_atom[:, :3], totals[:3] - 3 * uniform * np.eye(3)),
            by_variable,
        )

    def _uniform_part(self, system: System, strengths: np.ndarray) -> tuple[float, float]:
        """Return the range of the explicit sum, and the energy of the triangles beyond it."""
        sites = system.sites
        if sites.cell is None or sites.slab:
            return self._reach, 0.0
        shares = np.bincount(system.species, strengths, len(self._radii)) / strengths.sum()
        radius, volume = float(shares @ self._radii @ shares), abs(np.linalg.det(sites.cell))
        scale = self._s9 * strengths.sum() ** 3 / volume**2
        for cutoff in _RANGES[self._reach > _RANGES]:
            energy = scale * _uniform_integral(radius, cutoff, self._reach)
            if _UNIFORM_ERROR * abs(energy) < self._allowed * len(strengths):
                return float(cutoff), float(energy)
        return self._reach, 0.0


def _uniform_integral(radius: float, shortest: float, longest: float) -> float:
    """Return the geometric factor summed over triangles whose longest side is in a range, per atom and density².

    The sides are a ≥ b ≥ c, and the volume element of a corner's two partners is 8π² a b c da db dc.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE)
    (u, v, w), weight = np.ix_(*[(nodes + 1) / 2] * 3), np.einsum("i,j,k", *[weights / 2] * 3)
    a = shortest + (longest - shortest) * u
    b = a * (1 + v) / 2
    c = a - b + (2 * b - a) * w
    product, element = a * b * c, (longest - shortest) * a / 2 * (2 * b - a)
    cosines = (a * a + b * b - c * c) * (a * a - b * b + c * c) * (b * b + c * c - a * a) / (8 * product**2)
    factor = (1 + 3 * cosines) / product**3 / (1 + 6 * (radius**3 / product) ** (16 / 3))
    return float(8 * np.pi**2 * np.sum(weight * element * product * factor))


@kernel(inline=True)
def _side(
    squared: float, i: int, j: int, scaled: float, roots: np.ndarray, slopes: np.ndarray, table: np.ndarray
) -> tuple[float, float, float, float, float]:
    """Return, for one side: 1/r²; √C6/r³; (R/r)^(16/3); and ½ d ln C6 by the variables of its two ends."""
    place = squared * _SLOTS_PER_AREA
    slot = np.uint64(place)
    y = table[slot] + (table[slot + np.uint64(1)] - table[slot]) * (place - slot)
    y *= (7 - squared * (y * y * y) ** 2) * (1 / 6)
    inverse = y * y * y
    c6 = by_first = by_second = 0.0
    for w in range(roots.shape[1]):
        c6 += roots[i, w] * roots[j, w]
        by_first += slopes[i, w] * roots[j, w]
        by_second += roots[i, w] * slopes[j, w]
    square, half = inverse * inverse, 0.5 / c6
    return (
        square,
        np.sqrt(c6) * square * inverse,
        scaled * square * square * inverse * y,
        by_first * half,
        by_second * half,
    )


@kernel(parallel=True)
def _triangles(
    grid: Grid, positions: np.ndarray, species: np.ndarray, scaled: np.ndarray, roots: np.ndarray, slopes: np.ndarray,
    table: np.ndarray, cutoff: float, by_atom: np.ndarray, totals: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    """Add each atom's gradient and ∂E/∂x to `by_atom`, and the strain derivative and the energy to `totals`."""
    for part in prange(len(cuts) - 1):
        found, vectors = neighbor_buffers(grid, cutoff)
        sides, sums, partners = (
            np.empty((len(found), 5)),
            np.empty((len(found), 5)),
            np.empty(len(found) + 1, np.uint32),
        )
        for i in range(cuts[part], cuts[part + 1]):
            count = 0
            for n in range(gather(grid, positions[i], cutoff, found, vectors)):
                height = _UPWARD[0] * vectors[n, 0] + _UPWARD[1] * vectors[n, 1] + _UPWARD[2] * vectors[n, 2]
                if height > 0 and vectors[n, 3] > SELF:
                    j = found[count] = found[n]
                    side = _side(vectors[n, 3], i, j, scaled[species[i], species[j]], roots, slopes, table)
                    for c in range(5):
                        sides[count, c], sums[count, c] = side[c], 0.0
                    for c in range(4):
                        vectors[count, c] = vectors[n, c]
                    count += 1
            for m in range(count):
                _with_one_partner(
                    m, found, vectors, sides, sums, partners, species, scaled, roots, slopes, table, cutoff
                )
            for m in range(count):
                # sums holds the gradient of the partner, ∂E/∂x through the far side, and the energy of its triangles.
                totals[part, 3, 0] += sums[m, 4] / 2
                by_atom[part, i, 3] += sums[m, 4] * sides[m, 3]
                by_atom[part, found[m], 3] += sums[m, 3] + sums[m, 4] * sides[m, 4]
                for c in range(3):
                    by_atom[part, found[m], c] += sums[m, c]
                    by_atom[part, i, c] -= sums[m, c]
                    for d in range(3):
                        totals[part, c, d] += sums[m, c] * vectors[m, d]


@kernel(inline=True)
def _with_one_partner(
    m: int, found: np.ndarray, vectors: np.ndarray, sides: np.ndarray, sums: np.ndarray, partners: np.ndarray,
    species: np.ndarray, scaled: np.ndarray, roots: np.ndarray, slopes: np.ndarray, table: np.ndarray, cutoff: float,
) -> None:  # fmt: skip
    """Add the triangles of the corner, its partner m and each partner before that. a, b and c are squared sides."""
    x, y, z, a, j, close = vectors[m, 0], vectors[m, 1], vectors[m, 2], vectors[m, 3], np.uint32(found[m]), 0
    for n in range(m):
        partners[np.uint64(close)] = n
        close += (vectors[n, 0] - x) ** 2 + (vectors[n, 1] - y) ** 2 + (vectors[n, 2] - z) ** 2 < cutoff * cutoff
    radial = gx = gy = gz = by_own = total = 0.0
    for n in partners[:close]:
        dx, dy, dz, k, b = vectors[n, 0] - x, vectors[n, 1] - y, vectors[n, 2] - z, np.uint32(found[n]), vectors[n, 3]
        c = dx * dx + dy * dy + dz * dz
        radius = scaled[np.uint64(species[j]), np.uint64(species[k])]
        per_c, strength, ratio, by_j, by_k = _side(c, j, k, radius, roots, slopes, table)
        damped = 6 * ratio * sides[m, 2] * sides[n, 2]
        damping = 1 / (1 + damped)
        size, weight = strength * sides[m, 1] * sides[n, 1] * damping, 0.375 * per_c * sides[m, 0] * sides[n, 0]
        p, q, s = b + c - a, a + c - b, a + b - c
        angular = weight * p * q * s
        energy = size * (1 + angular)
        # Twice the derivatives by a, b and c: the part that is alike in their logarithms, and then the angles'.
        alike, bent = energy * (16 / 3 * damped * damping - 3) - 2 * size * angular, 2 * size * weight
        by_a = alike * sides[m, 0] + bent * (p * (q + s) - q * s)
        by_b = alike * sides[n, 0] + bent * (q * (p + s) - p * s)
        by_c = alike * per_c + bent * (s * (p + q) - p * q)
        radial, gx, gy, gz = radial + by_a, gx - by_c * dx, gy - by_c * dy, gz - by_c * dz
        by_own, total = by_own + energy * by_j, total + energy
        sums[n, 0] += by_b * vectors[n, 0] + by_c * dx
        sums[n, 1] += by_b * vectors[n, 1] + by_c * dy
        sums[n, 2] += by_b * vectors[n, 2] + by_c * dz
        sums[n, 3] += energy * by_k
        sums[n, 4] += energy
    sums[m, 0], sums[m, 1], sums[m, 2] = gx + radial * x, gy + radial * y, gz + radial * z
    sums[m, 3], sums[m, 4] = by_own, total
