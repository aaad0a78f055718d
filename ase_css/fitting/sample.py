"""One frame beside what a model gives for it. eV and Å."""

from typing import NamedTuple

import numpy as np
from ase import Atoms


class Sample(NamedTuple):
    """Each label is the reference's less the model's, or None if the frame has none."""

    atoms: Atoms
    source: int  # Frames of one source share their zero of energy.
    model_forces: np.ndarray
    model_energy: float
    model_strain: np.ndarray | None
    forces: np.ndarray
    energy: float | None
    strain: np.ndarray | None  # dE/dε
    emphasis: float = 1.0  # Its energy counts this many times as much as usual.
    series: str | None = None  # Frames of one series are compared only with each other.
    force_emphasis: float = 1.0  # Its forces count this many times as much as usual.
