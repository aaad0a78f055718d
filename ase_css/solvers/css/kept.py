"""What is known of the spectra from earlier densities.

Keeping their polynomials spares 8% of a step in water.

A polynomial is right only within the energy bands for which it was made. If a level has since moved out of them, the
polynomial's last terms grow, and those are measured anyway. They understate the error, the more so the longer the
polynomial is. So only short ones are kept, and the density that ends an SCC loop never uses one. In a hard region the
last terms are large anyway and tell nothing, so a plan with regions serves one geometry.
"""

from dataclasses import dataclass, field

import numpy as np

from .pilot import Plan

_LIFETIME = 24  # Time steps for which a plan is kept at most. A new one costs a small box two thirds of a step.
_LONGEST = 80  # Krylov steps; no longer polynomial is kept. With 300, a protein's last terms were a 350th of its error.
_NEARLY_OUTGROWN = 0.6  # A plan is dropped once its truncation error is this share of the allowance.
_PAID_OFF = 5  # A failure costs what a plan saves in so many densities.
_REST = 20  # Time steps for which no plan is kept after one has failed sooner than that.


@dataclass
class Kept:
    """The last full density's plan, the interval that holds the spectrum of S, and where the next pilot starts."""

    variant: str  # The one in use: "scalar" or "matrix".
    # By grade. At first they are what water needs, so that its pilot is not run twice.
    pilot_steps: dict[str, int] = field(default_factory=lambda: {"full": 44, "draft": 28})
    fermi: float | None = None  # The last Fermi level that gave the right number of electrons,
    gap: float | None = None  # and the gap round it.
    gap_confirmed: bool = False  # A thorough look or an exact count has shown that this is the right gap.
    overlap_extent: np.ndarray | None = None
    plan: Plan | None = None
    key: list[float] = field(default_factory=list)  # The numbers and the electrons that the plan was made for.
    served: int = 0  # The densities for which the plan has been recalled.
    age: int = 0  # Time steps since the plan and the extent were last renewed.
    resting: int = 0  # Time steps until a plan may be kept again.
    lasting: bool = False  # A plan that is made now will serve later time steps.

    def advance(self, stepping: bool) -> None:
        """Note a new geometry, which is one time step later if `stepping`."""
        was_lasting = self.lasting
        self.age, self.resting = self.age + 1, max(self.resting - 1, 0)
        if not stepping or self.age >= _LIFETIME:
            self.plan, self.overlap_extent, self.age = None, None, 0
        self.lasting = stepping and not self.resting
        if not (self.lasting and was_lasting) or (self.plan and self.plan.hidden is not None):
            self.plan = None

    def recall(self, key: list[float], forces: bool) -> Plan | None:
        return self.plan if key == self.key and (self.lasting or not forces) else None

    def keep(self, plan: Plan, key: list[float], truncation: float) -> None:
        """`truncation` is the plan's error over what is allowed. A Fermi level outside a gap moves too much to keep."""
        short = plan.expansion is not None and plan.expansion.steps <= _LONGEST
        self.served = self.served + 1 if plan is self.plan else 0
        self.plan, self.key = plan if plan.gapped and short and truncation < _NEARLY_OUTGROWN else None, key

    def fail(self) -> None:
        """Note that a kept plan has given too large an error."""
        self.plan, self.resting = None, _REST if self.served < _PAID_OFF else 0
