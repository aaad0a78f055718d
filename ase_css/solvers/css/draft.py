"""A draft: a rough density, at about a fifth of the cost, for the SCC iterations that are still far from the answer."""

from dataclasses import replace

import numpy as np

from ...runtime.checks import Attempt
from ..protocol import Density, Electrons
from ..tally import Tally
from . import checks
from .basis import Basis
from .local import HardRegions
from .pilot import MOST_STEPS, Pilot, no_gap
from .scalar_variant import scalar_density
from .variants import LARGEST_DENSE

_THRESHOLD = 4e-4  # Its error then matches that of the draft's colouring.
_SHARE_OF_FULL = 0.2  # A draft's cost.
_MOST_STEPS = 400  # Beyond this, a full density would be better value.
_HOT = 0.008  # Hartree, 2,500 K. Far from self-consistency there may be no gap, and this smooths the Fermi function.
_HOT_PILOT = 180  # steps; about the fewest that resolve that heat. Its survey is dear, so it starts no longer.


def draft_density(
    basis: Basis, hard: HardRegions | None, potential: np.ndarray, electrons: Electrons
) -> Attempt[tuple[Density, bool] | None]:
    """Return the density, and whether its electrons had to be heated; or None if no polynomial is affordable."""
    control, tolerance = basis.control, basis.control.draft_tolerance
    root = yield from basis.inverse_root()
    operators = basis.transformed(root, potential, control.draft_distance, _THRESHOLD)
    probes = basis.probes(control.draft_distance)
    longest = MOST_STEPS
    if basis.resources.yields_to_exact:  # If the full densities will lose to diagonalising, so do their drafts.
        longest = min(longest, basis.affordable_steps(operators.orthogonal, probes, _SHARE_OF_FULL))
    elif basis.sites.size <= LARGEST_DENSE:
        longest = min(longest, basis.affordable_steps(operators.orthogonal, probes))
    pilot = Pilot(
        operators.orthogonal, probes, basis.workspace, electrons, tolerance, min(_MOST_STEPS, longest), control.fermi
    )
    with basis.timer("pilot"):
        steps, survey = control.draft_pilot_steps, control.survey
        # A long look that has missed a state means that the gap is closing, and to survey it costs more than heat.
        closing = survey and not control.always_survey and steps > _HOT_PILOT
        plan = (hard and hard.plan(pilot, steps, survey)) or (None if closing else pilot.plan(steps, survey))
        heated = plan is None or plan.expansion is None
        if plan is None or heated:
            hot = replace(electrons, temperature=max(electrons.temperature, _HOT))
            plan = replace(pilot, electrons=hot, most_steps=longest).plan(_HOT_PILOT, True)
    if plan.expansion is None:
        if basis.resources.yields_to_exact:
            raise no_gap(plan.levels, electrons, longest, control.settings.level)
        return None
    control.draft_pilot_steps = plan.pilot_steps
    tally = Tally(basis.matrices, basis.sites, potential, False)
    change = scalar_density(basis, operators, plan, probes, tally)
    del operators, pilot
    density = tally.density(plan.levels, 0.0)
    if hard and plan.hidden is not None:
        density = yield from hard.corrected(density, plan, potential, electrons, draft=True)
    density, miscount = electrons.restore_count(density)
    if plan.gapped:
        yield checks.DraftSanity(control, change, miscount, electrons.count)
    if not probes.exact:
        yield checks.DraftContamination(control, tally.population_samples)
    if plan.gapped:
        waves = tally.truncation_waves()
        yield checks.ForeseenField(control, waves)
        yield checks.DraftField(control, waves)
    return replace(density, approximation=(probes.distance, tolerance, heated, density.approximation)), heated
