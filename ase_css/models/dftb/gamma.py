"""Elstner's γ between two exponential charge clouds: γ_ab(r) = 1/r − s_ab(r), with τ = 16 U / 5."""

import numpy as np

from ...parameters.sets import ParameterSet
from ..shells import Shells

_TAU_PER_U = 3.2
_POINTS, _RADIUS = 32, 0.1  # On Cauchy's circle, whose radius is this share of τ. The error is 0.1^32 or so.
_CIRCLE = np.exp(2j * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)[:, None]
_EQUAL = 3.125e-6  # Hartree; DFTB+ takes Hubbard values this close for the same
_SEARCH = np.arange(2.0, 100.0, 0.25)  # bohr


def _unequal(a: np.ndarray, b: float, r: np.ndarray) -> np.ndarray:
    """Return s(r) for decay constants a ≠ b (Elstner et al., Phys. Rev. B 58, 7260)."""

    def half(p: np.ndarray | float, q: np.ndarray | float) -> np.ndarray:
        difference = p * p - q * q
        return np.exp(-p * r) * q**4 * (p / (2 * difference**2) - (q * q - 3 * p * p) / (difference**3 * r))

    return half(a, b) + half(b, a)


class Gamma:
    """γ and ∂γ/∂U for the kinds of shell of a parameter set."""

    def __init__(self, parameters: ParameterSet) -> None:
        self._hubbard, self._exponent = parameters.hubbard, parameters.hydrogen_damping
        self.shells = Shells(self._hubbard)
        self._is_hydrogen = np.array(parameters.elements)[self.shells.species] == "H"
        self._sizes = np.abs(self.penetrations(_SEARCH))

    def penetration(self, a: int, b: int, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return s_ab(r) and ∂s_ab/∂U_a, times the damping exp(−((U_a + U_b)/2)^ζ r²) if a or b is hydrogen's.

        The closed form is 0/0 at equal τ and loses its digits nearby. It is analytic in τ_a, so Cauchy's formula on a
        circle round τ_a gives the value and the derivative for any two shells alike.
        """
        first, second = self.shells.hardness[[a, b]]
        on_circle = _unequal(_TAU_PER_U * first * (1 + _RADIUS * _CIRCLE), _TAU_PER_U * second, r)
        value, slope = on_circle.mean(axis=0).real, (on_circle / _CIRCLE).mean(axis=0).real / (_RADIUS * first)
        if abs(first - second) < _EQUAL:  # The published method then moves both values in s, though not in the damping.
            slope *= 2
        if self._exponent is None or not self._is_hydrogen[[a, b]].any():
            return value, slope
        mean, exponent = (first + second) / 2, self._exponent
        damping = np.exp(-(mean**exponent) * r**2)
        return value * damping, (slope - value * exponent / 2 * mean ** (exponent - 1) * r**2) * damping

    def penetrations(self, r: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Return s, or its derivative, for all pairs of kinds, (kinds, kinds, distances)."""
        kinds = range(len(self.shells.hardness))
        return np.array([[self.penetration(a, b, r)[derivative] for b in kinds] for a in kinds])

    def radii(self, tolerance: float) -> np.ndarray:
        """Return for each pair of kinds the distance beyond which s_ab stays below `tolerance`."""
        return ((self._sizes > tolerance) * _SEARCH).max(axis=2) + (_SEARCH[1] - _SEARCH[0])

    def on_site(self) -> tuple[np.ndarray, np.ndarray]:
        """Return γ_ab and ∂γ_ab/∂U_a within one atom, each (species, channels, channels).

        At r = 0, γ = (8/5)·U_a U_b (U_a² + 3 U_a U_b + U_b²) / (U_a + U_b)³, which is U for equal values.
        """
        a, b = self._hubbard[:, :, None], self._hubbard[:, None, :]
        total = np.where(a + b > 0, a + b, 1.0)
        value = 1.6 * a * b * (a * a + 3 * a * b + b * b) / total**3
        return value, 1.6 * b * (3 * a * a + 6 * a * b + b * b) * (a > 0) / total**3 - 3 * value / total
