"""The second-order term, E₂ = ½ Σ_ij Δq_i γ_ij Δq_j, with γ_ii = U_i plus an atom's own images."""

import numpy as np

from ..coulomb.direct import DirectSum
from ..coulomb.pme import ParticleMeshEwald
from ..geometry.pairs import Gradient, PairTable
from ..parameters.sets import ParameterSet
from .gamma import penetration, penetration_radii
from .term import System

_EWALD_CUTOFF_PER_DIGIT = 2.2  # bohr; balances the pair sum against the mesh


class SecondOrder:
    """Point charges at long range, and one pair table for both Ewald's and γ's short-range parts."""

    def __init__(self, parameters: ParameterSet, periodic: bool, tolerance: float) -> None:
        self.hubbard = parameters.hubbard
        cutoff = -_EWALD_CUTOFF_PER_DIGIT * np.log10(min(tolerance, 1e-4))
        self.coulomb = ParticleMeshEwald(cutoff, tolerance) if periodic else DirectSum()
        self.table = PairTable(
            lambda a, b, r: self.coulomb.short_range(r) - penetration(parameters, a, b, r)[0],
            np.maximum(penetration_radii(parameters, tolerance / 10), self.coulomb.cutoff),
        )

    def evaluate(self, system: System, excess: np.ndarray) -> tuple[float, np.ndarray]:
        potential = self.hubbard[system.species] * excess + self.coulomb.potential(system.sites, excess)
        potential += self.table.sums(system.sites, system.species, excess, system.ranks)
        return 0.5 * float(excess @ potential), potential

    def gradient(self, system: System, excess: np.ndarray) -> Gradient:
        pairs = self.table.gradient(system.sites, system.species, excess / 2, excess, system.ranks)
        return pairs.plus(self.coulomb.gradient(system.sites, excess))
