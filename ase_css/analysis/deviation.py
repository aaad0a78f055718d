"""How far an RDF lies from a reference curve."""

import numpy as np

_ONSET = 0.05  # Below the distance at which g first exceeds this, both curves are zero and would flatter the rms.


def deviation(r: np.ndarray, g: np.ndarray, curve: tuple[np.ndarray, np.ndarray]) -> tuple[float, float, float]:
    """Return the rms of g less the curve, and the range (Å) over which they were compared."""
    low, high = curve[0][np.argmax(curve[1] > _ONSET)], min(r[-1], curve[0][-1])
    inside = (r >= low) & (r <= high)
    differences = g[inside] - np.interp(r[inside], *curve)
    return float(np.sqrt(np.mean(differences**2))) if inside.any() else np.nan, low, high
