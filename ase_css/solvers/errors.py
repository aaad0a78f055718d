"""The measures of error that different solvers share."""

import numpy as np
from ase.units import Bohr, Hartree

from ..runtime.accuracy import Limits

_FORCE_SAFETY = 1.2  # The true error of the forces has been up to this much above its samples.


def rms(samples: np.ndarray) -> float:
    return float(np.sqrt(np.mean(samples**2)))


def force_excess(samples: np.ndarray, limits: Limits) -> float:
    """Return sampled errors of the gradient (n, 3), in atomic units, over what the level allows."""
    share = np.maximum(np.abs(samples).max() / limits.force_max, rms(samples) / limits.force_rms)
    return float(_FORCE_SAFETY * Hartree / Bohr * share)
