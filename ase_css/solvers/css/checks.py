"""Every estimate of CSS's error, in the order in which a density meets them. runtime/checks.py has the loop.

The allowances were set against diagonalisation, on the systems of benchmarks/estimates.py.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Hartree

from ...coulomb.long_waves import LongWaves
from ..checks import force_excess, rms
from .control import SMALLEST_THRESHOLD, Control, NeedsDouble, out_of_reach
from .pilot import Plan

_TOLERABLE = 3.0  # An iteration without forces is not the last. It tightens too, but may exceed the level by this.


class SpareProbe(NamedTuple):
    """Measures X S X − 1 or X H X − H′ on a vector unrelated to the colours. Widens the colouring of X and H′."""

    control: Control
    error: float
    exact: bool  # Every orbital has its own colour already.

    def excess(self) -> float:
        thresholds, roundings = 40, 50  # Up to here, the errors of ρ itself were measured to dominate.
        allowed = thresholds * self.control.threshold + roundings * np.finfo(self.control.settings.dtype).eps
        return float(self.error / allowed)

    def tighten(self, excess: float) -> bool:
        if self.exact or not np.isfinite(excess):
            raise out_of_reach(self.control.settings)
        self.control.widen_overlap(excess)
        return True


class ThresholdOverGap(NamedTuple):
    """An error δ of H′ changes ρ by δ/gap. Allows what water has, or a share of the limit; lowers the threshold."""

    control: Control
    gap: float

    def _wanted(self) -> float:
        settings = self.control.settings
        water_gap, share_of_limit = 0.4, 0.25  # The levels' thresholds were measured at about this gap, in Hartree.
        allowed = max(settings.threshold / water_gap, share_of_limit * settings.limits.charge_max) * self.gap
        return max(min(settings.threshold, allowed), SMALLEST_THRESHOLD[settings.precision])

    def excess(self) -> float:
        slack = 1.5  # Or each wobble of the gap would rebuild X.
        return self.control.threshold / (slack * self._wanted())

    def tighten(self, excess: float) -> bool:
        self.control.threshold = self._wanted()
        return True


class NarrowBands(NamedTuple):
    """Measures the largest share of the electrons per Hartree in any band. Asks for more steps and more digits.

    Across a wide band, the polynomial's errors and its rounding cancel in the energy. In a gas or an ionic solid, most
    electrons have nearly the same energy, and so the same error. Steps gain quickly there.
    """

    control: Control
    plan: Plan

    def _narrowness(self) -> float:
        """Return 1 for a liquid or a covalent solid, and more for narrower bands."""
        levels, bands, broad = self.plan.levels, self.plan.bands, 5.0  # Water has 2.5, and solid neon 50.
        electrons = levels.capacities * self.plan.filling(levels.energies)
        in_band = np.histogram(levels.energies, bands.ravel(), weights=electrons)[0][::2]
        return max(float(np.max(in_band / np.diff(bands).ravel())) / max(electrons.sum(), 1.0) / broad, 1.0)

    def _wanted(self) -> float:
        most = 300  # Neon needs this; a small molecule's levels would ask for any factor.
        return self.control.settings.krylov_tolerance / min(self._narrowness() ** 3, most)

    def excess(self) -> float:
        slack, in_single = 3.0, 2.5  # Or each wobble would make a new plan; rock salt is just beyond the second.
        rounding = self._narrowness() / in_single if self.control.settings.precision == "float32" else 0.0
        return max(self.control.krylov_tolerance / (slack * self._wanted()), rounding)

    def tighten(self, excess: float) -> bool:
        self.control.krylov_tolerance = min(self.control.krylov_tolerance, self._wanted())
        if self.excess() > 1:
            raise NeedsDouble("The bands are too narrow for single precision.")
        return True


COUNTABLE = 1.0
"""With a larger bias, in electrons, the count cannot tell that a state is filled wrongly."""
_FUTILE = 0.01  # of the level's tolerance; a count that is still wrong does not come from too few steps
_COUNT_NOISE = 0.7  # electrons; far below the 2 of a wrongly filled state
_HARMLESS_BIAS = 0.1  # of the level's rms charge error, per electron
_BIAS_MARGIN = 1.5  # The bias varies by as much between iterations.


class ElectronCount(NamedTuple):
    """Measures Tr ρS − N, which shows a Fermi level in the wrong gap. Asks for a survey, then for more steps.

    Probing and thresholds bias the count in proportion to size. Once a survey has counted the states, a small
    remainder is that bias, and is allowed from then on.
    """

    control: Control
    miscount: float
    electrons: float
    drop_regions: Callable[[], None] | None  # If there are hard regions, they are the likelier cause.

    def excess(self) -> float:
        bias = self.control.count_bias * self.electrons
        allowed = _COUNT_NOISE + bias
        if bias <= COUNTABLE:  # The bias could also hide a wrongly filled state.
            allowed = min(allowed, 2 - bias)
        return abs(self.miscount) / allowed

    def tighten(self, excess: float) -> bool:
        control, relative = self.control, abs(self.miscount) / self.electrons
        if self.drop_regions:
            self.drop_regions()
        elif not control.ask_for_survey(lasting=False):
            if relative <= _HARMLESS_BIAS * control.settings.limits.charge_rms:
                control.count_bias = _BIAS_MARGIN * relative
                return False
            if control.krylov_tolerance < _FUTILE * control.settings.krylov_tolerance:
                raise out_of_reach(control.settings)
            control.tighten_krylov(excess)
        return True


_TRIED = 0.2  # of the level's tolerance; one or two tightenings
TRUNCATION_TOLERANCES = 4
"""The last two terms of a converged series are up to this many times its error."""


class Truncation(NamedTuple):
    """Measures what the last two Krylov steps added to any entry. Asks for more steps.

    Far too much means that the series diverges on a state that the quick look missed, and asks for surveys instead.
    If more steps have been tried, the cause may be a gap state's tail outside its hard region, where no length helps.
    """

    control: Control
    change: float
    widen_regions: Callable[[], None] | None = None

    def excess(self) -> float:
        return self.change / (TRUNCATION_TOLERANCES * self.control.settings.krylov_tolerance)

    def tighten(self, excess: float) -> bool:
        diverges, control = not excess < 10, self.control
        if self.widen_regions and control.krylov_tolerance < _TRIED * control.settings.krylov_tolerance:
            self.widen_regions()
        elif not (diverges and self.control.ask_for_survey(lasting=True)):
            self.control.tighten_krylov(excess)
        return True


_WATER_CONDITION, _MOST_AMPLIFICATION = 6.0, 2.0  # That of S with DFTB; GFN1's is twice as large.


class Contamination(NamedTuple):
    """Measures the asymmetry of ρ, as charges. Allows the level's charge and energy errors; widens ρ's colouring."""

    control: Control
    samples: np.ndarray
    exact: bool
    final: bool
    condition: float  # of S

    def excess(self) -> float:
        limits, typical = self.control.settings.limits, rms(self.samples)
        safety_of_largest, safety_of_rms = 1.1, 1.5  # How much the true errors have exceeded the samples.
        deviations, per_electron = 3, 0.4 * Hartree  # Each atom's energy errs at random, by about this.
        if not self.exact:  # Diffuse orbitals, such as GFN1's, hold large entries of ρ that move little charge.
            per_electron *= np.clip(self.condition / _WATER_CONDITION, 1, _MOST_AMPLIFICATION) ** 2
        energy = deviations * per_electron * typical / np.sqrt(len(self.samples))
        largest = safety_of_largest * np.abs(self.samples).max()
        return float(
            np.max([largest / limits.charge_max, safety_of_rms * typical / limits.charge_rms, energy / limits.energy])
        )

    def tighten(self, excess: float) -> bool:
        self.control.widen_density(type(self), excess, self.exact)
        # To repeat an iteration costs as much as the next, so one that can pass for a draft is kept.
        return self.final or not DraftContamination(self.control, self.samples).excess() <= _TOLERABLE


_LARGEST_WAVE = 0.2 / Hartree  # A larger false potential makes the charges slosh.


def _wave_excess(control: Control, waves: LongWaves) -> float:
    force_per_field = 2.5  # An atom has about 0.3 e in each component, and the estimate may be low by 3 to 5 times.
    force = force_per_field * waves.field * Hartree / Bohr
    return max(force / control.settings.limits.force_rms, waves.potential / _LARGEST_WAVE)


class TruncationField(NamedTuple):
    """Measures the smooth field of the charge that truncation misplaces; it grows with the box.

    Asks for more steps.
    """

    control: Control
    waves: LongWaves
    final: bool

    def excess(self) -> float:
        return _wave_excess(self.control, self.waves)

    def tighten(self, excess: float) -> bool:
        self.control.tighten_krylov(excess)
        return self.final or not excess <= _TOLERABLE


class ForceAsymmetry(NamedTuple):
    """Measures the force from an atom's rows less that from its columns. Allows the level's; widens ρ's colouring."""

    control: Control
    samples: np.ndarray
    exact: bool

    def excess(self) -> float:
        return force_excess(self.samples, self.control.settings.limits)

    def tighten(self, excess: float) -> bool:
        self.control.widen_density(type(self), excess, self.exact)
        return True


# Drafts only have to lead the SCC loop the right way, so they are checked for gross errors alone.


class DraftSanity(NamedTuple):
    """Measures a draft's last steps and its count, for a missed state or a wrong gap. Asks for a survey."""

    control: Control
    change: float
    miscount: float
    electrons: float

    def excess(self) -> float:
        largest_change, count_bias = 0.04, 1e-4  # Forty times a draft's tolerance; fifty times a full density's bias.
        allowed_count = _COUNT_NOISE + count_bias * self.electrons
        return float(np.maximum(self.change / largest_change, abs(self.miscount) / allowed_count))

    def tighten(self, excess: float) -> bool:
        return self.control.ask_for_survey(lasting=False)


class DraftContamination(NamedTuple):
    """Measures the asymmetry of a draft's ρ. Allows what does not lead the SCC loop astray; widens its colouring."""

    control: Control
    samples: np.ndarray

    def excess(self) -> float:
        return rms(self.samples) / 1e-3

    def tighten(self, excess: float) -> bool:
        self.control.widen_draft(excess)
        return True


class ForeseenField(NamedTuple):
    """Scales a draft's truncation field to the full tolerance, and asks for more steps before a full density fails."""

    control: Control
    waves: LongWaves

    def excess(self) -> float:
        return _wave_excess(self.control, self.waves) * self.control.krylov_tolerance / self.control.draft_tolerance

    def tighten(self, excess: float) -> bool:
        self.control.tighten_krylov(excess)
        return False


class DraftField(NamedTuple):
    """Measures the smooth potential of a draft's truncation. Allows what does not slosh; asks for more draft steps."""

    control: Control
    waves: LongWaves

    def excess(self) -> float:
        return self.waves.potential / _LARGEST_WAVE

    def tighten(self, excess: float) -> bool:
        self.control.tighten_draft(excess)
        return excess > _TOLERABLE
