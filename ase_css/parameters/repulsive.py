"""The repulsive potential of one pair of elements, and the steps that some files have in it. Hartree and bohr."""

from dataclasses import dataclass

import numpy as np

_LEAST_STEP = 0.01 / 27.2  # 10 meV. Published splines meet within 4 meV, unless they miss by 200 eV or more.
_CLOSEST = 0.5  # No two atoms come closer, so a step there is never met.
_DECAYS = 1.0, 6.0  # per bohr; the range of the heads of published sets


@dataclass(frozen=True, eq=False)
class Repulsive:
    """V(r) = exp(−a·r + b) + c below `knots[0]`, with (a, b, c) = `head`; Σ_p pieces[k, p]·(r − knots[k])^p from
    `knots[k]` to `knots[k + 1]`; and 0 beyond."""

    head: tuple[float, float, float]
    knots: np.ndarray
    pieces: np.ndarray

    def __call__(self, distances: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Return V or one of its derivatives at `distances`."""
        r = np.asarray(distances, float)
        index = np.clip(np.searchsorted(self.knots, r, side="right") - 1, 0, len(self.pieces) - 1)
        pieces = np.polynomial.polynomial.polyder(self.pieces, derivative, axis=1)[index]
        inside = np.polynomial.polynomial.polyval(r - self.knots[index], np.moveaxis(pieces, -1, 0), tensor=False)
        a, b, c = self.head
        head = (-a) ** derivative * np.exp(-a * r + b) + (c if derivative == 0 else 0)
        return np.where(r < self.knots[0], head, np.where(r < self.knots[-1], inside, 0.0))

    def _jumps(self) -> np.ndarray:
        """Return V just above each knot less V just below, with zeros where that is rounding or out of reach."""
        with np.errstate(over="ignore", invalid="ignore"):
            jumps = self(self.knots) - self(np.nextafter(self.knots, 0))
        is_first = np.r_[True, np.diff(self.knots) > 0]  # A piece may have no length.
        return np.where(is_first & (self.knots > _CLOSEST) & ~(np.abs(jumps) < _LEAST_STEP), jumps, 0.0)

    def steps(self) -> np.ndarray:
        """Return the distances at which V jumps."""
        return self.knots[self._jumps() != 0]

    def without_steps(self) -> "Repulsive":
        """Return the curve that is V beyond its outermost step, and continuous.

        Pieces are shifted by constants, which keeps their forces. A head that misses the first piece is replaced by
        the exponential with that piece's value and slope, and as nearly as is sane its curvature.
        """
        jumps = self._jumps()
        if not jumps.any():
            return self
        shifts, pieces = np.cumsum(jumps[:0:-1])[::-1], self.pieces.copy()
        pieces[:, 0] += shifts
        a, b, c = self.head
        if not jumps[0]:
            return Repulsive((a, b, c + shifts[0]), self.knots, pieces)
        value, slope, half_curvature = pieces[0, :3]
        push = max(-slope, _LEAST_STEP)  # A curve that attracts there still gets a wall.
        decay = float(np.clip(2 * half_curvature / push, *_DECAYS))
        height = push / decay
        return Repulsive((decay, np.log(height) + decay * self.knots[0], value - height), self.knots, pieces)
