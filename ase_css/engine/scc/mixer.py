"""Anderson mixing, preconditioned by the response."""

from typing import NamedTuple

import numpy as np

from ..problem import Iterate
from .response import Response

_REFINED = 0.3  # e; a shorter step is corrected for the terms beyond γ, which costs little beside diagonalising.
_MEMORY = 50  # The iterations that are kept. A small metal with multipoles needs this many.
_RIDGE = 1e-6  # A relative ridge, which keeps nearly parallel steps from amplifying the solver's noise.
_RESTRAINT = 0.01  # Far from the solution, a weight w is penalised by this times w² times the squared residual.
_CURVATURE = 0.1  # per e; over a step δ, the residual departs from a straight line by about this times δ².
_STUCK = 0.05  # If a step changes the moments by a smaller share of the residual, the older points are dropped.
_LONGEST_STEP = 1.0  # e; no moment changes by more in one iteration.


class _Point(NamedTuple):
    q_in: np.ndarray
    potential: np.ndarray
    q_out: np.ndarray
    noise: float  # The norm of the solver's error in `q_out`.


class AndersonMixer:
    """Combines the points so far to the least residual. What the response got wrong there corrects its next answer."""

    def __init__(self) -> None:
        self._points: list[_Point] = []

    def propose(self, last: Iterate, noise: float, response: Response) -> np.ndarray:
        """Return the next input moments. `noise` is the norm of the solver's error in the `last` output."""
        if self._points:
            before = self._points[-1]
            response.calibrate(before.potential, before.q_out)
            moves = np.linalg.norm(last.q_in - before.q_in) + np.linalg.norm(last.q_out - before.q_out)
            if moves < _STUCK * np.linalg.norm(last.q_out - last.q_in):
                del self._points[: len(self._points) // 2]
        self._points = [*self._points[1 - _MEMORY :], _Point(last.q_in, last.potential, last.q_out, noise)]
        weights = self._weights()
        q_in = _mean(weights, [point.q_in for point in self._points])
        potential = _mean(weights, potentials := [point.potential for point in self._points])
        modelled = response.mean_moments(zip(weights, potentials, strict=True), potential)
        # What the response fails to explain of the mixed output is assumed to stay the same for the next step.
        offset = _mean(weights, [point.q_out for point in self._points]) - modelled
        proposal = response.consistent(q_in, potential, offset)
        if response.has_eigenstates and np.abs(proposal - last.q_in).max() < _REFINED:
            proposal = response.refined(proposal, offset)
        step = proposal - last.q_in
        return last.q_in + step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)

    def _weights(self) -> np.ndarray:
        """Return weights that add up to 1. A point counts for less if it is far away, or noisy."""
        if len(self._points) == 1:
            return np.ones(1)
        inputs = np.array([point.q_in.ravel() for point in self._points])
        residuals = np.array([point.q_out.ravel() for point in self._points]) - inputs
        noises = np.array([point.noise for point in self._points])
        residual, changes, steps = residuals[-1], residuals[:-1] - residuals[-1], inputs[:-1] - inputs[-1]
        # The error of each earlier point, if it is taken to lie on a straight line with the last.
        bends = _CURVATURE * np.sqrt(np.einsum("kn,kn->k", steps, steps)) * np.abs(steps).max(axis=1)
        doubts = np.hypot(bends, np.maximum(noises[:-1] - noises[-1], 0))
        gram = changes @ changes.T
        restraint = _RESTRAINT * (residual @ residual) * min(np.abs(residual).max(), 1) ** 2
        gram.flat[:: len(gram) + 1] += _RIDGE * gram.diagonal() + doubts**2 + restraint + 1e-300
        weights = np.linalg.solve(gram, -(changes @ residual))
        return np.append(weights, 1 - weights.sum())


def _mean(weights: np.ndarray, arrays: list[np.ndarray]) -> np.ndarray:
    return (weights @ np.array(arrays).reshape(len(arrays), -1)).reshape(arrays[0].shape)
