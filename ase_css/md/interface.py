"""All that a run needs from its calculator, beyond ASE's own methods."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from ase import Atoms
from scipy.sparse import csr_array

from ..calculator import Identity
from ..engine.state import State
from ..report import Report
from ..runtime.ranks import Ranks


class Resumable(Protocol):
    parameters: dict[str, Any]
    """Its keywords, as JSON-safe values."""
    ranks: Ranks
    report: Report | None
    results: dict[str, Any]

    def bond_orders(self) -> csr_array: ...

    def projected_dos(self, selection: str) -> tuple[np.ndarray, np.ndarray]: ...

    def frontier_orbitals(self, count: int) -> tuple[np.ndarray, np.ndarray]: ...

    def extended_dynamics(self) -> AbstractContextManager[None]:
        """Take one density per step while inside."""

    def identify(self, atoms: Atoms) -> Identity:
        """Return the parameter set and the total charge that it would use for these atoms."""

    def save_state(self) -> State:
        """Return all that its later results depend on."""

    def load_state(self, atoms: Atoms, state: State) -> None:
        """Continue from what `save_state` returned for these atoms."""
