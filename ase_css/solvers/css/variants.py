"""The two ways to apply f(H′) to the probes, and the choice between them.

The scalar variant replays one polynomial on every probe. If that would be very long, the matrix variant takes over.
"""

from ...runtime.checks import Attempt
from ...runtime.errors import AccuracyError
from ...runtime.threads import blas_threads
from ...sparse.matrix import TiledMatrix
from ...sparse.probing import Probes
from ..protocol import SMOOTHING_HEAT, DraftDeclined, Electrons, effective_gap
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
_LARGEST_DENSE = 6000  # orbitals; up to here, the matrix variant can afford to span the whole space.
_MATRIX_STEPS = range(10, 100, 6)  # The lengths at which the matrix variant tests its convergence.
_MATRIX_COST = 3  # The cost of the matrix variant, in diagonalisations.


def apply_fermi_function(
    basis: Basis, hard: HardRegions | None, operators: Operators, probes: Probes, electrons: Electrons, tally: Tally
) -> Attempt[Outcome]:
    """Add ρ = 2 X f(H′) X to the tally, and ρ_E too if it wants forces."""
    budget, kept, shared = basis.budget, basis.kept, basis.shared
    if budget.take(Remedy.NEW_PLAN):
        shared.plan = None
    if hard:
        hard.drop_if_asked()
    if kept.variant == "scalar":
        key = [  # A kept polynomial serves only while all of these are the same.
            budget[Remedy.STEPS],
            budget[Remedy.THRESHOLD],
            float(budget.wants(Remedy.THOROUGH_LOOK)),
            *electrons.signature,
        ]
        keeps = budget.grade.keeps_plans and not tally.with_forces
        recalled = shared.recall(key) if keeps else None
        with basis.timer("pilot"):
            plan = recalled or _plan(basis, hard, operators.orthogonal, probes, electrons)
        if plan.expansion is not None:
            yield estimates.threshold_over_gap(budget, effective_gap(plan.levels, electrons))
            if not budget.settings.krylov_steps:
                yield estimates.narrow_bands(budget, plan.crowding)
            change, bias = scalar_density(basis, operators, plan, probes, tally)
            if keeps:
                shared.keep(plan, key, estimates.truncation(budget, change).excess)
            entropy = plan.filling.entropy(plan.levels.energies, plan.levels.capacities)
            return Outcome(plan.levels, entropy, plan.expansion.steps, change, bias, plan, recalled is not None)
        kept.variant = "matrix"  # No affordable polynomial exists, now or at later geometries.
    outcome = _matrix_variant(basis, operators, probes, electrons, tally)
    yield estimates.threshold_over_gap(budget, effective_gap(outcome.levels, electrons))
    return outcome


def _plan(
    basis: Basis, hard: HardRegions | None, orthogonal: TiledMatrix, probes: Probes, electrons: Electrons
) -> Plan:
    """Return the polynomial to replay. It has no expansion if the matrix variant is to take over."""
    budget, grade, kept, yields = basis.budget, basis.budget.grade, basis.kept, basis.resources.yields_to_exact
    can_switch = _matrix_variant_fits(basis, probes) and not (isinstance(electrons, Remainder) or yields)
    is_cool = electrons.temperature < SMOOTHING_HEAT
    most_steps = _MOST_STEPS if electrons.temperature else _MOST_COLD_STEPS
    most_steps = int(min(most_steps, grade.most_cool_steps)) if is_cool else most_steps
    if yields or can_switch:  # The polynomial must be cheaper than what would take its place.
        affordable = basis.affordable_steps(orthogonal, probes, grade.cost)
        most_steps = min(most_steps, affordable * (_MATRIX_COST if can_switch else 1))
    pilot = Pilot(
        orthogonal, probes, basis.workspace, electrons, budget[Remedy.STEPS], most_steps, kept.fermi,
        fixed_steps=grade.fixed_steps,
    )  # fmt: skip
    steps, thorough = kept.pilot_steps[grade.name], budget.wants(Remedy.THOROUGH_LOOK)
    plan = (hard and hard.plan(pilot, steps, thorough)) or pilot.plan(steps, thorough)
    if "confirmed gap" not in grade.waived:
        plan = _with_its_gap_confirmed(basis, pilot, plan)
    if plan.expansion is not None:
        kept.pilot_steps[grade.name] = plan.pilot_steps
    elif grade.cost < 1 and (is_cool or not yields):
        raise DraftDeclined
    elif not can_switch:
        raise no_gap(plan.levels, electrons, most_steps, budget.settings.level)
    return plan


def _with_its_gap_confirmed(basis: Basis, pilot: Pilot, plan: Plan) -> Plan:
    """In a huge system the count of electrons is too coarse to show a wrong gap, so a thorough look must."""
    budget, kept = basis.budget, basis.kept
    too_coarse = budget[Remedy.COUNT_BIAS] * pilot.electrons.count > estimates.COUNTABLE
    unsure = too_coarse and not budget.wants(Remedy.THOROUGH_LOOK) and plan.hidden is None
    if unsure and (plan.ambiguous or not (kept.gap_confirmed or pilot.confirms(plan))):
        plan = pilot.plan(plan.pilot_steps, True)
    kept.gap_confirmed |= plan.expansion is not None
    return plan


def _matrix_variant_fits(basis: Basis, probes: Probes) -> bool:
    if basis.budget.settings.variant != "auto" or basis.sites.size > _LARGEST_DENSE:
        return False
    return basis_bytes(probes, _MATRIX_STEPS[0]) < basis.resources.spare_memory


def _matrix_variant(basis: Basis, operators: Operators, probes: Probes, electrons: Electrons, tally: Tally) -> Outcome:
    budget, settings = basis.budget, basis.budget.settings
    to_exhaustion = [probes.sites.size] * probes.exact
    wanted = [settings.krylov_steps] if settings.krylov_steps else [*_MATRIX_STEPS, *to_exhaustion]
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
