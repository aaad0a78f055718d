"""The two ways to apply f(H′) to the probes, and the choice between them.

The scalar variant replays one polynomial on every probe. If that would be very long, the matrix variant takes over.
"""

from dataclasses import replace

from ...runtime.checks import Attempt
from ...runtime.errors import AccuracyError
from ...runtime.threads import blas_threads
from ...sparse.matrix import TiledMatrix
from ...sparse.probing import Probes
from ..protocol import Electrons, effective_gap
from ..tally import Tally
from . import estimates
from .basis import Basis
from .budget import Remedy
from .matrix_variant import Outcome, basis_bytes, matrix_density
from .orthogonal import Operators
from .pilot import Pilot, Plan, Remainder, no_gap
from .regions.correction import HardRegions
from .scalar_variant import scalar_density

_MOST_STEPS = 5000  # The longest polynomial, which a metal needs at 300 K.
_MOST_COLD_STEPS = 1500  # The same at 0 K. It is enough for a gap of 0.2 eV.
_MOST_DRAFT_STEPS = 400  # The same for a draft. Beyond it, heating the electrons is cheaper.
_HOT = 0.008  # Hartree; k_B T of a heated draft, 2,500 K.
_HOT_PILOT = 180  # About the fewest Lanczos steps that resolve that temperature.
_LARGEST_DENSE = 6000  # orbitals; up to here, the matrix variant can afford to span the whole space.
_MATRIX_STEPS = range(10, 100, 6)  # The lengths at which the matrix variant tests its convergence.
_MATRIX_COST = 3  # The cost of the matrix variant, in diagonalisations.
_DRAFT_COST = 0.2  # The cost of a draft, in full densities.


class NoDraft(Exception):
    """A full density would be cheaper."""


def apply_fermi_function(
    basis: Basis, hard: HardRegions | None, operators: Operators, probes: Probes, electrons: Electrons, tally: Tally
) -> Attempt[Outcome]:
    """Add ρ = 2 X f(H′) X to the tally, and ρ_E too if it wants forces."""
    budget, kept = basis.budget, basis.kept
    if budget.take(Remedy.NEW_PLAN):
        kept.fail()
    if hard:
        hard.drop_if_asked()
    if kept.variant == "scalar":
        key = [
            budget[Remedy.STEPS],
            budget[Remedy.THRESHOLD],
            float(budget.wants(Remedy.THOROUGH_LOOK)),
            *electrons.signature,
        ]
        recalled = None if budget.draft else kept.recall(key, tally.with_forces)
        with basis.timer("pilot"):
            plan = recalled or (_draft_plan if budget.draft else _plan)(
                basis, hard, operators.orthogonal, probes, electrons
            )
        if plan.expansion is not None:
            if not budget.draft:
                yield estimates.threshold_over_gap(budget, effective_gap(plan.levels, electrons))
            if not (budget.draft or budget.settings.krylov_steps):
                yield estimates.narrow_bands(budget, plan.crowding)
            change, bias = scalar_density(basis, operators, plan, probes, tally)
            kept.keep(plan, key)
            kept.note_truncation(estimates.truncation(budget, change).excess)
            entropy = plan.filling.entropy(plan.levels.energies, plan.levels.capacities)
            temperature = max(plan.filling.temperature, electrons.temperature)
            return Outcome(
                plan.levels, entropy, temperature, plan.expansion.steps, change, bias, plan, recalled is not None
            )
        kept.variant = "matrix"
    outcome = _matrix_variant(basis, operators, probes, electrons, tally)
    yield estimates.threshold_over_gap(budget, effective_gap(outcome.levels, electrons))
    return outcome


def _pilot(basis: Basis, orthogonal: TiledMatrix, probes: Probes, electrons: Electrons, most_steps: int) -> Pilot:
    budget, kept = basis.budget, basis.kept
    return Pilot(
        orthogonal, probes, basis.workspace, electrons, budget[Remedy.STEPS], most_steps, kept.fermi,
        lasting=kept.lasting and not budget.draft, fixed_steps=None if budget.draft else budget.settings.krylov_steps,
    )  # fmt: skip


def _plan(
    basis: Basis, hard: HardRegions | None, orthogonal: TiledMatrix, probes: Probes, electrons: Electrons
) -> Plan:
    """Return the polynomial to replay. It has no expansion if the matrix variant is to take over."""
    budget, kept, resources = basis.budget, basis.kept, basis.resources
    can_switch = budget.settings.variant == "auto" and not (
        isinstance(electrons, Remainder) or resources.yields_to_exact
    )
    can_switch &= basis.sites.size <= _LARGEST_DENSE and basis_bytes(probes, _MATRIX_STEPS[0]) < resources.spare_memory
    most_steps = _MOST_STEPS if electrons.temperature else _MOST_COLD_STEPS
    if resources.yields_to_exact or can_switch:
        most_steps = min(
            most_steps, basis.affordable_steps(orthogonal, probes, 1) * (_MATRIX_COST if can_switch else 1)
        )
    pilot, thorough = _pilot(basis, orthogonal, probes, electrons, most_steps), budget.wants(Remedy.THOROUGH_LOOK)
    plan = (hard and hard.plan(pilot, kept.pilot_steps, thorough)) or pilot.plan(kept.pilot_steps, thorough)
    # In a huge system the electron count is too coarse to confirm the gap, so a thorough look must.
    too_coarse = budget[Remedy.COUNT_BIAS] * electrons.count > estimates.COUNTABLE
    unsure = too_coarse and not thorough and plan.hidden is None
    if unsure and (plan.ambiguous or not (kept.counted or pilot.confirms(plan))):
        plan = pilot.plan(plan.pilot_steps, True)
    if plan.expansion is not None:
        kept.pilot_steps, kept.counted = plan.pilot_steps, True
    elif not can_switch:
        raise no_gap(plan.levels, electrons, most_steps, budget.settings.level)
    return plan


def _draft_plan(
    basis: Basis, hard: HardRegions | None, orthogonal: TiledMatrix, probes: Probes, electrons: Electrons
) -> Plan:
    """Far from self-consistency there may be no gap. Heat then smooths the Fermi function."""
    yields, steps, longest = basis.resources.yields_to_exact, basis.kept.draft_pilot_steps, _MOST_STEPS
    if yields or basis.sites.size <= _LARGEST_DENSE:  # If full densities lose to diagonalising, so do their drafts.
        longest = min(longest, basis.affordable_steps(orthogonal, probes, _DRAFT_COST if yields else 1))
    pilot = _pilot(basis, orthogonal, probes, electrons, min(_MOST_DRAFT_STEPS, longest))
    thorough = basis.budget.wants(Remedy.THOROUGH_LOOK)
    # A long look that has missed a state means that the gap is closing, and to look again costs more than heat.
    closing = thorough and steps > _HOT_PILOT
    plan = (hard and hard.plan(pilot, steps, thorough)) or (None if closing else pilot.plan(steps, thorough))
    if plan is None or plan.expansion is None:
        hot = replace(electrons, temperature=max(electrons.temperature, _HOT))
        plan = replace(pilot, electrons=hot, most_steps=longest).plan(_HOT_PILOT, True)
    if plan.expansion is None:
        raise no_gap(plan.levels, electrons, longest, basis.budget.settings.level) if yields else NoDraft
    basis.kept.draft_pilot_steps = plan.pilot_steps
    return plan


def _matrix_variant(basis: Basis, operators: Operators, probes: Probes, electrons: Electrons, tally: Tally) -> Outcome:
    budget, settings = basis.budget, basis.budget.settings
    wanted = [settings.krylov_steps] if settings.krylov_steps else _MATRIX_STEPS
    lengths = [steps for steps in wanted if basis_bytes(probes, steps) < basis.resources.spare_memory]
    if not lengths:
        raise AccuracyError(
            f"The matrix variant needs {basis_bytes(probes, wanted[0]) / 1e9:.2g} GB for its basis, more than is "
            "allowed. Use variant='auto', or raise max_memory_gb."
        )
    with basis.timer("block Lanczos"), blas_threads(basis.sites.size):
        overlap = basis.matrices.overlap()
        outcome = matrix_density(operators, overlap, probes, electrons, budget[Remedy.STEPS], lengths, tally)
    if settings.error_control and not settings.krylov_steps and estimates.truncation(budget, outcome.change).excess > 1:
        raise no_gap(outcome.levels, electrons, outcome.steps, settings.level)
    return outcome
