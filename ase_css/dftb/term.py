"""What the energy terms share: the system they see and the interfaces they offer."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..geometry.pairs import Gradient
from ..geometry.sites import Sites
from ..runtime.ranks import Ranks


@dataclass(frozen=True, eq=False)
class System:
    """One geometry in spatial order. `species` indexes the parameter set; `ranks` share the pair loops."""

    sites: Sites
    species: np.ndarray
    ranks: Ranks = field(default_factory=Ranks)


class ChargeTerm(Protocol):
    """An energy E(Δq) of the excess electrons Δq (n,) on the atoms."""

    def evaluate(self, system: System, excess: np.ndarray) -> tuple[float, np.ndarray]:
        """Return E and the potential ∂E/∂Δq."""

    def gradient(self, system: System, excess: np.ndarray) -> Gradient:
        """Return the derivatives of E at fixed Δq."""


class GeometryTerm(Protocol):
    """An energy of the positions alone."""

    def evaluate(self, system: System) -> tuple[float, Gradient]:
        """Return E and its derivatives."""
