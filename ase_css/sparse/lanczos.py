"""Block Lanczos with scalar coefficients, and what its coefficients prove about the spectrum.

The inner product of two blocks is the Frobenius one, so a step is one SpMM:
β_{k+1} V_{k+1} = A V_k − α_k V_k − β_k V_{k−1}, and V_k = P_k(A) V_0 for orthonormal polynomials P_k.
"""

from copy import copy
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..runtime.jit import kernel
from .blocks import Workspace, combine, dot
from .matrix import TiledMatrix
from .probing import Probes
from .simd import NARROW_BYTES, ROWS_IN_CACHE, product_in_cache
from .spmm import multiply

_UNSEEN = 0.15  # A state has weight near 1 in the probes; where less than this fits, there is none.
_EXHAUSTED = 100  # machine epsilons; a β below this share of the largest coefficient is rounding error.


class Tridiagonal(NamedTuple):
    """The coefficients α_0..α_{m−1} and β_1..β_m of m steps from a block of squared norm `weight`."""

    alpha: np.ndarray
    beta: np.ndarray
    weight: float


def lanczos(matrix: TiledMatrix, start: np.ndarray, spare: np.ndarray, steps: int, threshold: float) -> Tridiagonal:
    """Run up to `steps` steps from the block `start`, which is overwritten. No basis is kept.

    It stops early when the Krylov space is exhausted: β has fallen to the rounding error.
    """
    pattern = matrix.pattern
    own, ranks = slice(pattern.rows.count), pattern.rows.domains
    weight, rounding = ranks.sum(dot(start[own], start[own])), _EXHAUSTED * float(np.finfo(start.dtype).eps)
    if ranks.size == 1 and len(start) <= ROWS_IN_CACHE and start.strides[0] == NARROW_BYTES:
        tiles = pattern.starts, pattern.stops[matrix.tier_at(threshold)], pattern.halo.columns, matrix.values
        found = np.empty((2, steps))
        taken = _lanczos_in_cache(*tiles, start, spare, np.zeros(6, start.dtype), weight, rounding, found)
        return Tridiagonal(found[0, :taken], found[1, :taken], weight)
    current, previous, norm, previous_norm = start, spare, np.sqrt(weight), 1.0
    alpha, beta, scale = [], [0.0], 0.0
    # The blocks stay unnormalised; their norms go into the factors, which saves a pass.
    for _ in range(steps):
        multiply(matrix, current, previous, (1 / norm, 0.0, -beta[-1] / previous_norm), threshold)
        alpha.append(ranks.sum(dot(current[own], previous[own])) / norm)
        beta.append(np.sqrt(ranks.sum(combine(-alpha[-1] / norm, current[own], 1.0, previous[own], previous[own]))))
        current, previous, norm, previous_norm = previous, current, beta[-1], norm
        scale = max(scale, abs(alpha[-1]), beta[-1])
        if beta[-1] <= rounding * scale:
            break
    return Tridiagonal(np.array(alpha), np.array(beta[1:]), weight)


@kernel(reorder=True)
def _lanczos_in_cache(
    starts: np.ndarray, stops: np.ndarray, columns: np.ndarray, values: np.ndarray, first: np.ndarray,
    second: np.ndarray, factors: np.ndarray, weight: float, rounding: float, found: np.ndarray,
) -> int:  # fmt: skip
    """Fill `found` (2, steps) with α and β on one thread, and return the steps taken.

    In a small system, calls from Python and waiting for other threads would take longer than the arithmetic.
    """
    norm, previous_norm, scale = np.sqrt(weight), 1.0, 0.0
    for k in range(found.shape[1]):
        current, other = (second, first) if k % 2 else (first, second)
        factors[0], factors[2] = 1 / norm, -norm / previous_norm
        for t in range(len(stops)):
            product_in_cache(t, starts[t], stops[t], 0, 0, columns, values, current, other, other, factors, min(k, 1))
        xs, ys, overlap, squares = current.reshape(-1), other.reshape(-1), 0.0, 0.0
        for n in range(len(xs)):
            overlap += xs[n] * ys[n]
        share = xs.dtype.type(overlap / norm**2)
        for n in range(len(xs)):
            ys[n] -= share * xs[n]
            squares += ys[n] * ys[n]
        found[0, k], found[1, k] = overlap / norm, np.sqrt(squares)
        norm, previous_norm, scale = found[1, k], norm, max(scale, max(abs(found[0, k]), found[1, k]))
        if norm <= rounding * scale:
            return k + 1
    return found.shape[1]


class Spectrum:
    """The eigenvalue distribution seen by Lanczos runs whose probes together cover every row once.

    `levels` and `weights` are its Gauss quadrature: Tr f(A) ≈ Σ weights·f(levels).
    `bands` (n, 2) are intervals outside which A has no eigenvalue, each widened by `margin`.
    """

    def __init__(self, runs: list[Tridiagonal], margin: float) -> None:
        self.runs = runs
        levels, weights = [], []
        for run in runs:
            values, vectors = eigh_tridiagonal(run.alpha, run.beta[:-1], check_finite=False)
            levels.append(values)
            weights.append(run.weight * vectors[0] ** 2)
        order = np.argsort(np.concatenate(levels))
        self.levels, self.weights = np.concatenate(levels)[order], np.concatenate(weights)[order]
        self.bands = self.own_bands = self._bands(margin)

    def count_below(self, energies: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.weights)])[np.searchsorted(self.levels, energies)]

    def confined(self, bands: np.ndarray) -> "Spectrum":
        """Return a copy with other `bands`, and without the levels outside them. It keeps its `own_bands`."""
        inside, other = np.searchsorted(bands.ravel(), self.levels) % 2 == 1, copy(self)
        other.levels, other.weights, other.bands = self.levels[inside], self.weights[inside], bands
        return other

    def _bands(self, margin: float) -> np.ndarray:
        """A state at x has a weight of at most 1 / Σ_k P_k(x)², the Christoffel function; find where one fits."""
        steps = max(len(run.alpha) for run in self.runs)
        low, high = self.levels[0], self.levels[-1]
        pad = 0.25 * (high - low) + margin
        grid, spacing = np.linspace(low - pad, high + pad, 600 + 6 * steps, retstep=True)
        room = sum(run.weight * _christoffel(run.alpha, run.beta, grid) for run in self.runs)
        reach = margin + min(spacing, 0.002 * (high - low))
        # An isolated state makes a spike narrower than the grid, but its weight is on the Ritz values there.
        nearby = self.count_below(self.levels + reach) - self.count_below(self.levels - reach)
        occupied = np.sort(np.concatenate([grid[room > _UNSEEN], self.levels[nearby > _UNSEEN]]))
        breaks = np.flatnonzero(np.diff(occupied) > 2 * reach + spacing)
        return np.column_stack([occupied[np.r_[0, breaks + 1]] - reach, occupied[np.r_[breaks, -1]] + reach])

    def edges(self, energy: float) -> tuple[float, float]:
        """Return the nearest Ritz values below and above `energy` that carry a state's weight: the band edges."""
        below, above = self.levels < energy, self.levels >= energy
        lower = self.levels[below][::-1][np.cumsum(self.weights[below][::-1]) > _UNSEEN]
        upper = self.levels[above][np.cumsum(self.weights[above]) > _UNSEEN]
        return float(lower[0]) if len(lower) else np.nan, float(upper[0]) if len(upper) else np.nan


def look_at_spectrum(
    matrix: TiledMatrix,
    probes: Probes,
    workspace: Workspace,
    steps: int,
    threshold: float,
    thorough: bool,
    hidden: np.ndarray | None = None,
) -> Spectrum:
    """Return the spectrum after `steps` steps with the tiles above `threshold`.

    A quick look deals all rows into one narrow block. It counts states to within a few, and misses a state only
    if its rows cancel there. A `thorough` one runs every batch of the colouring, and has neither fault.
    States count with their weight outside the `hidden` rows.
    """
    runs = []
    for batch in probes.own_batches() if thorough else [None]:
        start, spare = workspace.blocks(2, batch.width if batch else probes.narrow, matrix)
        probes.fill(batch, start)
        start[probes.rows.own(hidden)] = 0
        runs.append(lanczos(matrix, start, spare, steps, threshold))
    if thorough:
        runs = [run._replace(weight=probes.copies * run.weight) for run in chain(*probes.rows.groups.gather(runs))]
    return Spectrum(runs, 3 * max(threshold, matrix.threshold))


@kernel()
def _christoffel(alpha: np.ndarray, beta: np.ndarray, points: np.ndarray) -> np.ndarray:
    current, previous, total = np.ones(len(points)), np.zeros(len(points)), np.ones(len(points))
    for k in range(len(alpha)):
        back, scale = beta[k - 1] if k else 0.0, 1 / max(beta[k], 1e-7)
        for n in range(len(points)):
            value = ((points[n] - alpha[k]) * current[n] - back * previous[n]) * scale
            previous[n], current[n] = current[n], min(max(value, -1e100), 1e100)
            total[n] += current[n] * current[n]
    for n in range(len(points)):
        total[n] = 1 / total[n]
    return total
