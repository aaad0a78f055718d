"""The two ways to apply f(H′) to the probes, and the choice between them.

The scalar variant replays one polynomial on every probe. If that would be very long, the matrix variant takes over.
"""

from ...runtime.checks import Attempt
from ...runtime.errors import AccuracyError
from ...runtime.threads import blas_threads
from ...sparse.matrix import TiledMatrix
from ...sparse.probing import Probes
from ..protocol import Electrons, effective_gap
from ..tally import Tally
from . import checks
from .basis import Basis
from .local import HardRegions
from .matrix_variant import Outcome, basis_bytes, matrix_density
from .orthogonal import Operators
from .pilot import MOST_STEPS, Pilot, Plan, Remainder, no_gap
from .scalar_variant import scalar_density

_MOST_COLD_STEPS = 1500  # At 0 K there may be no gap to find; this resolves one of about 0.2 eV.
LARGEST_DENSE = 6000  # orbitals; up to here the matrix variant can afford to exhaust the space
_MATRIX_STEPS = range(10, 100, 6)  # At which its convergence is tested.
_MATRIX_COST = 3  # The matrix variant takes about as long as so many diagonalisations.


def apply_fermi_function(
    basis: Basis, hard: HardRegions | None, operators: Operators, probes: Probes, electrons: Electrons, tally: Tally
) -> Attempt[Outcome]:
    """Add ρ = 2 X f(H′) X to the tally, and ρ_E too if it wants forces."""
    control = basis.control
    if control.variant == "scalar":
        key = [control.krylov_tolerance, control.threshold, float(control.survey), *electrons.signature]
        kept = basis.kept.recall(key, tally.with_forces)
        plan = kept or _plan(basis, hard, operators.orthogonal, probes, electrons)
        if plan.expansion is not None:
            yield checks.ThresholdOverGap(control, effective_gap(plan.levels, electrons))
            if not control.settings.krylov_steps:
                yield checks.NarrowBands(control, plan)
            change = scalar_density(basis, operators, plan, probes, tally)
            basis.kept.keep(plan, key)
            basis.kept.note_truncation(checks.Truncation(control, change).excess())
            entropy = plan.filling.entropy(plan.levels.energies, plan.levels.capacities)
            return Outcome(plan.levels, entropy, plan.expansion.steps, change, plan, was_kept=kept is not None)
        control.variant = "matrix"
    outcome = _matrix_variant(basis, operators, probes, electrons, tally)
    yield checks.ThresholdOverGap(control, effective_gap(outcome.levels, electrons))
    return outcome


def _plan(
    basis: Basis, hard: HardRegions | None, orthogonal: TiledMatrix, probes: Probes, electrons: Electrons
) -> Plan:
    """Return the polynomial to replay. It has no expansion if the matrix variant is to take over."""
    control, settings, resources, size = basis.control, basis.control.settings, basis.resources, basis.sites.size
    can_switch = (
        settings.variant == "auto"
        and not isinstance(electrons, Remainder)
        and size <= LARGEST_DENSE
        and not resources.yields_to_exact
    )
    can_switch &= basis_bytes(probes, _MATRIX_STEPS[0]) < resources.spare_memory
    most_steps = MOST_STEPS if electrons.temperature else _MOST_COLD_STEPS
    if resources.yields_to_exact or can_switch:
        most_steps = min(most_steps, basis.affordable_steps(orthogonal, probes) * (_MATRIX_COST if can_switch else 1))
    with basis.timer("pilot"):
        pilot = Pilot(
            orthogonal,
            probes,
            basis.workspace,
            electrons,
            control.krylov_tolerance,
            most_steps,
            control.fermi,
            lasting=basis.kept.lasting,
            fixed_steps=settings.krylov_steps,
        )
        plan = (hard and hard.plan(pilot, control.pilot_steps, control.survey)) or pilot.plan(
            control.pilot_steps, control.survey
        )
        # In a huge system the electron count is too coarse to confirm the gap, so a survey must.
        too_coarse = control.count_bias * electrons.count > checks.COUNTABLE
        unsure = too_coarse and not control.survey and plan.hidden is None
        if unsure and (plan.rivals or not (control.counted or pilot.confirms(plan))):
            plan = pilot.plan(plan.pilot_steps, True)
    if plan.expansion is None:
        if not can_switch:
            raise no_gap(plan.levels, electrons, most_steps, settings.level)
        return plan
    control.pilot_steps, control.counted = plan.pilot_steps, True
    return plan


def _matrix_variant(basis: Basis, operators: Operators, probes: Probes, electrons: Electrons, tally: Tally) -> Outcome:
    control, settings = basis.control, basis.control.settings
    wanted = [settings.krylov_steps] if settings.krylov_steps else _MATRIX_STEPS
    lengths = [steps for steps in wanted if basis_bytes(probes, steps) < basis.resources.spare_memory]
    if not lengths:
        raise AccuracyError(
            f"The matrix variant needs {basis_bytes(probes, wanted[0]) / 1e9:.2g} GB for its basis, more than is "
            "allowed. Use variant='auto', or raise max_memory_gb."
        )
    with basis.timer("block Lanczos"), blas_threads(basis.sites.size):
        overlap = basis.matrices.overlap()
        outcome = matrix_density(operators, overlap, probes, electrons, control.krylov_tolerance, lengths, tally)
    if settings.error_control and not settings.krylov_steps and checks.Truncation(control, outcome.change).excess() > 1:
        raise no_gap(outcome.levels, electrons, outcome.steps, settings.level)
    return outcome
