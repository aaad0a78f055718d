"""The Axilrod-Teller-Muto energy of all triangles of atoms with no side longer than a reach.

E = s9 Σ √(C6 C6 C6) (1 + 3 cos α cos β cos γ) / (r r r)³ / (1 + 6 (R R R / r r r)^(16/3))

Its cost grows with the sixth power of the reach. So in the time steps of a cell at `fast`, each side is faded out
within a shorter range, and a uniform medium stands in for what that takes away. That keeps the level's forces and
stress. It shifts the energy by 5e-5 eV per atom in water, and by ten times that beside a surface, so no other
calculation uses it.
"""

import numpy as np
from numba import prange

from ...geometry.cells import SELF, Grid, gather, neighbor_buffers
from ...geometry.pairs import Gradient, thread_cuts
from ...runtime.jit import kernel
from ..protocol import System

_SHORT_RANGE, _ITS_FORCE_ERROR = 16.0, 1e-3  # bohr; eV/Å rms beside a surface of water, and a fifth of it in bulk
_FADE_FROM = 0.5  # of a range
# A triangle belongs to its lowest corner along this direction. The ratios of its components are transcendental, so no
# two atoms of a lattice are level.
_UPWARD = (float(np.sin(1) * np.cos(2)), float(np.sin(1) * np.sin(2)), float(np.cos(1)))
_TIE = 1e-6  # bohr; a side that equals the reach counts, however it is rounded
_SLOTS_PER_AREA = 16  # In the table of r^(−1/3) over r², whose error one Newton step removes.
_QUADRATURE, _STRETCH = 16, 1e-4  # Points along each side; the step of a central difference.


class ThreeBody:
    def __init__(self, radii: np.ndarray, s9: float, reach: float, force_limit: float) -> None:
        """`radii` are R for each pair of species. `force_limit` is the level's, rms in eV/Å."""
        self._radii, self._s9, self._reach = radii, s9, reach + _TIE
        self._may_shorten = force_limit > _ITS_FORCE_ERROR
        squares = np.arange(_SLOTS_PER_AREA * reach**2 + 2) / _SLOTS_PER_AREA
        self._sixth_roots = np.maximum(squares, squares[1]) ** (-1 / 6)

    def evaluate(self, system: System, roots: np.ndarray, slopes: np.ndarray) -> tuple[float, Gradient, np.ndarray]:
        """Return E, its derivatives at fixed C6, and ∂E/∂x_i. C6_ij = roots_i·roots_j, and `slopes` are d roots/dx."""
        sites, ranks, count = system.sites, system.ranks, len(roots)
        strengths = np.linalg.norm(roots, axis=1)  # √C6_ii; √(C6 C6 C6) is nearly their product.
        cutoff, uniform, straining = self._uniform_part(system, strengths)
        fading = (_FADE_FROM * cutoff) ** 2, 1 / ((1 - _FADE_FROM**2) * cutoff**2) if cutoff < self._reach else 0.0
        cuts = thread_cuts(*ranks.share(count))
        by_atom, totals = np.zeros((len(cuts) - 1, count, 4)), np.zeros((len(cuts) - 1, 8, 3))
        _triangles(
            sites.grid, sites.positions, system.species, self._radii ** (16 / 3), np.ascontiguousarray(roots),
            np.ascontiguousarray(slopes), self._sixth_roots, cutoff, fading, by_atom, totals, cuts,
        )  # fmt: skip
        by_atom, totals = (self._s9 * ranks.sum(each.sum(axis=0)) for each in (by_atom, totals))
        by_variable = by_atom[:, 3] + 3 * uniform / strengths.sum() * np.sum(roots * slopes, axis=1) / strengths
        # Its triangles are strained like the others, with none crossing the reach, as in a sum over atoms.
        return (
            float(totals[3, 0]) + uniform,
            Gradient(by_atom[:, :3], totals[:3] + straining * np.eye(3)),
            by_variable,
        )

    def _uniform_part(self, system: System, strengths: np.ndarray) -> tuple[float, float, float]:
        """Return the range of the explicit sum; the energy of what it leaves out, and its derivative by a strain."""
        sites = system.sites
        if sites.cell is None or sites.slab or not (system.stepping and self._may_shorten):
            return self._reach, 0.0, 0.0
        shares = np.bincount(system.species, strengths, len(self._radii)) / strengths.sum()
        radius, volume = float(shares @ self._radii @ shares), abs(np.linalg.det(sites.cell))
        scale = self._s9 * strengths.sum() ** 3 / volume**2
        energy, straining = scale * _uniform_integrals(radius, _SHORT_RANGE, self._reach)
        return _SHORT_RANGE, float(energy), float(straining)


def _uniform_integrals(radius: float, cutoff: float, reach: float) -> np.ndarray:
    """Return the geometric factor of what fading takes away, per atom and density², and its slope by one strain.

    The sides are a ≥ b ≥ c, and the volume element of a corner's two partners is 8π² a b c da db dc.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE)
    (u, v, w), weight = np.ix_(*[(nodes + 1) / 2] * 3), np.einsum("i,j,k", *[weights / 2] * 3)
    shortest, totals = _FADE_FROM * cutoff, np.zeros(2)
    for low, high in ((shortest, cutoff), (cutoff, reach)):
        a = low + (high - low) * u
        b = a * (1 + v) / 2
        c = a - b + (2 * b - a) * w
        product, element = a * b * c, (high - low) * a / 2 * (2 * b - a)
        cosines = (a * a + b * b - c * c) * (a * a - b * b + c * c) * (b * b + c * c - a * a) / (8 * product**2)
        for k, stretch in enumerate((1 - _STRETCH, 1 + _STRETCH)):
            x, y, z = (
                np.clip(((stretch * side) ** 2 - shortest**2) / (cutoff**2 - shortest**2), 0, 1) for side in (a, b, c)
            )
            kept, volume = (
                ((1 - x) * (1 - y) * (1 - z)) ** 2 * (1 + 2 * x) * (1 + 2 * y) * (1 + 2 * z),
                stretch**3 * product,
            )
            factor = (1 - kept) * (1 + 3 * cosines) / volume**3 / (1 + 6 * (radius**3 / volume) ** (16 / 3))
            totals[k] += 8 * np.pi**2 * np.sum(weight * element * product * factor)
    return np.array([totals.mean(), (totals[1] - totals[0]) / (2 * 3 * _STRETCH)])


@kernel(inline=True)
def _side(
    squared: float,
    i: int,
    j: int,
    scaled: float,
    roots: np.ndarray,
    slopes: np.ndarray,
    table: np.ndarray,
    fading: tuple[float, float],
) -> tuple[float, float, float, float, float, float]:
    """Return, for one side: 1/r²; s √C6/r³; (R/r)^(16/3); ½ d ln C6 by its two ends' variables; and 2 d ln s / d r².

    s fades it out. `fading` is the r² at which that starts, and one over the span of r² that it takes.
    """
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
    x = max(squared - fading[0], 0.0) * fading[1]
    part = (1 - x) * (1 + 2 * x) + 1e-30
    square, half = inverse * inverse, 0.5 / c6
    return (
        square,
        np.sqrt(c6) * square * inverse * part * (1 - x),
        scaled * square * square * inverse * y,
        by_first * half,
        by_second * half,
        -12 * x * fading[1] / part,
    )


@kernel(parallel=True)
def _triangles(
    grid: Grid, positions: np.ndarray, species: np.ndarray, scaled: np.ndarray, roots: np.ndarray, slopes: np.ndarray,
    table: np.ndarray, cutoff: float, fading: tuple[float, float], by_atom: np.ndarray, totals: np.ndarray,
    cuts: np.ndarray,
) -> None:  # fmt: skip
    """Add each atom's gradient and ∂E/∂x to `by_atom`, and the strain derivative and the energy to `totals`."""
    for part in prange(len(cuts) - 1):
        found, vectors = neighbor_buffers(grid, cutoff)
        sides, sums, partners = (
            np.empty((len(found), 6)),
            np.empty((len(found), 6)),
            np.empty(len(found) + 1, np.uint32),
        )
        for i in range(cuts[part], cuts[part + 1]):
            count = 0
            for n in range(gather(grid, positions[i], cutoff, found, vectors)):
                height = _UPWARD[0] * vectors[n, 0] + _UPWARD[1] * vectors[n, 1] + _UPWARD[2] * vectors[n, 2]
                if height > 0 and vectors[n, 3] > SELF:
                    j = found[count] = found[n]
                    side = _side(vectors[n, 3], i, j, scaled[species[i], species[j]], roots, slopes, table, fading)
                    for c in range(6):
                        sides[count, c], sums[count, c] = side[c], 0.0
                    for c in range(4):
                        vectors[count, c] = vectors[n, c]
                    count += 1
            for m in range(count):
                _with_one_partner(
                    m, found, vectors, sides, sums, partners, species, scaled, roots, slopes, table, cutoff, fading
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
    fading: tuple[float, float],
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
        per_c, strength, ratio, by_j, by_k, fade = _side(c, j, k, radius, roots, slopes, table, fading)
        damped = 6 * ratio * sides[m, 2] * sides[n, 2]
        damping = 1 / (1 + damped)
        size, weight = strength * sides[m, 1] * sides[n, 1] * damping, 0.375 * per_c * sides[m, 0] * sides[n, 0]
        p, q, s = b + c - a, a + c - b, a + b - c
        angular = weight * p * q * s
        energy = size * (1 + angular)
        # Twice the derivatives by a, b and c: the part that is alike in their logarithms, and then the angles'.
        alike, bent = energy * (16 / 3 * damped * damping - 3) - 2 * size * angular, 2 * size * weight
        by_a = alike * sides[m, 0] + bent * (p * (q + s) - q * s) + energy * sides[m, 5]
        by_b = alike * sides[n, 0] + bent * (q * (p + s) - p * s) + energy * sides[n, 5]
        by_c = alike * per_c + bent * (s * (p + q) - p * q) + energy * fade
        radial, gx, gy, gz = radial + by_a, gx - by_c * dx, gy - by_c * dy, gz - by_c * dz
        by_own, total = by_own + energy * by_j, total + energy
        sums[n, 0] += by_b * vectors[n, 0] + by_c * dx
        sums[n, 1] += by_b * vectors[n, 1] + by_c * dy
        sums[n, 2] += by_b * vectors[n, 2] + by_c * dz
        sums[n, 3] += energy * by_k
        sums[n, 4] += energy
    sums[m, 0], sums[m, 1], sums[m, 2] = gx + radial * x, gy + radial * y, gz + radial * z
    sums[m, 3], sums[m, 4] = by_own, total
