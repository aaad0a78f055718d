"""The terms of a DFTB model, built once for a parameter set and an accuracy."""

import numpy as np

from ..coulomb.pme import ParticleMeshEwald
from ..geometry.pairs import Gradient
from ..parameters.sets import ParameterSet
from ..runtime.accuracy import Settings
from .band import BandTerm
from .repulsive import RepulsiveTerm
from .second_order import SecondOrder
from .term import ChargeTerm, GeometryTerm, System
from .third_order import ThirdOrder


class Model:
    """E = Tr ρH⁰ + Σ charge terms + Σ geometry terms. Nothing here depends on the positions."""

    def __init__(self, parameters: ParameterSet, settings: Settings, periodic: bool) -> None:
        self.parameters = parameters
        self.band = BandTerm(parameters, settings.integral_tolerance)
        self._second_order = SecondOrder(parameters, periodic, settings.coulomb_tolerance)
        self.charge_terms: list[ChargeTerm] = [self._second_order]
        if parameters.hubbard_derivatives is not None:
            self.charge_terms.append(ThirdOrder(parameters, parameters.hubbard_derivatives, settings.coulomb_tolerance))
        self.geometry_terms: dict[str, GeometryTerm] = {"repulsive": RepulsiveTerm(parameters)}

    def mesh_bytes(self, cell: np.ndarray | None) -> float:
        """Return the memory of the PME mesh, its transform and its influence function."""
        coulomb = self._second_order.coulomb
        if cell is None or not isinstance(coulomb, ParticleMeshEwald):
            return 0.0
        return 28.0 * float(np.prod(coulomb.mesh_shape(cell), dtype=float))

    def electrostatics(self, system: System, excess: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the energy of the charge terms and their potential."""
        energies, potentials = zip(*(term.evaluate(system, excess) for term in self.charge_terms), strict=True)
        return sum(energies), np.sum(potentials, axis=0)

    def electrostatic_gradient(self, system: System, excess: np.ndarray) -> Gradient:
        first, *others = (term.gradient(system, excess) for term in self.charge_terms)
        for other in others:
            first = first.plus(other)
        return first
