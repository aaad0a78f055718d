"""Error control of the CSS solver: the numbers it works with, and how they tighten when an estimate is too large."""

from dataclasses import dataclass

import numpy as np
from ase.units import Bohr, Hartree

from ..coulomb.long_waves import LongWaves
from ..runtime.accuracy import Settings
from ..runtime.errors import AccuracyError

DRAFT_THRESHOLD, DRAFT_TOLERANCE = 4e-4, 1e-3
"""Early SCC iterations need no more than this."""

_WATER_GAP = 0.4  # Hartree; the levels' thresholds were measured at about this gap.
_CHARGE_SHARE = 0.25  # of the level's limit, for δ/gap
_LARGEST_WAVE = 0.2 / Hartree  # A larger false potential makes the charges slosh.
_SMALLEST_THRESHOLD = {"float32": 2e-7, "float64": 1e-10}


@dataclass
class Control:
    """Starts from the accuracy level and does not loosen again, so an MD run pays for each lesson once."""

    density_distance: float
    overlap_distance: float
    threshold: float
    krylov_tolerance: float
    variant: str
    draft_distance: float = 12.5
    draft_tolerance: float = DRAFT_TOLERANCE
    pilot_steps: int = 44
    draft_pilot_steps: int = 28
    fermi: float | None = None  # The last Fermi level that gave the right count.
    survey: bool = False
    always_survey: bool = False
    counted: bool = False  # A survey or an exact count has confirmed which gap holds the Fermi level.

    @classmethod
    def start(cls, settings: Settings) -> "Control":
        variant = "scalar" if settings.variant == "auto" else settings.variant
        distances = settings.density_distance, settings.overlap_distance
        return cls(*distances, settings.threshold, settings.krylov_tolerance, variant)

    def doubt(self, lasting: bool) -> bool:
        """Replace the quick look at the spectrum by a survey, once or for good; return whether that is a change."""
        changed, self.survey = not self.survey, True
        self.always_survey |= lasting
        return changed

    def widen_density(self, excess: float) -> None:
        self.density_distance *= _growth(excess)

    def widen_draft(self, excess: float) -> None:
        self.draft_distance *= _growth(excess) ** 2  # Its errors fall only half as fast as a full density's.
        self.density_distance = max(self.density_distance, self.draft_distance)

    def widen_overlap(self, excess: float) -> None:
        self.overlap_distance *= _growth(excess)

    def tighten_krylov(self, excess: float) -> None:
        self.krylov_tolerance /= _tightening(excess)

    def calm_waves(self, settings: Settings, waves: LongWaves) -> float:
        """Take the long waves of a draft's error, which are in proportion to its tolerance; return their excess."""
        if (expected := wave_excess(settings, waves) * self.krylov_tolerance / self.draft_tolerance) > 1:
            self.tighten_krylov(expected)
        if (excess := waves.potential / _LARGEST_WAVE) > 1:
            self.draft_tolerance /= _tightening(excess)
        return excess

    def lower_threshold(self, settings: Settings, excess: float) -> bool:
        """Return whether the precision left room to lower it."""
        before = self.threshold
        self.threshold = max(before / float(np.clip(1.5 * excess, 2, 10)), _SMALLEST_THRESHOLD[settings.precision])
        self.tighten_krylov(excess)
        return self.threshold < before

    def suit_gap(self, settings: Settings, gap: float) -> bool:
        """An error δ of H′ changes ρ by δ/gap; lower the threshold to match, and return whether it moved."""
        allowed = max(settings.threshold / _WATER_GAP, _CHARGE_SHARE * settings.limits.charge_max) * gap
        wanted = max(min(settings.threshold, allowed), _SMALLEST_THRESHOLD[settings.precision])
        if wanted > self.threshold / 1.5:
            return False
        self.threshold = wanted
        return True


def out_of_reach(settings: Settings) -> AccuracyError:
    return AccuracyError(
        f"CSS cannot bring its error within accuracy='{settings.level}' in {settings.precision}: the gap is too small "
        "or the overlap too ill-conditioned. Check the structure, then use solver='exact', a higher "
        "electronic_temperature or another accuracy."
    )


def _tightening(excess: float) -> float:
    return float(np.clip(1.5 * excess, 2, 30))


def _growth(excess: float) -> float:
    """Errors fall by about e^11 over a colouring distance, so this much more removes a factor of `excess`."""
    return float(np.clip(1.025 + np.log(excess) / 11, 1.04, 1.5))


def contamination_excess(settings: Settings, samples: np.ndarray) -> float:
    """Return by what factor sampled charge errors (e) exceed what the level allows for charges and energy."""
    limits, rms = settings.limits, float(np.sqrt(np.mean(samples**2)))
    # Each atom's energy errs by about 0.4 Hartree per electron, at random; allow three standard deviations.
    energy = 3 * 0.4 * Hartree * rms / np.sqrt(len(samples))
    return max(1.1 * np.abs(samples).max() / limits.charge_max, 1.5 * rms / limits.charge_rms, energy / limits.energy)


def wave_excess(settings: Settings, waves: LongWaves) -> float:
    """Return by what factor the long waves of a density's error exceed what the forces and the SCC loop allow.

    A field gives about 0.3 e times itself in each component of force. The estimate may be low by a factor of 3 to 5.
    """
    return max(2.5 * waves.field * Hartree / Bohr / settings.limits.force_rms, waves.potential / _LARGEST_WAVE)
