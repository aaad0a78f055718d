"""xTB's third-order term, which is on site: E = ⅓ Σ Γ q³, over the atoms in GFN1 and over the shells in GFN2."""

import numpy as np

from ..protocol import System, Term
from .basis import SHELLS


class OnSiteThirdOrder(Term):
    def __init__(self, derivatives: np.ndarray) -> None:
        """`derivatives` are Γ: (species, SHELLS), or (species, 1) for whole atoms."""
        self._derivatives = derivatives

    def evaluate(self, system: System, moments: np.ndarray) -> tuple[float, np.ndarray]:
        derivatives, potential = self._derivatives[system.species], np.zeros_like(moments)
        charges = -moments[:, :SHELLS].reshape(*derivatives.shape, -1).sum(axis=2)
        slopes = derivatives * charges**2
        potential[:, :SHELLS] = -slopes
        return float(np.vdot(slopes, charges)) / 3, potential
