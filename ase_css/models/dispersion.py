"""Two-body D3 dispersion with Becke-Johnson damping, from the dftd3 package."""

import warnings

import numpy as np
from ase.data import atomic_numbers

from ..geometry.pairs import Gradient
from ..parameters.catalogue import PUBLISHED
from ..parameters.sets import ParameterSet
from ..runtime.errors import CalculatorSetupError
from .protocol import System

_SLOW_FROM = 3000  # atoms


def dispersion_bytes(atoms: int) -> float:
    """Return dftd3's memory: it keeps C6 and its derivative for every pair of atoms."""
    return 16.0 * atoms**2


class Dispersion:
    def __init__(self, parameters: ParameterSet, atoms: int) -> None:
        try:
            from dftd3.interface import RationalDampingParam
        except ImportError:
            raise CalculatorSetupError("dispersion='d3bj' needs the dftd3 package: pip install dftd3") from None
        if not (parameters.published and parameters.published.d3bj):
            warnings.warn("D3(BJ) is using the damping fitted for 3ob with another parameter set.", stacklevel=2)
        if atoms >= _SLOW_FROM:
            warnings.warn(
                f"The cost of D3 grows with the square of the size. For {atoms} atoms it needs "
                f"{dispersion_bytes(atoms) / 1e9:.1f} GB and may take longer than the rest; see report.timings.",
                stacklevel=2,
            )
        self._damping = RationalDampingParam(s9=0.0, **(PUBLISHED["3ob-3-1"].d3bj or {}))
        self._numbers = np.array([atomic_numbers[name] for name in parameters.elements])

    def evaluate(self, system: System) -> tuple[float, Gradient]:
        from dftd3.interface import DispersionModel

        sites, result = system.sites, None
        if system.ranks.rank == 0:
            positions = sites.positions if sites.cell is None else sites.positions @ sites.grid.inverse % 1 @ sites.cell
            periodic = np.full(3, sites.cell is not None)
            model = DispersionModel(self._numbers[system.species], positions, sites.cell, periodic)
            result = model.get_dispersion(self._damping, grad=True)
        result = system.ranks.broadcast(result)
        return float(result["energy"]), Gradient(result["gradient"], result["virial"])
