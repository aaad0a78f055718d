"""What earlier geometries tell about the moments of the next one."""

from dataclasses import dataclass

import numpy as np

# Niklasson et al., J. Chem. Phys. 130, 214109 (2009), table I, K = 5.
_STIFFNESS = 1.82  # κ
_DISSIPATION = 0.018  # α
_WEIGHTS = np.array([-6, 14, -8, -3, 4, -1])  # w_k
_DEPTH = len(_WEIGHTS)

LARGEST_COUPLING = 0.7
"""The inverse of the weakest screening that any matter has."""

_LEAST_SWING = 0.1  # If a residual was a smaller share of the next one, that is a sudden event and no oscillation.
# Geometries along a straight line make the extrapolation singular. Two small ridges keep it solvable:
_RIDGE_OF_PAST = 1e-9  # this share of the squared distances to the earlier geometries,
_RIDGE_OF_STEP = 1e-7  # and this share of the squared step.
_MOST_WEIGHT = 80  # The largest sum of |weights|. A quintic extrapolation has 62; more would amplify the noise.
_UNEXPLAINED_SHARE = 0.25  # If the earlier geometries miss more of the squared step, they are not extrapolated.


@dataclass(eq=False)
class History:
    """The last few geometries, newest first, with the atoms in the user's order. No array is changed in place."""

    positions: np.ndarray  # (geometries, n, 3)
    auxiliary: np.ndarray  # (geometries, n, width), the moments n at which the densities were computed
    best: np.ndarray  # The best known self-consistent moments q*.
    double_steps: int = 0  # At least this many more time steps take two densities.
    coupling: float = LARGEST_COUPLING  # With one density, q* = n + coupling · residual. Two densities measure it.

    @classmethod
    def empty(cls, atoms: int, width: int) -> "History":
        return cls(np.empty((0, atoms, 3)), np.empty((0, atoms, width)), np.empty((0, atoms, width)))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def full(self) -> bool:
        return len(self) == _DEPTH

    def add(self, positions: np.ndarray, auxiliary: np.ndarray, best: np.ndarray) -> None:
        self.keep(_DEPTH - 1)
        self.positions = np.concatenate([positions[None], self.positions])
        self.auxiliary = np.concatenate([auxiliary[None], self.auxiliary])
        self.best = np.concatenate([best[None], self.best])

    def keep(self, count: int) -> None:
        """Forget all but the newest `count`."""
        self.positions, self.auxiliary, self.best = self.positions[:count], self.auxiliary[:count], self.best[:count]

    def extrapolate(self, step: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, float]:
        """Return moments for a new geometry, and the largest displacement that the past does not explain.

        `step` (n, 3) and `earlier` (len − 1, n, 3) are the new and the older positions less the newest stored ones.
        The combination of past geometries nearest to the new one is applied to their moments. That needs no time
        step, so it serves any integrator or optimiser, and after a jump it falls back to the last moments.
        """
        past = earlier.reshape(len(earlier), step.size)
        gram = past @ past.T
        ridge = _RIDGE_OF_PAST * np.trace(gram) + _RIDGE_OF_STEP * np.sum(step**2) + 1e-20
        weights = np.linalg.solve(gram + ridge * np.eye(len(past)), past @ step.ravel())
        unexplained = step.ravel() - weights @ past
        if np.abs(weights).sum() > _MOST_WEIGHT or np.sum(unexplained**2) > _UNEXPLAINED_SHARE * np.sum(step**2):
            return self.best[0], float(np.abs(step).max())
        moments = self.best[0] + np.einsum("k,knc->nc", weights, self.best[1:] - self.best[0])
        return moments, float(np.abs(unexplained).max())

    def growing_mode(self, residual: np.ndarray) -> float | None:
        """Return the coupling that would suit the largest entry of the next `residual`, if that swings ever wider.

        A mode that a coupling c would just remove changes by a factor λ in each step: λ + 1/λ = 2 − κ·coupling/c.
        Without this, C60 in water takes a second density in most steps, and is a third slower.
        """
        peak = np.abs(residual).argmax()
        shrinking = (self.best[0] - self.auxiliary[0]).flat[peak] / self.coupling / residual.flat[peak]  # 1/λ
        return _STIFFNESS * self.coupling / (2 - shrinking - 1 / shrinking) if -1 < shrinking < -_LEAST_SWING else None

    def remove_mode(self, coupling: float) -> None:
        """Put the past moments where the mode that this `coupling` suits is at rest. Else it would ring for long."""
        self.auxiliary = self.best = self.auxiliary + coupling / self.coupling * (self.best - self.auxiliary)

    def propagate(self) -> np.ndarray:
        """Return the next auxiliary moments, n′ = 2n − n₋₁ + κ (q* − n) + α Σ_k w_k n₋ₖ, from a full history."""
        past = self.auxiliary
        return (
            2 * past[0]
            - past[1]
            + _STIFFNESS * (self.best[0] - past[0])
            + _DISSIPATION * np.einsum("k,knc->nc", _WEIGHTS, past)
        )
