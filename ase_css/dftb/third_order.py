"""The full third-order term of DFTB3 (Gaus, Cui and Elstner, J. Chem. Theory Comput. 7, 931).

E₃ = ⅓ Σ_ij Δq_i² Γ_ij Δq_j, with Γ_ij = (∂γ_ij/∂U_i)·U′_i and, on site, Γ_ii = U′_i / 2.
"""

import numpy as np

from ..geometry.pairs import Gradient, PairTable
from ..parameters.sets import ParameterSet
from .gamma import penetration, penetration_radii
from .term import System


class ThirdOrder:
    """Γ is short-ranged, so the term is a pair sum in cells and molecules alike."""

    def __init__(self, parameters: ParameterSet, derivatives: np.ndarray, tolerance: float) -> None:
        self.derivatives = derivatives

        def kernel(a: int, b: int, r: np.ndarray) -> np.ndarray:
            return -penetration(parameters, a, b, r)[1] * derivatives[a]

        radii = penetration_radii(parameters, tolerance / 20)
        self.table = PairTable(kernel, radii)
        self.transposed = PairTable(lambda a, b, r: kernel(b, a, r), radii)

    def evaluate(self, system: System, excess: np.ndarray) -> tuple[float, np.ndarray]:
        on_site = self.derivatives[system.species] / 2 * excess
        linear = on_site + self.table.sums(system.sites, system.species, excess, system.ranks)
        squared = on_site * excess + self.transposed.sums(system.sites, system.species, excess**2, system.ranks)
        return float(excess**2 @ linear) / 3, (2 * excess * linear + squared) / 3

    def gradient(self, system: System, excess: np.ndarray) -> Gradient:
        return self.table.gradient(system.sites, system.species, excess**2 / 3, excess, system.ranks)
