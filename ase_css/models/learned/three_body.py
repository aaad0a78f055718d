"""The three-body part: ε_i = Σ_jk w_j w_k Σ c R(r_ij) R′(r_ik) (cos θ_jik)^l, in a time linear in the neighbours.

A power of cos θ is a sum of products of monomials m_α of the two directions. So with A_pα = Σ_j w_j R_p(r_ij) m_α(u_j)
for each channel p, ε = ½ Σ A_pα B_pα, where B_pα = Σ_q C_pqα A_qα.
"""

from itertools import product
from math import factorial, prod
from typing import NamedTuple

import numpy as np
from numba import prange

from ...geometry.cells import SELF, Grid
from ...geometry.pairs import spline_at
from ...geometry.search import Reach, find, search_buffers
from ...parameters.correction import DEGREES
from ...runtime.jit import kernel

_POWERS = sorted((each for each in product(range(DEGREES), repeat=3) if sum(each) < DEGREES), key=sum)
_COUNT, WIDTH = len(_POWERS), 40  # The monomials, and room for them in whole vectors.
_LOWER = np.array(
    [
        [_POWERS.index(tuple(max(n - (c == axis), 0) for c, n in enumerate(each))) for axis in range(3)]
        for each in _POWERS
    ]
)
_EXPONENTS = np.array(_POWERS, float)
_AXIS = _EXPONENTS.argmax(axis=1)


def by_monomial(coefficients: np.ndarray) -> np.ndarray:
    """Return C (…, WIDTH) from the coefficients (…, DEGREES) of the Legendre polynomials."""
    factors = np.zeros((DEGREES, WIDTH))
    for degree, row in enumerate(factors):
        of_powers = np.polynomial.legendre.leg2poly(np.eye(DEGREES)[degree])
        for k, powers in enumerate(each for each in _POWERS if sum(each) <= degree):
            row[k] = of_powers[sum(powers)] * factorial(sum(powers)) / prod(map(factorial, powers))
    return 2 * coefficients @ factors


class Tables(NamedTuple):
    pieces: np.ndarray  # (functions, species, species, steps, 4), as in a `PairTable`
    coefficients: np.ndarray  # (species, channels, channels, WIDTH)
    too_close: np.ndarray  # (species, species), squared distances


@kernel(parallel=True)
def evaluate(
    common: Grid, rare: Grid, reach: Reach, species: np.ndarray, weights: np.ndarray, tables: Tables, cuts: np.ndarray,
    by_atom: np.ndarray, strain: np.ndarray, seen: np.ndarray,
) -> None:  # fmt: skip
    """Add each thread's gradient and ∂E/∂w to `by_atom`, and its strain derivative and energy to `strain`.

    `seen` (n, 2) gets each atom's smooth count of neighbours, and 1 if one of them is too close.
    """
    functions, channels = len(tables.pieces), tables.coefficients.shape[1]
    for part in prange(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        radials, monomials = np.empty((len(found), 2, functions)), np.zeros((len(found), WIDTH))
        sums, present = np.empty((2 * channels + 2, WIDTH)), np.empty(channels, np.bool_)
        for i in range(cuts[part], cuts[part + 1]):
            if weights[i] > 0:
                count = find(common, rare, reach, i, species[i], found, vectors)
                work = found, vectors, radials, monomials, sums, present
                count = _density(i, count, species, weights, tables, work, seen)
                _forces(i, count, species, weights, tables, work, by_atom[part], strain[part])


@kernel(allocates=False)
def _density(
    i: int, count: int, species: np.ndarray, weights: np.ndarray, tables: Tables, work: tuple, seen: np.ndarray
) -> int:
    """Put A into the first rows of the sums. Keep the neighbours that count, as directions and distances."""
    (found, vectors, radials, monomials, sums, present), a, kept = work, species[i], 0
    functions = len(tables.pieces)
    sums[:], present[:] = 0.0, False
    for n in range(count):
        j, squared = np.uint32(found[n]), vectors[n, 3]
        if squared <= SELF or weights[j] == 0:
            continue
        b, r, own = species[j], np.sqrt(squared), monomials[kept]
        found[kept], vectors[kept, 3], own[0] = j, r, 1.0
        for c in range(3):
            vectors[kept, c] = vectors[n, c] / r
        for k in range(1, _COUNT):
            own[k] = own[_LOWER[k, _AXIS[k]]] * vectors[kept, _AXIS[k]]
        for f in range(functions):
            radials[kept, 0, f], radials[kept, 1, f] = spline_at(tables.pieces[f, a, b], r)
            size, row, present[b * functions + f] = weights[j] * radials[kept, 0, f], sums[b * functions + f], True
            for k in range(len(own)):  # A constant length would be unrolled, and then not vectorised.
                row[k] += size * own[k]
        seen[i, 0] += weights[j] * radials[kept, 0, 0]
        seen[i, 1] = max(seen[i, 1], squared < tables.too_close[a, b])
        kept += 1
    return kept


@kernel(allocates=False)
def _forces(
    i: int,
    count: int,
    species: np.ndarray,
    weights: np.ndarray,
    tables: Tables,
    work: tuple,
    by_atom: np.ndarray,
    strain: np.ndarray,
) -> None:
    found, vectors, radials, monomials, sums, present = work
    functions, channels, energy = len(tables.pieces), len(present), 0.0
    values, slopes = sums[2 * channels], sums[2 * channels + 1]
    for p in range(channels):
        answer = sums[channels + p]
        for q in range(channels if present[p] else 0):
            coefficients, density = tables.coefficients[species[i], p, q], sums[q]
            for k in range(len(answer) if present[q] else 0):
                answer[k] += coefficients[k] * density[k]
    for n in range(count):
        j, own, r = np.uint32(found[n]), monomials[n], vectors[n, 3]
        for k in range(len(own)):
            values[k] = slopes[k] = 0.0
        for f in range(functions):
            answer, value, slope = sums[channels + species[j] * functions + f], radials[n, 0, f], radials[n, 1, f]
            for k in range(len(own)):
                values[k] += value * answer[k]
            for k in range(len(own)):
                slopes[k] += slope * answer[k]
        share = along = gx = gy = gz = 0.0
        for k in range(_COUNT):
            share, along = share + values[k] * own[k], along + slopes[k] * own[k]
            gx += values[k] * (_EXPONENTS[k, 0] * own[_LOWER[k, 0]])
            gy += values[k] * (_EXPONENTS[k, 1] * own[_LOWER[k, 1]])
            gz += values[k] * (_EXPONENTS[k, 2] * own[_LOWER[k, 2]])
        # Only the part of the monomials' gradient across the bond turns its direction.
        along -= (gx * vectors[n, 0] + gy * vectors[n, 1] + gz * vectors[n, 2]) / r
        energy += weights[j] * share / 2
        by_atom[j, 3] += weights[i] * share
        for c, turn in enumerate((gx, gy, gz)):
            slope = weights[i] * weights[j] * (along * vectors[n, c] + turn / r)
            by_atom[j, c] += slope
            by_atom[i, c] -= slope
            for d in range(3):
                strain[c, d] += slope * r * vectors[n, d]
    by_atom[i, 3] += energy
    strain[3, 0] += weights[i] * energy
