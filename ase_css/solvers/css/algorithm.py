"""The CSS method: ρR = 2 X f(H′) X R for coloured probes R, by sparse × dense products alone.

Each `yield` hands over a check. If it fails, the numbers are tightened and the density starts again.
"""

from dataclasses import replace

import numpy as np

from ...runtime.checks import Attempt, Check
from ..protocol import Density, Electrons, effective_gap
from ..tally import Tally
from . import checks
from .basis import Basis
from .kept import Outworn
from .local import HardRegions
from .matrix_variant import Outcome
from .variants import apply_fermi_function


def full_density(
    basis: Basis, hard: HardRegions | None, potential: np.ndarray, electrons: Electrons, forces: bool
) -> Attempt[Density]:
    control, checked = basis.control, not basis.control.settings.krylov_steps

    # 1. Make the orbitals orthogonal: X = S^-1/2 and H′ = X H X.
    root = yield from basis.inverse_root()
    operators, sparsity = yield from basis.operators(root, potential, forces)

    # 2. Colour the orbitals, so that one probe vector carries all of one colour.
    probes = basis.probes(control.density_distance)

    # 3. Apply the Fermi function f to every probe. The tally reads ρ off, and sums charges, energy and forces.
    tally = Tally(basis.matrices, basis.sites, potential, forces, basis.pruning)
    outcome = yield from apply_fermi_function(basis, hard, operators, probes, electrons, tally)
    del operators
    density = tally.density(outcome.levels, outcome.entropy)

    # 4. Estimate what too few steps or too few colours have left wrong.
    waves = tally.truncation_waves()
    if checked:
        widen_regions = hard.widen if hard and hard.regions else None
        yield _of_the_plan(checks.Truncation(control, outcome.change, widen_regions), basis, outcome)
        samples = electrons.among_all(tally.population_samples)
        yield checks.Contamination(control, samples, probes.exact, forces, basis.condition)
        yield _of_the_plan(checks.TruncationField(control, waves, final=forces), basis, outcome)
        if density.forces is not None:
            yield checks.ForceAsymmetry(control, electrons.among_all(density.forces.samples), probes.exact)

    # 5. If that polynomial suited the solvent alone, add what it has missed around the solutes.
    if hard and outcome.plan and outcome.plan.hidden is not None:
        density = yield from hard.corrected(density, outcome.plan, potential, electrons, draft=False)

    # 6. Count the electrons, which shows a Fermi level in the wrong gap.
    density, miscount = electrons.restore_count(density)
    if checked:
        drop_regions = hard.give_up if hard and hard.regions else None
        yield _of_the_plan(checks.ElectronCount(control, miscount, electrons.count, drop_regions), basis, outcome)
    threshold = 0.5 * control.threshold / effective_gap(outcome.levels, electrons)
    errors = {"krylov": outcome.change, "threshold": threshold, "sparsity": sparsity, "field": waves.field}
    errors = {name: max(errors.get(name, 0.0), density.errors.get(name, 0.0)) for name in errors | density.errors}
    return replace(
        density,
        colors=probes.count,
        krylov_steps=outcome.steps,
        errors=errors,
        approximation=(probes.count, density.approximation),
        settled=density.settled and probes.distance == control.density_distance,
    )


def _of_the_plan(check: Check, basis: Basis, outcome: Outcome) -> Check:
    return Outworn(basis.kept, check.excess()) if outcome.was_kept else check
