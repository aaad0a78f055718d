"""What earlier geometries tell about the moments of the next one."""

import numpy as np

# Niklasson et al., J. Chem. Phys. 130, 214109 (2009), table I, K = 5.
_STIFFNESS, _DISSIPATION, _WEIGHTS = 1.82, 0.018, np.array([-6, 14, -8, -3, 4, -1])
_DEPTH = len(_WEIGHTS)

# A number c stands in for the inverse Jacobian of the residual. A mode that is screened by more than 2.2 / c grows.
# The first suits water, and the second a protein.
_COUPLING, _SCREENED_COUPLING, _WEAKEST_COUPLING, _SOFTENING = 0.7, 0.45, 0.1, 0.7

_RIDGE_OF_PAST, _RIDGE_OF_STEP = 1e-9, 1e-7  # Steps along a line make the fit singular; these keep it solvable.
_MOST_WEIGHT = 80  # A quintic extrapolation has 62. More would amplify the noise of the moments.
_UNEXPLAINED_SHARE = 0.25  # of the step's square; beyond it, the past does not point to the new geometry


class History:
    """The last few geometries, newest first, with the given and found moments of each. Atoms in the user's order."""

    def __init__(self, atoms: int, width: int) -> None:
        self.positions = np.empty((0, atoms, 3))
        self.given, self.found = np.empty((0, atoms, width)), np.empty((0, atoms, width))
        self.coupling = _COUPLING

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def full(self) -> bool:
        return len(self) == _DEPTH

    def add(self, positions: np.ndarray, given: np.ndarray, found: np.ndarray) -> None:
        self.keep(_DEPTH - 1)
        self.positions = np.concatenate([positions[None], self.positions])
        self.given = np.concatenate([given[None], self.given])
        self.found = np.concatenate([found[None], self.found])

    def keep(self, count: int) -> None:
        """Forget all but the newest `count`."""
        self.positions, self.given, self.found = self.positions[:count], self.given[:count], self.found[:count]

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
            return self.found[0], float(np.abs(step).max())
        moments = self.found[0] + np.tensordot(weights, self.found[1:] - self.found[0], 1)
        return moments, float(np.abs(unexplained).max())

    def expect_screening(self) -> None:
        """Pull less hard than suits water, as a protein needs."""
        self.coupling = min(self.coupling, _SCREENED_COUPLING)

    def soften(self) -> None:
        """Pull less hard than before, since a mode has grown."""
        self.coupling = max(_SOFTENING * self.coupling, _WEAKEST_COUPLING)

    def propagate(self) -> np.ndarray:
        """Return the next given moments n of extended-Lagrangian dynamics, from the found ones q of a full history.

        n′ = 2n − n₋₁ + κ·c·(q − n) + α Σ_k w_k n₋ₖ
        """
        given = self.given
        pull = _STIFFNESS * self.coupling * (self.found[0] - given[0])
        return 2 * given[0] - given[1] + pull + _DISSIPATION * np.tensordot(_WEIGHTS, given, 1)
