"""The CSS solver (Jiang et al., arXiv:2605.20918): ρ R = 2 X f(H′) X R for coloured probes R, by SpMM alone.

Each attempt estimates its own errors. One that falls short tightens the `Control` and returns None, to be repeated.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from ase.units import Hartree, kB

from ..geometry.sites import Sites
from ..runtime.accuracy import Settings
from ..runtime.errors import AccuracyError
from ..runtime.ranks import Ranks
from ..runtime.threads import blas_threads
from ..runtime.timing import Timer
from ..sparse.blocks import Workspace
from ..sparse.matrix import Rows, TiledMatrix
from ..sparse.polynomial import Expansion
from ..sparse.probing import Probes
from .basis import Basis
from .control import DRAFT_THRESHOLD, DRAFT_TOLERANCE, Control, contamination_excess, out_of_reach, wave_excess
from .matrix_variant import Outcome, basis_bytes, matrix_density
from .orthogonal import Operators
from .pilot import Pilot, Plan
from .protocol import Density, Electrons, Levels, Matrices
from .scalar_variant import scalar_density
from .tally import Tally

_MOST_STEPS = 5000
_MOST_COLD_STEPS = 1500  # At 0 K there may be no gap to find; this resolves one of about 0.2 eV.
_ATTEMPTS = 20
_LARGEST_DENSE = 6000  # orbitals; up to here the matrix variant can afford to exhaust the space
_COUNT_BIAS = 2e-6  # What probing and thresholds may add to the electron count, relatively.
_COUNTABLE = 1.5  # electrons; with a larger bias, the count cannot tell that a state is filled wrongly
_TOLERABLE = 3.0  # An iteration without forces is not the last, and may exceed the level by this factor.

_DRAFT_CONTAMINATION = 1e-3  # e, rms; a worse draft would lead the SCC loop astray
_DRAFT_STEPS, _DRAFT_TEMPERATURE = 400, 0.008
_MOST_HEATED = 12  # drafts; a gap that has not opened by then is not going to


@dataclass(frozen=True)
class Resources:
    """What the solver may spend."""

    spare_memory: float  # bytes beyond what the scalar variant needs
    lean: bool  # Trade speed for memory.
    yields_to_exact: bool  # Give up as soon as diagonalising would be cheaper.
    grid: tuple[Ranks, Ranks, Ranks]  # All ranks, this one's domains, and its colour groups.


def _effective_gap(levels: Levels, electrons: Electrons) -> float:
    """Return the energy by which an error of H′ is divided in ρ."""
    return float(max(np.nan_to_num(levels.lumo - levels.homo, nan=1.0), 2 * np.pi * electrons.temperature, 1e-4))


class CSSSolver:
    name = "css"

    def __init__(self, settings: Settings, seed: int, resources: Resources, timer: Timer) -> None:
        self.settings, self.dtype, self.drafts = settings, settings.dtype, settings.variant != "matrix"
        self.lean, self._resources, self._timer = resources.lean, resources, timer
        self._control, self._workspace = Control.start(settings), Workspace(keep=not resources.lean)
        self.basis = Basis(settings, self._control, seed, resources.lean, self._workspace, timer)

    def rows(self, size: int) -> tuple[Rows, Ranks]:
        everyone, domains, groups = self._resources.grid
        return Rows(size, domains, groups), everyone

    def prepare(self, sites: Sites, matrices: Matrices) -> None:
        self.basis.prepare(sites, matrices)
        self._heated, self._excesses = 0, (np.inf, np.inf)

    def release(self) -> None:
        self.basis.release()

    def learned(self) -> dict[str, Any]:
        return asdict(self._control)

    def restore(self, learned: dict[str, Any]) -> None:
        vars(self._control).update(learned)  # In place, as the basis shares it.

    def refine(self, excess: float) -> bool:
        if not self.settings.error_control or self.settings.krylov_steps:
            return False
        control, exact = self._control, self.basis.probes(self._control.density_distance).exact
        stalled, self._excesses = 0.6 * self._excesses[0] < excess < 10, (self._excesses[1], excess)
        if not exact:
            control.widen_density(excess)
        if exact or stalled:  # What more colours do not remove comes from the thresholds.
            lowered = control.lower_threshold(self.settings, excess)
            if exact and not lowered:
                raise out_of_reach(self.settings)
        return True

    def solve(self, potential: np.ndarray, electrons: Electrons, draft: bool, forces: bool) -> Density:
        for _ in range(_ATTEMPTS):
            if draft and self._control.variant == "scalar" and self._heated < _MOST_HEATED:
                density = self._draft(potential, electrons)
            else:
                density = self._attempt(potential, electrons, forces)
            if density is not None:
                self._control.survey, self._control.fermi = self._control.always_survey, float(density.levels.fermi)
                return density
        raise out_of_reach(self.settings)

    def _no_gap(self, levels: Levels, electrons: Electrons, steps: int) -> AccuracyError:
        return AccuracyError(
            f"The gap is at most {(levels.lumo - levels.homo) * Hartree:.2g} eV, which at "
            f"{electrons.temperature * Hartree / kB:.0f} K needs more than {steps} Krylov steps for accuracy="
            f"'{self.settings.level}'. Check the total charge; for a metal or a radical, raise electronic_temperature "
            "(1000 K or more) or use solver='exact'."
        )

    def _draft(self, potential: np.ndarray, electrons: Electrons) -> Density | None:
        """Return a cheap density, checked only for gross errors. With a narrow gap or none, electrons are heated."""
        control, tolerance = self._control, self._control.draft_tolerance
        operators = self.basis.transformed(potential, control.draft_distance, DRAFT_THRESHOLD)
        probes = self.basis.probes(control.draft_distance)
        pilot = Pilot(operators.orthogonal, probes, self._workspace, electrons, tolerance, _DRAFT_STEPS, control.fermi)
        with self._timer("pilot"):
            plan = pilot.plan(control.draft_pilot_steps, control.survey)
            if heated := plan.expansion is None:
                self._heated += 1
                hot = Electrons(electrons.count, max(electrons.temperature, _DRAFT_TEMPERATURE))
                plan = replace(pilot, electrons=hot, most_steps=_MOST_STEPS).plan(plan.pilot_steps, True)
        if plan.expansion is None:
            raise self._no_gap(plan.levels, electrons, _MOST_STEPS)
        control.draft_pilot_steps, tally = (
            plan.pilot_steps,
            Tally(self.basis.matrices, self.basis.sites, potential, False),
        )
        change = self._replay(operators, plan.expansion, probes, tally)
        del operators, pilot
        (density, miscount), samples = self._finish(tally, plan.levels, 0.0, electrons), tally.population_samples()
        trusted = change < 40 * DRAFT_TOLERANCE and abs(miscount) < 0.7 + 50 * _COUNT_BIAS * electrons.count
        if not trusted and plan.gapped and control.doubt(lasting=False):
            return None
        excess = float(np.sqrt(np.mean(samples**2))) / _DRAFT_CONTAMINATION
        if self.settings.error_control and excess > 1 and not probes.exact:
            control.widen_draft(excess)
            return None
        waves = tally.truncation_waves()
        if self.settings.error_control and plan.gapped and control.calm_waves(self.settings, waves) > _TOLERABLE:
            return None
        errors = {"contamination": float(np.abs(samples).max())}
        return replace(density, errors=errors, approximation=(probes.distance, tolerance, heated))

    def _attempt(self, potential: np.ndarray, electrons: Electrons, forces: bool) -> Density | None:
        control, settings, basis = self._control, self.settings, self.basis
        operators, sparsity = basis.checked(potential, forces)
        probes = basis.probes(control.density_distance)
        tally = Tally(basis.matrices, basis.sites, potential, forces, basis.pruning)
        variant = self._scalar_variant if control.variant == "scalar" else self._matrix_variant
        outcome = variant(operators, probes, electrons, tally)
        if outcome is None:
            return None
        del operators
        density, miscount = self._finish(tally, outcome.levels, outcome.entropy, electrons)
        samples, waves = tally.population_samples(), tally.truncation_waves()
        if settings.error_control and not settings.krylov_steps:
            truncation = outcome.change / (4 * settings.krylov_tolerance)
            # A quick look at the spectrum can choose the wrong gap, or miss a state on which the series diverges.
            bias = _COUNT_BIAS * electrons.count
            allowed = 0.7 + bias if control.survey or bias > _COUNTABLE else min(0.7 + bias, 2 - bias)
            wrong_gap = not abs(miscount) < allowed
            if (wrong_gap or not truncation < 10) and control.doubt(lasting=not wrong_gap):
                return None
            excess = contamination_excess(settings, samples)
            if truncation <= 1 and excess > 1 and self.refine(excess) and (forces or excess > _TOLERABLE):
                return None
            if wrong_gap or not truncation <= 1:
                control.tighten_krylov(np.nan_to_num(truncation, nan=30))
                return None
            if (excess := wave_excess(settings, waves)) > 1:
                control.tighten_krylov(excess)
                if forces or excess > _TOLERABLE:
                    return None
        errors = {
            "krylov": outcome.change,
            "contamination": float(np.abs(samples).max()),
            "threshold": 0.5 * control.threshold / _effective_gap(outcome.levels, electrons),
            "sparsity": sparsity,
            "field": waves.field,
        }
        return replace(density, colors=probes.count, krylov_steps=outcome.steps, errors=errors)

    def _threshold_suits(self, levels: Levels, electrons: Electrons) -> bool:
        gap = _effective_gap(levels, electrons)
        return not (self.settings.error_control and self._control.suit_gap(self.settings, gap))

    def _scalar_variant(
        self, operators: Operators, probes: Probes, electrons: Electrons, tally: Tally
    ) -> Outcome | None:
        plan = self._plan(operators.orthogonal, probes, electrons)
        if plan.expansion is None or not self._threshold_suits(plan.levels, electrons):
            return None
        change = self._replay(operators, plan.expansion, probes, tally)
        levels = plan.levels
        return Outcome(levels, plan.filling.entropy(levels.energies, levels.capacities), plan.expansion.steps, change)

    def _replay(self, operators: Operators, expansion: Expansion, probes: Probes, tally: Tally) -> float:
        return scalar_density(
            operators, expansion, self.settings.tier_power, probes, tally, self._workspace, self._timer
        )

    def _plan(self, orthogonal: TiledMatrix, probes: Probes, electrons: Electrons) -> Plan:
        """Return the recurrence to replay. If it would be too long, change to the matrix variant or give up."""
        control, settings, resources, size = self._control, self.settings, self._resources, self.basis.sites.size
        can_switch = settings.variant == "auto" and size <= _LARGEST_DENSE and not resources.yields_to_exact
        can_switch &= basis_bytes(probes, 10) < resources.spare_memory
        # Diagonalising takes about as long as this many steps.
        dense_steps = int(10 * size**3 / (probes.rows.domains.sum(orthogonal.values.nbytes) * probes.count))
        most_steps = _MOST_STEPS if electrons.temperature else _MOST_COLD_STEPS
        if resources.yields_to_exact or can_switch:
            most_steps = min(
                most_steps, max(dense_steps, 60) if resources.yields_to_exact else max(3 * dense_steps, 120)
            )
        with self._timer("pilot"):
            pilot = Pilot(
                orthogonal, probes, self._workspace, electrons, control.krylov_tolerance, most_steps, control.fermi
            )
            plan = pilot.plan(control.pilot_steps, control.survey)
            # In a huge system the electron count is too coarse to confirm the gap, so a survey must.
            unsure = _COUNT_BIAS * electrons.count > _COUNTABLE and not control.survey
            if unsure and (plan.rivals or not (control.counted or pilot.confirms(plan))):
                plan = pilot.plan(plan.pilot_steps, True)
        if plan.expansion is None:
            if not can_switch:
                raise self._no_gap(plan.levels, electrons, most_steps)
            control.variant = "matrix"
            return plan
        control.pilot_steps, control.counted = plan.pilot_steps, True
        return pilot.with_steps(plan, settings.krylov_steps) if settings.krylov_steps else plan

    def _matrix_variant(
        self, operators: Operators, probes: Probes, electrons: Electrons, tally: Tally
    ) -> Outcome | None:
        fixed = self.settings.krylov_steps
        lengths = [
            n
            for n in ([fixed] if fixed else range(10, 100, 6))
            if basis_bytes(probes, n) < self._resources.spare_memory
        ]
        if not lengths:
            raise AccuracyError(
                f"The matrix variant needs {basis_bytes(probes, fixed or 10) / 1e9:.2g} GB for its basis, more than is "
                "allowed. Use variant='auto', or raise max_memory_gb."
            )
        with self._timer("block Lanczos"), blas_threads(self.basis.sites.size):
            tolerance = self._control.krylov_tolerance
            outcome = matrix_density(
                operators, self.basis.matrices.overlap(), probes, electrons, tolerance, lengths, tally
            )
        if not fixed and self.settings.error_control and outcome.change > 4 * self.settings.krylov_tolerance:
            raise self._no_gap(outcome.levels, electrons, outcome.steps)
        return outcome if self._threshold_suits(outcome.levels, electrons) else None

    def _finish(self, tally: Tally, levels: Levels, entropy: float, electrons: Electrons) -> tuple[Density, float]:
        """Return the density with its count restored, and the count's error."""
        populations, forces = tally.populations(), tally.forces()
        count = float(populations.sum())
        scale = electrons.count / count if count > 0 else 0.0
        density = Density(populations * scale, tally.energy * (1 if forces else scale), entropy, levels, forces)
        return density, count - electrons.count
