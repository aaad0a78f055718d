"""An atom's C6 is a mix of those of a few reference molecules. These are the weights of that mix, (n, REFERENCES)."""

import numpy as np

REFERENCES = 8
"""The most that an element has, rounded up for the vector unit."""

_HEIGHT, _STEEPNESS = 3.0, 2.0  # Of D4's charge scaling.


def by_coordination(
    numbers: np.ndarray, references: np.ndarray, gaussians: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return w ∝ Σ_{j=1}^{gaussians} exp(−j·width·(CN − CN_ref)²), which add up to 1, and dw/dCN."""
    offsets = numbers[:, None] - references
    exponents = np.where(gaussians > 0, width * offsets**2, np.inf)
    # Relative to the nearest reference, so that nothing underflows far from all of them.
    term, factor = np.exp(exponents.min(axis=1, keepdims=True) - exponents), np.exp(-exponents)
    values, slopes = np.zeros_like(term), np.zeros_like(term)
    for j in range(1, int(gaussians.max()) + 1):
        values += term * (gaussians >= j)
        slopes -= 2 * j * width * offsets * term * (gaussians >= j)
        term = term * factor
    total = values.sum(axis=1, keepdims=True)
    return values / total, (slopes - values * slopes.sum(axis=1, keepdims=True) / total) / total


def by_charge(effective: np.ndarray, references: np.ndarray, hardness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ζ = exp(3 (1 − exp(2η (1 − z_ref/z)))) and dζ/dz, where z is the effective nuclear charge plus q."""
    z, steepness = np.maximum(effective, 1e-9)[:, None], _STEEPNESS * hardness[:, None]
    inner = np.exp(steepness * (1 - references / z))
    scale = np.exp(_HEIGHT * (1 - inner))
    return scale, -_HEIGHT * scale * inner * steepness * references / z**2
