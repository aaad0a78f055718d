"""Anderson mixing of the moments."""

from collections.abc import Hashable

import numpy as np

_MEMORY = 20  # steps; a protein converges in about as many
_PROGRESS = 0.9  # A step that leaves more of the best residual has made none.
_RETREAT, _RECOVERY = 4, 1.2  # Steps shrink by the first after an overshoot, and grow by the second with each success.
_RIDGE = 1e-4  # Keeps nearly parallel steps from amplifying the solver's noise.
_PATIENCE = 4  # steps without progress, after which the old ones are taken to mislead
_OVERSHOOT = 3.0  # times the best residual
_LONGEST_STEP = 0.25  # e; with this, 129 of 130 molecules of metals and radicals converged, and without it 114
# A step removes the modes whose screening suits its length. Those that remain are screened less, so every other step
# is longer. In water, that leaves a third of the residual after two steps.
_SECOND_STEP = 1.28
_LINEAR = 0.02  # e; below this residual even a bad step tells the slope of F


class AndersonMixer:
    """Proposes the next input x from the residuals r = F(x) − x seen so far.

    It finds the combination of past steps that cancels most of r, and adds `damping` times what remains.
    After the first overshoot it goes back to the best point, and takes shorter steps until they have proved safe.
    Going back again could trap it where levels cross, so once there has been trouble it bounds its steps instead.
    """

    def __init__(self, damping: float | np.ndarray, wary: bool = False) -> None:
        """If `wary`, it bounds its steps from the start, and takes the first with the least damping throughout."""
        self._damping, self.wary = damping, wary
        self._steps: list[np.ndarray] = []
        self._changes: list[np.ndarray] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._best: tuple[float, np.ndarray, np.ndarray] | None = None
        self._caution, self._idle = 1.0, 0
        self._approximation: Hashable = None
        self._started, self._retreated, self._bounded = False, False, wary

    def propose(self, x: np.ndarray, residual: np.ndarray, approximation: Hashable = None) -> np.ndarray:
        """Where the `approximation` of F has changed, no difference is taken; what is known of its slope is kept."""
        size, nonlinear = float(np.linalg.norm(residual)), np.abs(residual).max() > _LINEAR
        overshot = self._best is not None and size > _OVERSHOOT * self._best[0] and nonlinear
        if approximation != self._approximation and not overshot:  # An overshoot dwarfs that change, and may cause it.
            self._last, self._best = None, None
        self._approximation = approximation
        self._idle = 0 if self._best is None or size < _PROGRESS * self._best[0] else self._idle + 1
        self._bounded |= nonlinear and self._idle >= _PATIENCE
        if self._idle == _PATIENCE:
            self._steps, self._changes = self._steps[-1:], self._changes[-1:]
        if self._best is None or size < self._best[0]:
            self._best, self._caution = (size, x, residual), min(1.0, _RECOVERY * self._caution)
        elif overshot and not self._retreated:
            self._retreated = self._bounded = True
            _, x, residual = self._best
            self._steps, self._changes, self._last, self._caution = [], [], None, self._caution / _RETREAT
        damping = self._caution * (np.min(self._damping) if self.wary and not self._started else self._damping)
        self._started = True
        if self._last is not None:
            change = residual - self._last[1]
            norm = np.linalg.norm(change)
            if norm > 0:
                # Single precision is ample for directions, and halves the memory.
                self._steps = [*self._steps[1 - _MEMORY :], ((x - self._last[0]) / norm).astype(np.float32)]
                self._changes = [*self._changes[1 - _MEMORY :], (change / norm).astype(np.float32)]
        self._last = x, residual
        if len(self._changes) % 2 and not nonlinear:
            damping = damping * _SECOND_STEP
        proposal = x + damping * residual
        if self._changes:
            changes = np.array(self._changes)
            gram = (changes @ changes.T).astype(float) + _RIDGE * np.eye(len(changes))
            weights = np.linalg.solve(gram, changes @ residual.astype(np.float32))
            for weight, step, change in zip(weights, self._steps, self._changes, strict=True):
                proposal -= weight * (step + damping * change)
        if self._bounded and (longest := np.abs(proposal - x).max()) > _LONGEST_STEP:
            return x + (proposal - x) * (_LONGEST_STEP / longest)
        return proposal
