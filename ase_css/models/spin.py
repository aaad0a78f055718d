"""Spin polarisation on each atom: E = ½ Σ W m², where m is the atom's electrons of spin up less those of spin down."""

from typing import NamedTuple

import numpy as np

from ..geometry.pairs import Gradient
from .protocol import System


class OnSiteSpin(NamedTuple):
    constants: np.ndarray  # (species,), W

    def evaluate(self, system: System, moments: np.ndarray) -> tuple[float, np.ndarray]:
        potential = self.constants[system.species, None] * moments
        return 0.5 * float(np.vdot(moments, potential)), potential

    def gradient(self, system: System, moments: np.ndarray) -> Gradient:
        return Gradient.zero(len(moments))
