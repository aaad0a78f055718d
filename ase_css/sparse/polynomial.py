"""The scalar Lanczos recurrence, fixed once and replayed on every batch with no inner products and no basis.

f(A) V ≈ Σ_k c_k P_k(A) V. The P_k are the Lanczos polynomials of a pilot run's spectrum, with a floor of weight
under all of its bands: the pilot alone would give an isolated state almost no weight, and so almost no accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runtime.jit import kernel
from .blocks import combine
from .lanczos import Spectrum
from .matrix import TiledMatrix
from .spmm import recur

_MOST_BANDS = 8
_FLOOR = 0.3  # The share of the measure that is spread over the bands.

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Expansion:
    """p = Σ_{k≤m} c_k P_k, with P_0 = 1 and P_{k+1} = (a_k x + b_k) P_k + d_k P_{k−1}."""

    factors: np.ndarray  # (m, 3): a, b, d
    coefficients: np.ndarray  # (m + 1,)
    error: float  # max |p − f| on the bands
    sensitivity: np.ndarray  # (m,), how much an error of the matrix in step k changes the result

    @property
    def steps(self) -> int:
        return len(self.factors)

    @cached_property
    def with_weights(self) -> np.ndarray:
        """(m, 6): the factors of each step k, and the shares of P_{k−1}, P_k and P_{k+1} that it adds to the sum.

        A step sees three of them, so only every third step, and the last, need touch the sum.
        """
        orders, weights = np.arange(1, self.steps + 1), np.zeros((self.steps, 3))
        adding = np.minimum((orders + 2) // 3 * 3, self.steps) - 1
        weights[adding, orders - adding + 1] = self.coefficients[1:]
        return np.hstack([self.factors, weights])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.coefficients @ _basis(self.factors, points)[0]

    def slope(self, points: np.ndarray) -> np.ndarray:
        return self.coefficients @ _basis(self.factors, points)[1]

    def conserving(self, spectrum: Spectrum, function: Function, slope: float, dtype: np.dtype) -> "Expansion":
        """Return the nearest expansion, in numbers of `dtype`, for which Tr p(A), Tr A p(A) and Tr p′(A) are f's.

        The first two remove the bias from a count and an energy, that of rounding included. Without the third, which
        must equal `slope`, an insulator answers a smooth potential like a weak metal, and large boxes slosh.
        """
        factors, coefficients = (array.astype(dtype).astype(float) for array in (self.factors, self.coefficients))
        values, slopes = _basis(factors, spectrum.levels)
        if not np.abs(slopes).max() < 1e100:  # The expansion is far longer than the quadrature.
            return self
        weights, moments = spectrum.weights, spectrum.weights * spectrum.levels
        rows = np.array([values @ weights, values @ moments, slopes @ weights])
        exact = function(spectrum.levels)
        missing = np.array([exact @ weights, exact @ moments, slope]) - rows @ coefficients
        # Only the small coefficients can take a small change without rounding it away.
        change = np.linalg.lstsq(rows * (np.abs(coefficients) < 0.03), missing, rcond=1e-8)[0]
        if not np.linalg.norm(change) < self.error + 10 * np.finfo(dtype).eps:
            return self
        return replace(self, factors=factors, coefficients=coefficients + change)


def expand(
    function: Function, bands: np.ndarray, tolerance: float, most_steps: int, spectrum: Spectrum | None = None
) -> Expansion:
    """Return the shortest expansion within `tolerance` of `function` on `bands`, or that of `most_steps` steps.

    With a `spectrum`, the error is pushed to where there are few states.
    """
    if len(bands) > _MOST_BANDS:
        # Keep the gaps across which the function jumps, then the widest.
        jumps = np.abs(function(bands[1:, 0]) - function(bands[:-1, 1]))
        kept = np.sort(np.argsort(-(bands[1:, 0] - bands[:-1, 1]) - 10 * jumps)[: _MOST_BANDS - 1])
        bands = np.column_stack([bands[np.r_[0, kept + 1], 0], bands[np.r_[kept, -1], 1]])
    centres, radii = bands.mean(axis=1), np.diff(bands).ravel() / 2
    shares = np.sqrt(radii) / np.sqrt(radii).sum()
    steps = min(48, most_steps)
    while True:
        count = 2 * steps + 16  # Any one band may take nearly all of a polynomial's zeros.
        nodes = (centres[:, None] + radii[:, None] * np.cos(np.pi * (np.arange(count) + 0.5) / count)).ravel()
        weights = np.repeat(shares / count, count)
        if spectrum is not None:
            inside = np.searchsorted(bands.ravel(), spectrum.levels) % 2 == 1
            seen = spectrum.weights[inside] / spectrum.weights[inside].sum()
            nodes, weights = np.r_[nodes, spectrum.levels[inside]], np.r_[_FLOOR * weights, (1 - _FLOOR) * seen]
        alpha, beta, coefficients, error = _project(nodes, weights, function(nodes), tolerance, steps)
        if error <= tolerance or steps == most_steps:
            factors = np.column_stack([np.ones_like(beta), -alpha, np.r_[0, -beta[:-1]]]) / beta[:, None]
            return Expansion(factors, coefficients, error, _sensitivity(factors, coefficients, nodes))
        steps = min(3 * steps, most_steps)


def replay(
    expansion: Expansion, matrix: TiledMatrix, blocks: list[np.ndarray], tiers: np.ndarray, applied: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return p(A) V for V = blocks[0], as blocks[2], and in another block the last two steps' share of its own rows.

    Step k uses `tiers[k]` of the matrix. If `applied`, blocks[1] holds A V already. All three blocks are overwritten.
    """
    current, previous, total = blocks
    own, c, steps = slice(matrix.pattern.rows.count), expansion.coefficients, expansion.with_weights
    combine(c[0], current[own], 0.0, current[own], total[own])
    if applied:
        combine(steps[0, 1], current[own], steps[0, 0], previous[own], previous[own])
        current, previous, steps, tiers = previous, current, steps[1:], tiers[1:]
    recur(matrix, current, previous, total, steps, tiers)
    if len(steps) % 2:
        current, previous = previous, current
    combine(c[-1], current[own], c[-2], previous[own], previous[own])
    return total, previous[own]


@kernel(reorder=True)
def _project(
    nodes: np.ndarray, weights: np.ndarray, target: np.ndarray, tolerance: float, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Run Lanczos on the diagonal matrix `nodes`, and project `target` on each vector until it is matched."""
    alpha, beta, coefficients = np.zeros(steps), np.zeros(steps), np.zeros(steps + 1)
    current, previous, residual = np.ones(len(nodes)), np.zeros(len(nodes)), target.copy()
    k = 0
    while True:
        overlap, mean, error = 0.0, 0.0, 0.0
        for n in range(len(nodes)):
            overlap += weights[n] * residual[n] * current[n]
            mean += weights[n] * nodes[n] * current[n] * current[n]
        coefficients[k] = overlap
        for n in range(len(nodes)):
            residual[n] -= overlap * current[n]
            error = max(error, abs(residual[n]))
        if k == steps or (k >= 2 and error <= tolerance):
            return alpha[:k], beta[:k], coefficients[: k + 1], error
        back, squared = beta[k - 1] if k else 0.0, 0.0
        for n in range(len(nodes)):
            previous[n] = (nodes[n] - mean) * current[n] - back * previous[n]
            squared += weights[n] * previous[n] * previous[n]
        alpha[k], beta[k] = mean, np.sqrt(squared)
        for n in range(len(nodes)):
            previous[n], current[n] = current[n], previous[n] / beta[k]
        k += 1


@kernel()
def _basis(factors: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return P_k and dP_k/dx at `points`, each (m + 1, n)."""
    values, slopes = np.ones((len(factors) + 1, len(points))), np.zeros((len(factors) + 1, len(points)))
    for k in range(len(factors)):
        for n in range(len(points)):
            linear, back = factors[k, 0] * points[n] + factors[k, 1], factors[k, 2]
            values[k + 1, n] = linear * values[k, n] + back * values[k - 1, n]
            slopes[k + 1, n] = factors[k, 0] * values[k, n] + linear * slopes[k, n] + back * slopes[k - 1, n]
    return values, slopes


@kernel()
def _sensitivity(factors: np.ndarray, coefficients: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """An error E in step k adds a_k q(A) E V_k to the result, where q is Clenshaw's tail; return a_k max |q|."""
    steps = len(factors)
    sensitivity, tail, later = np.empty(steps), np.zeros(len(nodes)), np.zeros(len(nodes))
    for k in range(steps, 0, -1):
        a, b, back = factors[min(k, steps - 1), 0], factors[min(k, steps - 1), 1], factors[min(k + 1, steps - 1), 2]
        largest = 0.0
        for n in range(len(nodes)):
            later[n], tail[n] = tail[n], coefficients[k] + (a * nodes[n] + b) * tail[n] + back * later[n]
            largest = max(largest, abs(tail[n]))
        sensitivity[k - 1] = largest * factors[k - 1, 0]
    return sensitivity
