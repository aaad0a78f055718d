"""All that a run needs from its calculator, beyond ASE's own methods."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

from ase import Atoms

from ..calculator import Identity
from ..engine.state import State
from ..report import Report
from ..runtime.ranks import Ranks


class Resumable(Protocol):
    parameters: dict[str, Any]
    """Its keywords, as JSON-safe values."""
    ranks: Ranks
    report: Report | None

    def extended_dynamics(self) -> AbstractContextManager[None]:
        """Take one density per step while inside."""

    def identify(self, atoms: Atoms) -> Identity:
        """Return the parameter set and the total charge that it would use for these atoms."""

    def save_state(self) -> State:
        """Return all that its later results depend on."""

    def load_state(self, atoms: Atoms, state: State) -> None:
        """Continue from what `save_state` returned for these atoms."""
