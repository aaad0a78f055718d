"""What earlier geometries tell about the charges of the next one."""

import numpy as np

_DEPTH = 6

# Niklasson et al., J. Chem. Phys. 130, 214109 (2009), table I, K = 5.
_STIFFNESS, _DISSIPATION, _WEIGHTS = 1.82, 0.018, np.array([-6, 14, -8, -3, 4, -1])

# A number c stands in for the inverse Jacobian of the residual. A mode that is screened by more than 2.2 / c grows.
_KERNEL, _SCREENED_KERNEL, _SMALLEST_KERNEL = 0.7, 0.45, 0.1


class ChargeHistory:
    """The last few geometries, newest first, with the input and output charges of each. Atoms in the user's order."""

    def __init__(self, atoms: int) -> None:
        self.positions = np.empty((0, atoms, 3))
        self.given, self.excess = np.empty((0, atoms)), np.empty((0, atoms))
        self.kernel = _KERNEL

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def full(self) -> bool:
        return len(self) == _DEPTH

    def add(self, positions: np.ndarray, given: np.ndarray, excess: np.ndarray, keep: int = _DEPTH - 1) -> None:
        self.positions = np.concatenate([positions[None], self.positions[:keep]])
        self.given = np.concatenate([given[None], self.given[:keep]])
        self.excess = np.concatenate([excess[None], self.excess[:keep]])

    def keep(self, count: int) -> None:
        self.positions, self.given, self.excess = self.positions[:count], self.given[:count], self.excess[:count]

    def extrapolate(self, step: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, float]:
        """Return charges for a new geometry, and the largest displacement that the past does not explain.

        `step` (n, 3) and `earlier` (len − 1, n, 3) are the new and the older positions less the newest stored ones.
        The combination of past geometries nearest to the new one is applied to their charges. That needs no time
        step, so it serves any integrator or optimiser, and after a jump it falls back to the last charges.
        """
        past = earlier.reshape(len(earlier), step.size)
        gram = past @ past.T
        ridge = 1e-9 * np.trace(gram) + 1e-7 * np.sum(step**2) + 1e-20
        weights = np.linalg.solve(gram + ridge * np.eye(len(past)), past @ step.ravel())
        unexplained = step.ravel() - weights @ past
        if np.abs(weights).sum() > 80 or np.sum(unexplained**2) > 0.25 * np.sum(step**2):
            return self.excess[0], float(np.abs(step).max())
        return self.excess[0] + weights @ (self.excess[1:] - self.excess[0]), float(np.abs(unexplained).max())

    def expect_screening(self) -> None:
        """Pull less hard than suits water, as a protein needs."""
        self.kernel = min(self.kernel, _SCREENED_KERNEL)

    def soften(self) -> None:
        """Pull less hard than before, since a mode has grown."""
        self.kernel = max(0.7 * self.kernel, _SMALLEST_KERNEL)

    def propagate(self) -> np.ndarray:
        """Return the next auxiliary charges n of extended-Lagrangian dynamics; the history must be full.

        n′ = 2n − n₋₁ + κ·c·(q − n) + α Σ_k w_k n₋ₖ
        """
        given = self.given
        pull = _STIFFNESS * self.kernel * (self.excess[0] - given[0])
        return 2 * given[0] - given[1] + pull + _DISSIPATION * (_WEIGHTS @ given)
