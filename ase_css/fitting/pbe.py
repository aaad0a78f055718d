"""The spin-unpolarised PBE functional (Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865)."""

import numpy as np

_KAPPA, _BETA, _GAMMA = 0.804, 0.06672455060314922, (1 - np.log(2)) / np.pi**2
_MU = _BETA * np.pi**2 / 3


def energy_density(n: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the exchange-correlation energy per volume for the density n and σ = |∇n|²."""
    fermi, radius = (3 * np.pi**2 * n) ** (1 / 3), (3 / (4 * np.pi * n)) ** (1 / 3)
    enhancement = 1 + _KAPPA - _KAPPA / (1 + _MU / _KAPPA * sigma / (2 * fermi * n) ** 2)
    # The uniform gas of Perdew and Wang, Phys. Rev. B 45, 13244.
    series = 7.5957 * radius**0.5 + 3.5876 * radius + 1.6382 * radius**1.5 + 0.49294 * radius**2
    uniform = -2 * 0.0310907 * (1 + 0.21370 * radius) * np.log(1 + 1 / (2 * 0.0310907 * series))
    t2 = sigma * np.pi / (16 * fermi * n**2)
    at2 = _BETA / _GAMMA / (np.exp(-uniform / _GAMMA) - 1) * t2
    gradient = _GAMMA * np.log(1 + _BETA / _GAMMA * t2 * (1 + at2) / (1 + at2 + at2**2))
    return n * (-3 / (4 * np.pi) * fermi * enhancement + uniform + gradient)


def derivatives(n: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ∂e/∂n and ∂e/∂σ by complex steps, and zero where there is no density to speak of."""
    present, n = n > 1e-12, np.maximum(n, 1e-12)
    dn, dsigma = 1e-20 * n, 1e-20 * n ** (8 / 3)
    by_n = energy_density(n + 1j * dn, sigma).imag / dn
    return by_n * present, energy_density(n, sigma + 1j * dsigma).imag / dsigma * present
