"""Point charges round the atoms, behind the protocol that ASE's QM/MM calculators expect. e, Å and eV."""

from typing import Any

import numpy as np
from ase.calculators.calculator import Calculator
from ase.units import Bohr, Hartree

from ..models.external import Environment
from ..runtime.errors import InputError


class Embedding:
    """What `CSSCalculator.embed` returns. Every change drops the calculator's results."""

    def __init__(self, calculator: Calculator, charges: Any) -> None:
        self._calculator, self.environment = calculator, Environment(_checked("charges", charges, (np.size(charges),)))

    def set_charges(self, charges: Any) -> None:
        self.environment.charges = _checked("charges", charges, self.environment.charges.shape)
        self._calculator.results = {}

    def set_positions(self, positions: Any) -> None:
        self.environment.positions = _checked("positions", positions, (len(self.environment.charges), 3)) / Bohr
        self._calculator.results = {}

    def get_forces(self, calculator: Calculator | None = None) -> np.ndarray:
        """Return the forces (m, 3) of the atoms on the point charges. ASE passes the calculator, which is known."""
        self._calculator.get_forces()
        return -self.environment.gradient * (Hartree / Bohr)


def _checked(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.array(values, float, order="C")
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"The {name} of the point charges must be finite numbers in the shape {shape}.")
    return array
