"""Overlap and multipole integrals of Gaussian shells, as sums of tabulated radial functions times monomials.

Take Gaussians of exponents α at A and β at B, d = B − A, and p = α + β. Their product is a Gaussian round P, with
P − A = (β/p) d, P − B = −(α/p) d and variance 1/2p on each axis. So for polynomials u and v,

    ∫ u(r − A) v(r − B) e^(−α…) e^(−β…) = (π/p)^(3/2) e^(−αβ d²/p) ⟨u(P − A + ξ) v(P − B + ξ)⟩

and the mean over ξ is a sum of **terms** c·(β/p)^i (−α/p)^j (1/2p)^k · x^a y^b z^c in the components of d. Summed over
a shell's Gaussians, each (i, j, k) is one radial function. v is a harmonic times one of the OPERATORS round B.
"""

from collections import defaultdict
from functools import cache, lru_cache
from itertools import product
from math import comb, prod
from typing import NamedTuple

import numpy as np

from ...runtime.jit import kernel
from ...sparse.matrix import offsets
from .basis import Contraction, GaussianBasis

Powers = tuple[int, int, int]

OPERATORS: tuple[Powers, ...] = (
    (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (0, 1, 1), (1, 0, 1),
)  # fmt: skip
_ROOT3 = 3**0.5
HARMONICS: tuple[list[dict[Powers, float]], ...] = (
    [{(0, 0, 0): 1.0}],
    [{(1, 0, 0): 1.0}, {(0, 1, 0): 1.0}, {(0, 0, 1): 1.0}],
    [
        {(1, 1, 0): _ROOT3},
        {(0, 1, 1): _ROOT3},
        {(1, 0, 1): _ROOT3},
        {(2, 0, 0): _ROOT3 / 2, (0, 2, 0): -_ROOT3 / 2},
        {(0, 0, 2): 1.0, (2, 0, 0): -0.5, (0, 2, 0): -0.5},
    ],
)
_HIGHEST = 6  # Two d shells and a quadrupole.
_MONOMIALS = sorted((each for each in product(range(_HIGHEST + 1), repeat=3) if sum(each) <= _HIGHEST), key=sum)
MONOMIALS = len(_MONOMIALS)
MOST_RADIALS = 256  # of a pair of elements; a term numbers them in one byte
POWERS = np.array(_MONOMIALS, float)
LOWER = np.array(
    [
        [_MONOMIALS.index(tuple(max(n - (c == axis), 0) for c, n in enumerate(each))) for axis in range(3)]
        for each in _MONOMIALS
    ],
    np.uint8,
)
"""For each monomial and axis, the one whose power on that axis is one less."""
_AXIS = POWERS.argmax(axis=1).astype(np.uint8)

_STEP = 0.02  # bohr; cubic pieces then give slopes to 1e-7
_VANISHED = 50  # An exponent; a Gaussian beyond it is taken as zero, which spares most of the work.
_KEPT_PAIRS, _KEPT_SETS = 400, 6  # A pair of elements takes about a megabyte.
_SEARCH = np.arange(2.0, 45.0, 0.1)  # bohr

TERM = np.dtype([("place", np.uint16), ("radial", np.uint8), ("monomial", np.uint8), ("factor", float)], align=True)


class Integrals(NamedTuple):
    """For each pair of species, `spans[a, b]` holds the entries below, by the names in capitals."""

    terms: np.ndarray  # Of TERM. Its place is (m·width + n)·operators + operator. The overlap's come first.
    pieces: np.ndarray  # (rows, 4): for each step, a row for each radial function. The overlap's come first.
    spans: np.ndarray
    operators: int
    squared_cutoffs: np.ndarray


FIRST_TERM, OVERLAP_TERMS, ALL_TERMS, FIRST_ROW, OVERLAP_RADIALS, ALL_RADIALS, DEGREES = range(7)


@cache
def _along_axis(left: int, right: int) -> list[tuple[int, int, int, int]]:
    """Return ⟨(a + ξ)^left (b + ξ)^right⟩ as (power of a, power of b, power of the variance, factor)."""
    noise = [(m, n) for m in range(left + 1) for n in range(right + 1) if (m + n) % 2 == 0]
    return [
        (left - m, right - n, (m + n) // 2, comb(left, m) * comb(right, n) * prod(range(m + n - 1, 0, -2)))
        for m, n in noise
    ]


@cache
def _shell_terms(left: int, right: int, operator: int) -> list[tuple]:
    """Return the terms between two shells as (m, n, (i, j, k), monomial, factor)."""
    sums: dict[tuple, float] = defaultdict(float)
    for (m, first), (n, second) in product(enumerate(HARMONICS[left]), enumerate(HARMONICS[right])):
        for (own, a), (other, b) in product(first.items(), second.items()):
            axes = [_along_axis(own[c], other[c] + OPERATORS[operator][c]) for c in range(3)]
            for choice in product(*axes):
                *radial, factors = zip(*choice, strict=True)
                monomial = _MONOMIALS.index(tuple(i + j for i, j, _, _ in choice))
                sums[m, n, tuple(map(sum, radial)), monomial] += a * b * prod(factors)
    return [(*key, factor) for key, factor in sums.items() if abs(factor) > 1e-12]


def _radials(
    first: Contraction, second: Contraction, powers: list[Powers], r: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the radial functions of two shells and their slopes, each (distances, functions)."""
    alpha, beta = (grid.ravel()[:, None] for grid in np.meshgrid(first.exponents, second.exponents, indexing="ij"))
    p, (i, j, k) = alpha + beta, np.transpose(powers)
    sizes = np.outer(first.coefficients, second.coefficients).ravel()[:, None] * (np.pi / p) ** 1.5
    sizes, decay = sizes * (beta / p) ** i * (-alpha / p) ** j / (2 * p) ** k, alpha * beta / p
    exponents = np.outer(r * r, -decay)
    gaussians = np.exp(exponents, out=np.zeros_like(exponents), where=exponents > -_VANISHED)
    return gaussians @ sizes, -2 * r[:, None] * (gaussians @ (sizes * decay))


@lru_cache(_KEPT_PAIRS)
def _cutoff(model: str, pair: tuple[str, ...], tolerance: float) -> float:
    """Return the distance beyond which every σ overlap is below the tolerance."""
    sizes = [
        np.abs(_radials(a, b, [(a.momentum, b.momentum, 0)], _SEARCH)[0][:, 0]) * _SEARCH ** (a.momentum + b.momentum)
        for a, b in product(*GaussianBasis(model, pair).contractions)
    ]
    return float(_SEARCH[np.max(sizes, axis=0) > tolerance].max(initial=_SEARCH[0])) + 0.1


@cache
def _pair_terms(left: tuple[int, ...], right: tuple[int, ...], operators: int) -> tuple[np.ndarray, list, np.ndarray]:
    """Return, for two atoms with shells of these momenta, their terms, their radial functions and their span."""
    tops, sides = (np.cumsum([0] + [2 * momentum + 1 for momentum in atom]).tolist() for atom in (left, right))
    radials: dict[tuple[int, int, Powers], int] = {}
    terms, span = [], np.zeros(DEGREES + 1, np.int64)
    for operator in range(operators):
        for (s, first), (t, second) in product(enumerate(left), enumerate(right)):
            for m, n, powers, monomial, factor in _shell_terms(first, second, operator):
                place = ((tops[s] + m) * sides[-1] + sides[t] + n) * operators + operator
                terms.append((place, radials.setdefault((s, t, powers), len(radials)), monomial, factor))
        if operator == 0:
            span[OVERLAP_TERMS], span[OVERLAP_RADIALS] = len(terms), len(radials)
    span[ALL_TERMS], span[ALL_RADIALS], span[DEGREES] = len(terms), len(radials), 1 + max(term[2] for term in terms)
    return np.array(terms, TERM), list(radials), span


@lru_cache(_KEPT_PAIRS)
def _pair_tables(model: str, pair: tuple[str, str], operators: int, tolerance: float) -> Integrals:
    """Return the integrals of one pair of elements. They outlive the calculator, since screening makes thousands."""
    left, right = GaussianBasis(model, pair).contractions
    terms, radials, span = _pair_terms(*(tuple(shell.momentum for shell in atom) for atom in (left, right)), operators)
    cutoff = _cutoff(model, tuple(sorted(pair)), tolerance)
    r = _STEP * np.arange(int(cutoff / _STEP) + 3)
    values, slopes = np.empty((2, len(r), len(radials)))
    for shells in product(range(len(left)), range(len(right))):
        own = [k for k, radial in enumerate(radials) if radial[:2] == shells]
        values[:, own], slopes[:, own] = _radials(left[shells[0]], right[shells[1]], [radials[k][2] for k in own], r)
    rise, start, end = np.diff(values, axis=0), _STEP * slopes[:-1], _STEP * slopes[1:]
    pieces = np.stack([values[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise], -1).reshape(-1, 4)
    return Integrals(terms, pieces, span, operators, np.array(cutoff**2))


@lru_cache(_KEPT_SETS)
def build_integrals(model: str, elements: tuple[str, ...], operators: int, tolerance: float) -> Integrals:
    """`operators` is 1 for the overlap alone, or all of OPERATORS."""
    pairs = [_pair_tables(model, pair, operators, tolerance) for pair in product(elements, elements)]
    spans, shape = np.array([pair.spans for pair in pairs]), (len(elements), len(elements))
    spans[:, [FIRST_TERM, OVERLAP_TERMS, ALL_TERMS]] += offsets(np.array([len(pair.terms) for pair in pairs]))[
        :-1, None
    ]
    spans[:, FIRST_ROW] = offsets(np.array([len(pair.pieces) for pair in pairs]))[:-1]
    return Integrals(
        np.concatenate([pair.terms for pair in pairs], dtype=TERM), np.concatenate([pair.pieces for pair in pairs]),
        spans.reshape(*shape, -1), operators, np.reshape([pair.squared_cutoffs for pair in pairs], shape),
    )  # fmt: skip


@kernel(inline=True)
def pair_factors(
    integrals: Integrals, span: np.ndarray, count: int, bond: np.ndarray, r: float, radials: np.ndarray,
    monomials: np.ndarray, with_slopes: bool,
) -> None:  # fmt: skip
    """Fill radials[0] with the first `count` radial functions, radials[1] with their slopes, and the monomials."""
    step = int(r * (1 / _STEP))
    u, row = r * (1 / _STEP) - step, np.uint64(span[FIRST_ROW] + step * span[ALL_RADIALS])
    for k in range(np.uint64(count)):
        piece = integrals.pieces[row + k]
        radials[0, k] = ((piece[3] * u + piece[2]) * u + piece[1]) * u + piece[0]
        if with_slopes:
            radials[1, k] = ((3 * piece[3] * u + 2 * piece[2]) * u + piece[1]) * (1 / _STEP)
    monomials[0] = 1.0
    for q in range(np.uint64(1), np.uint64(span[DEGREES])):
        monomials[q] = monomials[LOWER[q, _AXIS[q]]] * bond[_AXIS[q]]


@kernel(inline=True)
def sum_terms(
    terms: np.ndarray, start: int, stop: int, radials: np.ndarray, monomials: np.ndarray, values: np.ndarray
) -> None:
    """Fill `values` with the integrals that these terms add up to."""
    for k in range(len(values)):
        values[k] = 0.0
    for t in range(np.uint64(start), np.uint64(stop)):
        term = terms[t]
        values[term["place"]] += term["factor"] * radials[0, term["radial"]] * monomials[term["monomial"]]
