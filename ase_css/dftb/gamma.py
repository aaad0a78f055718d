"""Elstner's γ between two exponential charge clouds: γ_ab(r) = 1/r − s_ab(r), with τ = 16 U / 5."""

import numpy as np

from ..parameters.sets import ParameterSet

_POINTS = 32
_CIRCLE = np.exp(2j * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)[:, None]


def _unequal(a: np.ndarray, b: float, r: np.ndarray) -> np.ndarray:
    """Return s(r) for decay constants a ≠ b (Elstner et al., Phys. Rev. B 58, 7260)."""

    def half(p: np.ndarray | float, q: np.ndarray | float) -> np.ndarray:
        difference = p * p - q * q
        return np.exp(-p * r) * q**4 * (p / (2 * difference**2) - (q * q - 3 * p * p) / (difference**3 * r))

    return half(a, b) + half(b, a)


def penetration(parameters: ParameterSet, a: int, b: int, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return s_ab(r) and ∂s_ab/∂U_a, times the damping exp(−((U_a + U_b)/2)^ζ r²) if a or b is hydrogen.

    The closed form is 0/0 at equal τ and loses its digits nearby. It is analytic in τ_a, so Cauchy's formula on a
    circle round τ_a gives the value and the derivative for any two elements alike.
    """
    first, second = parameters.hubbard[[a, b]]
    radius = 0.1 * first * 3.2
    on_circle = _unequal(3.2 * first + radius * _CIRCLE, 3.2 * second, r)
    value, slope = on_circle.mean(axis=0).real, 3.2 * (on_circle / _CIRCLE).mean(axis=0).real / radius
    if a == b:  # For one element, the published method moves both Hubbard values in s, though not in the damping.
        slope *= 2
    exponent = parameters.hydrogen_damping
    if exponent is None or "H" not in (parameters.elements[a], parameters.elements[b]):
        return value, slope
    mean = (first + second) / 2
    damping = np.exp(-(mean**exponent) * r**2)
    return value * damping, (slope - value * exponent / 2 * mean ** (exponent - 1) * r**2) * damping


def penetration_radii(parameters: ParameterSet, tolerance: float) -> np.ndarray:
    """Return for each pair of species the distance beyond which s_ab stays below `tolerance`."""
    r, species = np.arange(2.0, 100.0, 0.25), range(len(parameters.elements))
    above = [[np.abs(penetration(parameters, a, b, r)[0]) > tolerance for b in species] for a in species]
    return (np.array(above) * r).max(axis=2) + 0.25
