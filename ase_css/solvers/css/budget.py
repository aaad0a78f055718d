"""The one owner of CSS's numbers. It tightens them when an estimate fails, and loosens them when there is room."""

from collections import defaultdict
from enum import Flag, auto
from typing import Any

import numpy as np

from ...runtime.accuracy import Limits, Settings
from ...runtime.checks import Estimate
from ...runtime.errors import AccuracyError
from ..protocol import Demand

SMALLEST_THRESHOLD = {"float32": 2e-7, "float64": 1e-10}
"""Below these, entries are rounding noise."""

COUNT_BIAS = 2e-6
"""What probing and thresholds add to the electron count, relatively: at most this for water with DFTB at `fast`."""

# A draft is a rough density at a fifth of the cost. These numbers give water's charges to its limit.
_DRAFT = {"draft_distance": 12.5, "draft_tolerance": 1e-3}
_DRAFT_THRESHOLD = 4e-4  # Hartree; a draft drops the smaller tiles of H′.
_DRAFT_LIMITS = Limits(np.inf, np.inf, np.inf, 1.5e-3, 1e-2)  # Only its charges count: rms and largest error, in e.
_FUTILE = 1e-3  # A tolerance is tightened to no less than this share of its start. Then the error has another cause.
_MARGIN = 1.5  # Tightening aims at an error this many times below the allowance, so that one repeat is enough.
_LEAST_STEP = 2  # It lowers the error by at least this factor, since less is not worth a repeat,
_LARGEST_STEP = 30  # and by at most this, since a larger excess means that the estimate has broken down.
_DECAY = 11  # The error falls with about this power of the colouring distance.
_STALLED = 0.6  # If two tightenings leave this share of an excess, they have not found its cause.
_PATIENCE = 4  # A number is loosened after this many geometries with room to spare. Each mistake doubles that.


class Remedy(Flag):
    """The first six change a number. The others are requests, which a stage takes up once."""

    COLORS = auto()
    BASIS_COLORS = auto()
    THRESHOLD = auto()
    STEPS = auto()
    SHELL = auto()
    COUNT_BIAS = auto()
    THOROUGH_LOOK = auto()
    NEW_PLAN = auto()
    NEW_REGIONS = auto()
    MORE_CORES = auto()
    DIGITS = auto()


_NAMES = {
    Remedy.COLORS: "density_distance",
    Remedy.BASIS_COLORS: "overlap_distance",
    Remedy.THRESHOLD: "threshold",
    Remedy.STEPS: "krylov_tolerance",
    Remedy.SHELL: "shell",
    Remedy.COUNT_BIAS: "count_bias",
}
"""These are the names in a checkpoint too."""

_DRAFT_NAMES = _NAMES | {Remedy.COLORS: "draft_distance", Remedy.STEPS: "draft_tolerance"}
# How each number goes with the factor by which it is to lower an error. A draft's falls half as fast with distance.
_POWERS = dict.fromkeys(("density_distance", "overlap_distance", "shell"), 1 / _DECAY)
_POWERS |= {"draft_distance": 2 / _DECAY, "count_bias": 1.0}


class OutOfReach(AccuracyError):
    """No tightening helps any more, though more digits might."""


class NeedsDouble(OutOfReach):
    """More digits are all that is missing."""


class ErrorBudget:
    """Stages read `budget[remedy]`, the number that the remedy changes, and yield estimates to `must_repeat`."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.draft, self._demand = settings, False, Demand(forces=True)
        self._start = {name: getattr(settings, name) for name in _NAMES.values() if hasattr(settings, name)}
        self._start |= _DRAFT | {"shell": settings.density_distance / 2, "count_bias": COUNT_BIAS}
        self._numbers = dict(self._start)
        self._requests = Remedy(0)
        self._failures: dict[str, list[float]] = defaultdict(list)  # This geometry's excesses, by estimate.
        self._worst: dict[str, float] = {}  # This geometry's largest excess, by number.
        self._calm: dict[str, int] = {}  # The geometries in a row that had room.
        self._patience: dict[str, int] = {}

    def __getitem__(self, remedy: Remedy) -> float:
        return self._numbers[self._name(remedy)]

    def _name(self, remedy: Remedy) -> str:
        return (_DRAFT_NAMES if self.draft else _NAMES)[remedy]

    @property
    def limits(self) -> Limits:
        if not self.draft:
            return self.settings.limits
        return _DRAFT_LIMITS._replace(charge_max=max(_DRAFT_LIMITS.charge_max, self._demand.tolerated))

    @property
    def transform(self) -> tuple[Remedy, float]:
        """The colouring and the threshold of H′."""
        if self.draft:
            return Remedy.COLORS, _DRAFT_THRESHOLD
        return Remedy.BASIS_COLORS, self[Remedy.THRESHOLD]

    @property
    def distances(self) -> list[float]:
        """Those of all colourings in use."""
        return [value for name, value in self._numbers.items() if name.endswith("distance")]

    def begin(self, demand: Demand, may_draft: bool) -> None:
        """Choose the numbers for one density: a draft's, if its error is tolerated."""
        self.draft = may_draft and not demand.forces and demand.tolerated > _DRAFT_LIMITS.charge_rms
        self._demand, self._requests = demand, Remedy(0)

    def wants(self, request: Remedy) -> bool:
        return request in self._requests

    def take(self, request: Remedy) -> bool:
        wanted, self._requests = self.wants(request), self._requests & ~request
        return wanted

    def must_repeat(self, estimate: Estimate) -> bool:
        """Apply the first remedy of a failed estimate that is not used up; and the next too, if that has stalled."""
        excess = float(estimate.excess) if estimate.excess < np.inf else np.inf
        for name in [self._name(each) for remedy in estimate.remedies for each in remedy if each in _NAMES][:1]:
            self._worst[name] = max(self._worst.get(name, 0.0), excess)
        if excess <= 1 or not self.settings.error_control:
            return False
        earlier = self._failures[f"{estimate.name} {self.draft}"]
        stalled, changed = len(earlier) > 1 and excess > _STALLED * earlier[-2], False
        earlier.append(excess)
        for remedy in estimate.remedies:
            changed |= any([self._apply(each, excess) for each in remedy])  # noqa: C419  (all must be applied)
            if changed and not stalled:
                break
        # A density on the way to the last is kept if it can be: to repeat it costs as much as the next.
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
        if remedy is Remedy.DIGITS:
            raise NeedsDouble("The bands are too narrow for single precision.")
        if remedy not in _NAMES:
            new, self._requests = not self.wants(remedy), self._requests | remedy
            return new
        name = self._name(remedy)
        before = self._numbers[name]
        floor = SMALLEST_THRESHOLD[self.settings.precision] if name == "threshold" else _FUTILE * self._start[name]
        step = float(np.clip(_MARGIN * excess, _LEAST_STEP, _LARGEST_STEP))
        self._numbers[name] = max(before * step ** _POWERS.get(name, -1), min(floor, before))
        if self._calm.get(name, 0) < 0:
            self._patience[name], self._calm[name] = 2 * self._patience.get(name, _PATIENCE), 0
        if name == "draft_distance":  # What is too tight for a draft is so for any density.
            self._numbers["density_distance"] = max(self._numbers["density_distance"], self._numbers[name])
        return self._numbers[name] != before

    def next_geometry(self) -> None:
        """Loosen, no further than the start, each number whose estimates have long had room for a step."""
        for name, worst in self._worst.items():
            power, patience = _POWERS.get(name, -1), self._patience.get(name, _PATIENCE)
            tightened = (self._numbers[name] / self._start[name]) ** (1 / power)
            room = min(1 / (_MARGIN * worst + 1 / _LARGEST_STEP), tightened)
            calm = self._calm.get(name, 0)
            self._calm[name] = calm + 1 if calm < 0 or room >= min(_LEAST_STEP, tightened) > 1 else 0
            if self._calm[name] >= patience:
                self._numbers[name] = self._start[name] * (tightened / room) ** power
                self._calm[name] = -2 * patience  # On trial while it is negative.
        self._worst = {}
        self._failures.clear()

    def stored(self) -> dict[str, Any]:
        worst = {name: min(excess, _LARGEST_STEP) for name, excess in self._worst.items()}
        return self._numbers | {"worst": worst, "calm": dict(self._calm), "patience": dict(self._patience)}

    def restore(self, stored: dict[str, Any]) -> None:
        self._numbers = {name: stored.get(name, value) for name, value in self._start.items()}
        self._worst, self._calm, self._patience = (dict(stored.get(name, {})) for name in ("worst", "calm", "patience"))
