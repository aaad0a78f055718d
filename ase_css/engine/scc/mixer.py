"""Anderson mixing, preconditioned by the response."""

from typing import NamedTuple

import numpy as np

from ..problem import Iterate
from .response import Response

_REFINED = 0.3  # e; beside a diagonalisation, a shorter step is worth refining
_MEMORY = 50  # iterations; a small metal with multipoles needs so many
_RIDGE = 1e-6  # Keeps nearly parallel steps from amplifying the solver's noise.
_RESTRAINT = 0.01  # Of the residual's square, for each weight's: far off, large weights must earn their place.
_CURVATURE = 0.1  # per e; a difference of residuals over a step δ is linear to this times δ²
_STUCK = 0.05  # If a step changes the moments by a smaller share of the residual, the older points mislead.
_LONGEST_STEP = 1.0  # e; no model is trusted further


class _Point(NamedTuple):
    given: np.ndarray
    potential: np.ndarray
    found: np.ndarray
    noise: float  # The norm of the solver's error in `found`.


class AndersonMixer:
    """Combines the points so far to the least residual. What the response got wrong there corrects its next answer."""

    def __init__(self) -> None:
        self._points: list[_Point] = []

    def propose(self, last: Iterate, noise: float, response: Response) -> np.ndarray:
        if self._points:
            before = self._points[-1]
            response.calibrate(before.potential, before.found)
            moves = np.linalg.norm(last.given - before.given) + np.linalg.norm(last.found - before.found)
            if moves < _STUCK * np.linalg.norm(last.found - last.given):
                del self._points[: len(self._points) // 2]
        self._points = [*self._points[1 - _MEMORY :], _Point(last.given, last.potential, last.found, noise)]
        weights = self._weights()
        given = _mean(weights, [point.given for point in self._points])
        potential = _mean(weights, [point.potential for point in self._points])
        modelled = response.mean_moments(list(zip(weights, (point.potential for point in self._points), strict=True)))
        offset = _mean(weights, [point.found for point in self._points]) - modelled
        proposal = response.consistent(given, potential, offset)
        if last.density.frontier and np.abs(proposal - last.given).max() < _REFINED:
            proposal = response.refined(proposal, offset)
        step = proposal - last.given
        return last.given + step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)

    def _weights(self) -> np.ndarray:
        """Return weights that add up to 1. A point counts for less if it is far away, or noisy."""
        *earlier, last = self._points
        residual = (last.found - last.given).ravel()
        changes = np.reshape([(point.found - point.given).ravel() - residual for point in earlier], (-1, len(residual)))
        doubts = []
        for point in earlier:
            step = point.given - last.given
            bend = _CURVATURE * np.linalg.norm(step) * np.abs(step).max()
            doubts.append(np.hypot(bend, max(point.noise - last.noise, 0)))
        gram = changes @ changes.T
        restraint = _RESTRAINT * (residual @ residual) * min(np.abs(residual).max(), 1) ** 2
        penalties = _RIDGE * np.diag(gram) + np.square(doubts) + restraint + 1e-300
        weights = np.linalg.solve(gram + np.diag(penalties), -changes @ residual)
        return np.r_[weights, 1 - weights.sum()]


def _mean(weights: np.ndarray, arrays: list[np.ndarray]) -> np.ndarray:
    terms = (weight * array for weight, array in zip(weights, arrays, strict=True))
    return sum(terms, np.zeros_like(arrays[0]))
