"""What is known of the spectra from earlier densities."""

from dataclasses import dataclass, field

import numpy as np

from .pilot import Plan

_LIFETIME = 24  # Time steps for which the interval of S is kept at most. Each S^-1/2 is checked by a spare probe.
_LONGEST = 80  # Krylov steps; no longer polynomial is kept. With 300, a protein's last terms were a 350th of its error.
_NEARLY_OUTGROWN = 0.6  # A plan is dropped once its truncation error is this share of the allowance.


@dataclass
class Kept:
    """The interval that holds the spectrum of S, and where the next pilot starts."""

    variant: str  # The one in use: "scalar" or "matrix".
    # By grade. At first they are what water needs, so that its pilot is not run twice.
    pilot_steps: dict[str, int] = field(default_factory=lambda: {"full": 44, "draft": 28})
    fermi: float | None = None  # The last Fermi level that gave the right number of electrons,
    gap: float | None = None  # and the gap round it.
    gap_confirmed: bool = False  # A thorough look or an exact count has shown that this is the right gap.
    overlap_extent: np.ndarray | None = None
    age: int = 0  # Time steps since that was last renewed.

    def advance(self, stepping: bool) -> None:
        """Note a new geometry, which is one time step later if `stepping`."""
        self.age += 1
        if not stepping or self.age >= _LIFETIME:
            self.overlap_extent, self.age = None, 0


@dataclass
class SharedPlan:
    """A plan that the SCC iterations of one geometry share, until forces are wanted.

    Once the levels have moved, a polynomial's last terms understate its error. A few time steps later, that error has
    been twice what `fast` allows in water, and hundreds of times with a solute.
    """

    plan: Plan | None = None
    key: list[float] = field(default_factory=list)  # The numbers and the electrons that it was made for.

    def recall(self, key: list[float]) -> Plan | None:
        return self.plan if key == self.key else None

    def keep(self, plan: Plan, key: list[float], truncation: float) -> None:
        """`truncation` is the plan's error over what is allowed. A Fermi level outside a gap moves too much to keep."""
        short = plan.expansion is not None and plan.expansion.steps <= _LONGEST
        self.plan, self.key = plan if plan.gapped and short and truncation < _NEARLY_OUTGROWN else None, key
