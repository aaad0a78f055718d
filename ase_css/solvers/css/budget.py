"""The one owner of CSS's numbers: the colouring distances, the thresholds and the polynomial's tolerance.

Each estimate of an error comes as an **excess**, which is the error over what is allowed. Above 1, the budget tightens
the number at fault and has the density repeated. It loosens that number again when the estimates leave room.
Colours come in steps, so the estimates cannot foresee what a shorter distance would give. That is tried now and then.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from ...runtime.accuracy import Limits, Settings
from ...runtime.checks import Estimate
from ...runtime.errors import AccuracyError
from ..protocol import Demand

SMALLEST_THRESHOLD = {"float32": 2e-7, "float64": 1e-10}
"""Below these, entries are rounding noise."""

COUNT_BIAS = 2e-6
"""What probing and thresholds add to the electron count, relatively: at most this for water with DFTB at `fast`."""

_FUTILE = 1e-3  # A tolerance is tightened to no less than this share of its start. Then the error has another cause.
_MARGIN = 1.5  # Tightening aims at an error this many times below the allowance, so that one repeat is enough.
_LEAST_STEP = 2  # It lowers the error by at least this factor, since less is not worth a repeat,
_LARGEST_STEP = 30  # and by at most this, since a larger excess means that the estimate has broken down.
_DECAY = 11  # The error falls with about this power of the colouring distance.
_STALLED = 0.97, 0.6  # If one tightening, or two, leave this share of an excess, they have not found its cause.

_TRIED = "density_distance", "overlap_distance"
# Geometries between two trials of a shorter distance. One that fails costs a density and a colouring.
_LEAST_PATIENCE, _MOST_PATIENCE = 8, 256


class Remedy(Flag):
    """What may lower an error. The first six change a number, and the others ask something of a later stage."""

    COLORS = auto()  # Put the orbitals of one colour farther apart, for ρ,
    BASIS_COLORS = auto()  # or for X and H′.
    THRESHOLD = auto()  # Keep smaller entries of X and H′.
    STEPS = auto()  # Use a longer polynomial.
    SHELL = auto()  # Include more solvent in the hard regions.
    COUNT_BIAS = auto()  # Accept that the count of electrons is biased by more.
    THOROUGH_LOOK = auto()  # Look at the spectrum with all probes, and not with a few vectors.
    NEW_PLAN = auto()  # Do not reuse an earlier density's polynomial.
    NEW_REGIONS = auto()  # Search for the hard regions again.
    MORE_CORES = auto()  # Widen the regions only where their rim has failed.
    DIGITS = auto()  # Change to double precision.


class Grade(NamedTuple):
    """The set of numbers for one kind of density: a full one, or a draft."""

    name: str
    numbers: dict[Remedy, str]  # Which of the budget's numbers each remedy changes.
    limits: Limits
    waived: frozenset[str] = frozenset()  # The estimates that it need not pass.
    transform_colors: Remedy = Remedy.BASIS_COLORS  # The colouring of H′.
    least_threshold: float = 0.0  # Hartree; H′ at first loses the smaller tiles, however low the threshold of X is.
    fixed_steps: int | None = None
    most_cool_steps: float = np.inf  # It is declined if it needs more Krylov steps, and heat would make those fewer.
    cost: float = 1.0  # In full densities.
    keeps_plans: bool = True


_FULL_NUMBERS = {
    Remedy.COLORS: "density_distance",
    Remedy.BASIS_COLORS: "overlap_distance",
    Remedy.THRESHOLD: "threshold",
    Remedy.STEPS: "krylov_tolerance",
    Remedy.SHELL: "shell",
    Remedy.COUNT_BIAS: "count_bias",
}

# A draft is a rough density for the first SCC iterations. Its numbers give water's charges to its limits.
# Without drafts, a first point of 4,096 waters at "normal" takes a third longer. A protein gains nothing.
_DRAFT_START = {
    "draft_distance": 12.5,  # bohr
    "draft_tolerance": 1e-3,
    "draft_count_bias": 1.5e-4,  # A tenth of its limit on the rms error of the charges.
}
_DRAFT = Grade(
    "draft",
    _FULL_NUMBERS
    | {Remedy.COLORS: "draft_distance", Remedy.STEPS: "draft_tolerance", Remedy.COUNT_BIAS: "draft_count_bias"},
    Limits(np.inf, np.inf, np.inf, charge_rms=1.5e-3, charge_max=1e-2),
    frozenset({"transform", "threshold", "narrow bands", "krylov", "confirmed gap", "region", "solvent's edges"}),
    transform_colors=Remedy.COLORS,
    least_threshold=4e-4,
    most_cool_steps=400,  # About what heated electrons need.
    cost=0.2,  # Measured for water at `normal`.
    keeps_plans=False,  # The spectrum changes too much from one draft to the next.
)

# To lower an error by a factor x, a number is multiplied by x to this power. All others are divided by x.
_POWERS = {
    "density_distance": 1 / _DECAY,
    "overlap_distance": 1 / _DECAY,
    "shell": 1 / _DECAY,
    "draft_distance": 2 / _DECAY,  # At a draft's short distances the error falls half as fast.
    "count_bias": 1.0,
    "draft_count_bias": 1.0,
}


class OutOfReach(AccuracyError):
    """No tightening helps any more, though more digits might."""


class NeedsDouble(OutOfReach):
    """More digits are all that is missing."""


@dataclass
class Numbers:
    """What the budget carries from one geometry to the next. All are by the numbers' names."""

    values: dict[str, float] = field(default_factory=dict)
    worst: dict[str, float] = field(default_factory=dict)  # The largest excess of this geometry's estimates.
    patience: dict[str, int] = field(default_factory=dict)  # The geometries that a distance lasts before a trial,
    waited: dict[str, int] = field(default_factory=dict)  # and those that it has lasted.


class ErrorBudget:
    """Stages read `budget[remedy]`, the number that the remedy changes, and yield estimates to `must_repeat`."""

    def __init__(self, settings: Settings, numbers: Numbers) -> None:
        """It keeps the `numbers` up to date, and gives them their starting values if they have none."""
        self.settings, self._demand = settings, Demand(forces=True)
        self.grade = self._full = Grade("full", _FULL_NUMBERS, settings.limits, fixed_steps=settings.krylov_steps)
        self._start = {name: getattr(settings, name) for name in _FULL_NUMBERS.values() if hasattr(settings, name)}
        self._start |= _DRAFT_START | {"shell": settings.density_distance / 2, "count_bias": COUNT_BIAS}
        numbers.values = self._start | numbers.values
        self._numbers, self._worst = numbers.values, numbers.worst
        self._patience, self._waited = numbers.patience, numbers.waited
        self._requests = Remedy(0)
        self._failures: dict[str, list[float]] = defaultdict(list)  # Each estimate's since it last passed.

    def __getitem__(self, remedy: Remedy) -> float:
        return self._numbers[self.grade.numbers[remedy]]

    def at_start(self, remedy: Remedy) -> float:
        """Return the number that the remedy changes, as it was before any tightening."""
        return self._start[self.grade.numbers[remedy]]

    @property
    def limits(self) -> Limits:
        return self.grade.limits

    @property
    def distances(self) -> list[float]:
        """Those of all colourings in use."""
        return [value for name, value in self._numbers.items() if name.endswith("distance")]

    def begin(self, demand: Demand, may_draft: bool) -> None:
        """Choose the numbers for one density: a draft's, if its error is tolerated."""
        self.grade, rough = self._full, _DRAFT.limits
        if may_draft and not demand.forces and demand.tolerated > rough.charge_rms:
            self.grade = _DRAFT._replace(limits=rough._replace(charge_max=max(rough.charge_max, demand.tolerated)))
        self._demand, self._requests = demand, Remedy(0)

    def wants(self, request: Remedy) -> bool:
        return request in self._requests

    def take(self, request: Remedy) -> bool:
        """Return whether this was requested, and mark it as done."""
        wanted, self._requests = self.wants(request), self._requests & ~request
        return wanted

    def must_repeat(self, estimate: Estimate) -> bool:
        """Apply the first remedy of a failed estimate that is not used up; and the next too, if that has stalled."""
        if estimate.name in self.grade.waived:
            return False
        numbers = self.grade.numbers
        excess = float(estimate.excess) if estimate.excess < np.inf else np.inf
        # The number that the first remedy would change may be loosened only as far as this estimate allows.
        for name in [numbers[each] for remedy in estimate.remedies for each in remedy if each in numbers][:1]:
            self._worst[name] = min(max(self._worst.get(name, 0.0), excess), _LARGEST_STEP)
        earlier = self._failures[f"{estimate.name} {self.grade.name}"]
        if excess <= 1 or not self.settings.error_control:
            earlier.clear()  # Their cause has been found, so a later failure is no sign that the remedy has stalled.
            return False
        stalled = any(excess > share * before for share, before in zip(_STALLED, reversed(earlier), strict=False))
        changed = False
        earlier.append(excess)
        if stalled:  # The distance may have been raised in vain, so it is soon tried shorter.
            self._patience.clear()
            self._waited.clear()
        for remedy in estimate.remedies:
            changed |= any([self._apply(each, excess) for each in remedy])  # noqa: C419  (all must be applied)
            if changed and not stalled:
                break
        # An SCC iteration before the last need not be repeated, since the next one has the tighter numbers anyway.
        if not (self._demand.forces or estimate.spoils):
            return False
        if not changed:
            raise OutOfReach(
                f"CSS cannot bring its error within accuracy='{self.settings.level}' in {self.settings.precision}: the "
                "gap is too small or the overlap too ill-conditioned. Check the structure, then use solver='exact', a "
                "higher electronic_temperature or another accuracy."
            )
        return True

    def _apply(self, remedy: Remedy, excess: float) -> bool:
        """Tighten a number or note a request; return whether that has changed anything."""
        if remedy is Remedy.DIGITS:
            raise NeedsDouble("The bands are too narrow for single precision.")
        if remedy not in self.grade.numbers:
            new, self._requests = not self.wants(remedy), self._requests | remedy
            return new
        name = self.grade.numbers[remedy]
        before = self._numbers[name]
        floor = SMALLEST_THRESHOLD[self.settings.precision] if name == "threshold" else _FUTILE * self._start[name]
        step = float(np.clip(_MARGIN * excess, _LEAST_STEP, _LARGEST_STEP))
        self._numbers[name] = max(before * step ** _POWERS.get(name, -1), min(floor, before))
        if self._waited.pop(name, None) is not None:
            self._patience[name] = min(4 * self._patience[name], _MOST_PATIENCE)
        if name == "draft_distance":  # A full density needs at least the distance that a draft does.
            self._numbers["density_distance"] = max(self._numbers["density_distance"], self._numbers[name])
        return self._numbers[name] != before

    def next_geometry(self) -> None:
        """Loosen, no further than the start, each number whose estimates had room for a step at the last geometry.

        This spares chignolin in water 15% of its time, and more as a run goes on.
        """
        rooms = {name: 1 / (_MARGIN * worst + 1 / _LARGEST_STEP) for name, worst in self._worst.items()}
        for name in [name for name in self._start if self._gained(name) > 1]:
            room = rooms.get(name, 0.0)
            has_room = room >= min(_LEAST_STEP, self._gained(name))
            if self._is_due(name, has_room) if name in _TRIED else has_room:
                left = max(self._gained(name) / max(room, _LEAST_STEP), 1.0)
                self._numbers[name] = self._start[name] * left ** _POWERS.get(name, -1)
        self._worst.clear()
        self._failures.clear()

    def _gained(self, name: str) -> float:
        """Return the factor by which tightening this number has lowered its error."""
        return (self._numbers[name] / self._start[name]) ** (1 / _POWERS.get(name, -1))

    def _is_due(self, name: str, has_room: bool) -> bool:
        """Count one geometry, and return whether this distance is to be tried shorter.

        Each trial halves the patience, and a tightening quadruples it. At the least patience, room is reason enough.
        """
        patience, self._waited[name] = self._patience.setdefault(name, _LEAST_PATIENCE), self._waited.get(name, 0) + 1
        if due := self._waited[name] > patience or (has_room and patience == _LEAST_PATIENCE):
            self._patience[name], self._waited[name] = max(patience // 2, _LEAST_PATIENCE), 0
        return due
