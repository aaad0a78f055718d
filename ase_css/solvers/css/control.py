"""The numbers that CSS works with, and the ways in which a failed check tightens them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...runtime.accuracy import Settings
from ...runtime.errors import AccuracyError

SMALLEST_THRESHOLD = {"float32": 2e-7, "float64": 1e-10}
"""Below these, entries are rounding noise."""
COUNT_BIAS = 2e-6
"""What probing and thresholds add to the electron count, relatively: at most this for water with DFTB at `fast`."""

# A tolerance is divided by the excess and a margin, so that one remedy is enough. Within bounds: a small step is not
# worth a repeat, and a huge excess means that the estimate has broken down.
_MARGIN, _LEAST_FACTOR, _MOST_FACTOR, _MOST_THRESHOLD_FACTOR = 1.5, 2, 30, 10
# The same for a colouring distance, over which errors fall by about e^11.
_DECAY, _DISTANCE_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 11, 0.025, 1.04, 1.5
# Two widenings that have not removed this share of a moderate excess have stalled.
_STALLED_SHARE, _MODERATE_EXCESS = 0.6, 10

_STORED_AS = {
    "density_distance": "density_distance",
    "overlap_distance": "overlap_distance",
    "threshold": "threshold",
    "krylov_tolerance": "krylov_tolerance",
    "variant": "variant",
    "draft_distance": "draft_distance",
    "draft_tolerance": "draft_tolerance",
    "pilot_steps": "pilot_steps",
    "draft_pilot_steps": "draft_pilot_steps",
    "fermi": "fermi_level",
    "always_survey": "always_survey",
    "counted": "gap_confirmed",
    "count_bias": "count_bias",
}
"""The name in a checkpoint of each field that outlasts a geometry. The fields may be renamed; the names may not."""


@dataclass
class Control:
    """Starts from the accuracy level and does not loosen again, so an MD run pays for each lesson once.

    The first five fields are those of `Settings`.
    """

    settings: Settings
    density_distance: float
    overlap_distance: float
    threshold: float
    krylov_tolerance: float
    variant: str
    draft_distance: float = 12.5  # bohr; with the next, this gives water's charges to 1e-3 e
    draft_tolerance: float = 1e-3
    pilot_steps: int = 44  # What water needs, so that it is not run twice.
    draft_pilot_steps: int = 28
    fermi: float | None = None  # The last Fermi level that gave the right count.
    survey: bool = False  # The pilot runs on all colours, not on one narrow block.
    always_survey: bool = False
    counted: bool = False  # A survey or an exact count has confirmed which gap holds the Fermi level.
    count_bias: float = COUNT_BIAS
    # By check, those for which this geometry's colouring was widened.
    excesses: dict[type, list[float]] = field(default_factory=dict)

    @classmethod
    def start(cls, settings: Settings) -> "Control":
        variant = "scalar" if settings.variant == "auto" else settings.variant
        distances = settings.density_distance, settings.overlap_distance
        return cls(settings, *distances, settings.threshold, settings.krylov_tolerance, variant)

    def stored(self) -> dict[str, Any]:
        return {name: getattr(self, attribute) for attribute, name in _STORED_AS.items()}

    def restore(self, stored: dict[str, Any]) -> None:
        for attribute, name in _STORED_AS.items():
            setattr(self, attribute, stored[name])
        self.survey = self.always_survey

    def ask_for_survey(self, lasting: bool) -> bool:
        """Replace the quick look at the spectrum by a survey, once or for good; return whether that is a change."""
        changed, self.survey = not self.survey, True
        self.always_survey |= lasting
        return changed

    def widen_density(self, check: type, excess: float, exact: bool) -> None:
        """Use more colours for ρ. If it is `exact` already, or that has stalled, the thresholds are at fault."""
        earlier = self.excesses.setdefault(check, [])
        stalled = len(earlier) > 1 and _STALLED_SHARE * earlier[-2] < excess < _MODERATE_EXCESS
        earlier.append(excess)
        if not exact:
            self.density_distance *= _growth(excess)
        if exact or stalled:
            before, smallest = self.threshold, SMALLEST_THRESHOLD[self.settings.precision]
            self.threshold = max(before / min(_tightening(excess), _MOST_THRESHOLD_FACTOR), smallest)
            self.tighten_krylov(excess)
            if exact and self.threshold == before:
                raise out_of_reach(self.settings)

    def widen_draft(self, excess: float) -> None:
        self.draft_distance *= _growth(excess) ** 2  # Its errors fall only half as fast as a full density's.
        self.density_distance = max(self.density_distance, self.draft_distance)

    def widen_overlap(self, excess: float) -> None:
        self.overlap_distance *= _growth(excess)

    def tighten_krylov(self, excess: float) -> None:
        self.krylov_tolerance /= _tightening(excess)

    def tighten_draft(self, excess: float) -> None:
        self.draft_tolerance /= _tightening(excess)


class OutOfReach(AccuracyError):
    """No tightening helps any more, though more digits might."""


class NeedsDouble(OutOfReach):
    """More digits are all that is missing."""


def out_of_reach(settings: Settings) -> AccuracyError:
    return OutOfReach(
        f"CSS cannot bring its error within accuracy='{settings.level}' in {settings.precision}: the gap is too small "
        "or the overlap too ill-conditioned. Check the structure, then use solver='exact', a higher "
        "electronic_temperature or another accuracy."
    )


def _tightening(excess: float) -> float:
    return float(np.clip(np.nan_to_num(_MARGIN * excess, nan=_MOST_FACTOR), _LEAST_FACTOR, _MOST_FACTOR))


def _growth(excess: float) -> float:
    wanted = 1 + _DISTANCE_MARGIN + np.log(excess) / _DECAY
    return float(np.clip(np.nan_to_num(wanted, nan=_MOST_GROWTH), _LEAST_GROWTH, _MOST_GROWTH))
