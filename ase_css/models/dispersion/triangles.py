"""The kernel of three_body.py. Its innermost loop runs over a block of partners with no sum across them, so that it
is vectorised. For that, each triangle is visited once for either partner of its lowest corner."""

import numpy as np
from numba import prange

from ...geometry.cells import SELF, Grid, gather, neighbor_buffers
from ...runtime.jit import kernel

# A triangle belongs to its lowest corner along this direction. The ratios of its components are transcendental, so no
# two atoms of a lattice are level.
_UPWARD = (float(np.sin(1) * np.cos(2)), float(np.sin(1) * np.sin(2)), float(np.cos(1)))
_LANES = 32
# Where each quantity of a block of partners starts. All share one array, so the compiler sees that none overlap.
_X, _Y, _Z, _SQUARE, _PER_SQUARE, _STRENGTH, _RATIO, _FADE = range(0, 8 * _LANES, _LANES)  # of the side to the corner
_C6, _C6_SLOPE, _RADIUS = range(8 * _LANES, 11 * _LANES, _LANES)  # of the far side
_GX, _GY, _GZ, _BY_VARIABLE, _ENERGY, _BLOCK = range(11 * _LANES, 17 * _LANES, _LANES)  # the sums
# t^(1/3) for t = r^(−1/4), from 0.5 to 26 bohr.
_NODES = np.linspace(26**-0.25, 0.5**-0.25, 50)
_CUBE_ROOT = tuple(np.polyfit(_NODES, np.cbrt(_NODES), 3).tolist())


@kernel(inline=True)
def _side(squared: float, c6: float, scaled: float, fading: tuple, number: type) -> tuple:
    """Return, for one side: 1/r²; s √C6/r³; (R/r)^(16/3); and 2 d ln s / d r². `number` is the type to work in.

    s fades it out. `fading` is the r² at which that starts, and one over the span of r² that it takes.
    """
    one, per_square = number(1), number(1) / squared
    inverse = np.sqrt(per_square)
    t = np.sqrt(np.sqrt(inverse))
    y = t * (((number(_CUBE_ROOT[0]) * t + number(_CUBE_ROOT[1])) * t + number(_CUBE_ROOT[2])) * t + number(_CUBE_ROOT[3]))
    for _ in range(2):  # Newton's steps towards r^(−1/3).
        y *= (number(7) - squared * (y * y * y) * (y * y * y)) * number(1 / 6)
    x = min(max(squared - number(fading[0]), number(0)) * number(fading[1]), one)
    part = (one - x) * (one + x + x)
    strength = np.sqrt(c6) * per_square * inverse * part * (one - x)
    fade = number(-12 * fading[1]) * x / (part + number(1e-20))
    return per_square, strength, scaled * per_square * per_square * inverse * y, fade


@kernel(parallel=True)
def sum_triangles(
    grid: Grid, positions: np.ndarray, species: np.ndarray, scaled: np.ndarray, roots: np.ndarray, slopes: np.ndarray,
    cutoff: float, fading: tuple[float, float], by_atom: np.ndarray, totals: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    """Add each atom's gradient and ∂E/∂x to `by_atom`, and the strain derivative and the energy to `totals`."""
    for part in prange(len(cuts) - 1):
        _sum_part(grid, positions, species, scaled, roots, slopes, cutoff, fading, by_atom[part], totals[part], cuts[part], cuts[part + 1])


@kernel()
def _sum_part(
    grid: Grid, positions: np.ndarray, species: np.ndarray, scaled: np.ndarray, roots: np.ndarray, slopes: np.ndarray,
    cutoff: float, fading: tuple[float, float], by_atom: np.ndarray, totals: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    found, vectors = neighbor_buffers(grid, cutoff)
    most, rank, number = len(found) // _LANES + 1, roots.shape[1], roots.dtype.type
    blocks, own_roots = np.empty((most, _BLOCK), roots.dtype), np.empty((most, 2 * rank + len(scaled), _LANES), roots.dtype)
    for i in range(start, stop):
        count = 0
        for n in range(gather(grid, positions[i], cutoff, found, vectors)):
            height = _UPWARD[0] * vectors[n, 0] + _UPWARD[1] * vectors[n, 1] + _UPWARD[2] * vectors[n, 2]
            if height > 0 and vectors[n, 3] > SELF:
                if count % _LANES == 0:  # Spare lanes hold partners of no strength.
                    blocks[count // _LANES], own_roots[count // _LANES] = 0, 0
                j, block, extra = found[n], blocks[count // _LANES, count % _LANES :], own_roots[count // _LANES, :, count % _LANES]
                found[count], c6 = j, 0.0
                for w in range(rank):
                    extra[w], extra[rank + w], c6 = roots[j, w], slopes[j, w], c6 + roots[i, w] * roots[j, w]
                for a in range(len(scaled)):
                    extra[2 * rank + a] = scaled[a, species[j]]
                block[_X], block[_Y], block[_Z], block[_SQUARE] = vectors[n, 0], vectors[n, 1], vectors[n, 2], vectors[n, 3]
                side = _side(vectors[n, 3], c6, scaled[species[i], species[j]], fading, np.float64)
                block[_PER_SQUARE], block[_STRENGTH], block[_RATIO], block[_FADE] = side
                count += 1
        for m in range(count):
            partner, j = blocks[m // _LANES, m % _LANES :], found[m]
            near = partner[_X], partner[_Y], partner[_Z], partner[_SQUARE], partner[_PER_SQUARE], partner[_STRENGTH], partner[_RATIO]
            for k in range((count - 1) // _LANES + 1):
                _far_sides(blocks[k], own_roots[k], roots[j], species[j])
                _add_triangles(blocks[k], near, number(cutoff * cutoff), fading)
        for m in range(count):
            sums, j = blocks[m // _LANES, m % _LANES :], found[m]
            c6 = by_own = by_other = 0.0
            for w in range(rank):
                c6 += roots[i, w] * roots[j, w]
                by_own, by_other = by_own + slopes[i, w] * roots[j, w], by_other + roots[i, w] * slopes[j, w]
            totals[3, 0] += sums[_ENERGY] / 2
            by_atom[i, 3] += sums[_ENERGY] * by_own / (2 * c6)
            by_atom[j, 3] += sums[_BY_VARIABLE] + sums[_ENERGY] * by_other / (2 * c6)
            for c in range(3):
                slope = sums[_GX + c * _LANES]
                by_atom[j, c] += slope
                by_atom[i, c] -= slope
                for d in range(3):
                    totals[c, d] += slope * sums[_X + d * _LANES]


@kernel(inline=True)
def _far_sides(block: np.ndarray, of_block: np.ndarray, roots: np.ndarray, species: int) -> None:
    """Note C6, its slope and the radius between one partner, which has these `roots`, and each of a block."""
    rank = len(roots)
    for n in range(_LANES):
        block[_C6 + n], block[_C6_SLOPE + n], block[_RADIUS + n] = 1e-20, 0, of_block[2 * rank + species, n]
    for w in range(rank):
        root, values, slopes = roots[w], of_block[w], of_block[rank + w]
        for n in range(_LANES):
            block[_C6 + n] += root * values[n]
            block[_C6_SLOPE + n] += root * slopes[n]


@kernel(inline=True)
def _add_triangles(block: np.ndarray, partner: tuple, limit: float, fading: tuple) -> None:
    """Add to a block's sums its triangles with the corner and one `partner`. a, b and c are the squared sides."""
    x, y, z, a, per_a, own_strength, own_ratio = partner
    number = block.dtype.type
    one, two = number(1), number(2)
    for n in range(_LANES):
        dx, dy, dz, b = block[_X + n] - x, block[_Y + n] - y, block[_Z + n] - z, block[_SQUARE + n]
        c = dx * dx + dy * dy + dz * dz
        counts = (c < limit) & (c > number(SELF))
        c = c if counts else limit
        per_c, strength, ratio, fade = _side(c, block[_C6 + n], block[_RADIUS + n], fading, number)
        damped = number(6) * ratio * own_ratio * block[_RATIO + n]
        damping = one / (one + damped)
        size = strength * own_strength * block[_STRENGTH + n] * damping if counts else number(0)
        weight, p, q, s = number(0.375) * per_c * per_a * block[_PER_SQUARE + n], b + c - a, a + c - b, a + b - c
        angular = weight * p * q * s
        energy = size * (one + angular)
        # Twice the derivatives by b and c: the part that is alike in their logarithms, and then the angles'.
        alike, bent = energy * (number(16 / 3) * damped * damping - number(3)) - two * size * angular, two * size * weight
        by_b = alike * block[_PER_SQUARE + n] + bent * (q * (p + s) - p * s) + energy * block[_FADE + n]
        by_c = alike * per_c + bent * (s * (p + q) - p * q) + energy * fade
        block[_GX + n] += by_b * block[_X + n] + by_c * dx
        block[_GY + n] += by_b * block[_Y + n] + by_c * dy
        block[_GZ + n] += by_b * block[_Z + n] + by_c * dz
        block[_BY_VARIABLE + n] += energy * block[_C6_SLOPE + n] / (two * block[_C6 + n])
        block[_ENERGY + n] += energy
