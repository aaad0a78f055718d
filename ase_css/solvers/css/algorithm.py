"""The CSS method: ρR = 2 X f(H′) X R for coloured probes R, by sparse × dense products alone.

Each `yield` hands an estimate to the budget. If that tightens a number, the density starts again.
"""

from dataclasses import replace

import numpy as np
from ase.units import Hartree

from ...runtime.checks import Attempt, Estimate
from ..protocol import Demand, Density, Electrons, effective_gap
from ..tally import Tally
from . import estimates
from .basis import Basis
from .budget import Remedy
from .regions.correction import HardRegions
from .variants import apply_fermi_function


def css_density(
    basis: Basis, hard: HardRegions | None, potential: np.ndarray, electrons: Electrons, demand: Demand
) -> Attempt[Density]:
    budget, checked = basis.budget, demand.checked and not basis.budget.settings.krylov_steps

    # 1. Make the orbitals orthogonal: X = S^-1/2 and H′ = X H X.
    # Energies count from the last Fermi level, so that an error in the number of electrons hardly changes them.
    root, centre = (yield from basis.inverse_root()), basis.kept.fermi or 0.0
    centred = basis.matrices.lowered(potential, centre)
    operators, sparsity = yield from basis.operators(root, centred, centre, demand.forces)

    # 2. Colour the orbitals, so that one probe vector carries all of one colour.
    probes = basis.probes(Remedy.COLORS)

    # 3. Apply the Fermi function f to every probe. The tally reads ρ off, and sums charges, energy and forces.
    tally = Tally(basis.matrices, basis.sites, centred, demand, basis.pruning)
    outcome = yield from apply_fermi_function(basis, hard, operators, probes, electrons, tally)
    del operators
    plan, density = outcome.plan, tally.density(outcome.levels, outcome.entropy, electrons.temperature)
    has_regions = plan is not None and plan.hidden is not None

    def of_the_plan(estimate: Estimate) -> Estimate:
        """If the polynomial was an earlier density's, the first remedy is to make a new one."""
        return (
            estimate._replace(remedies=(Remedy.NEW_PLAN, *estimate.remedies), spoils=True) if outcome.kept else estimate
        )

    def independent(samples: np.ndarray) -> np.ndarray:
        return electrons.among_all(samples[probes.probed_sites])

    # 4. Estimate what too few steps, colours or entries have left wrong.
    waves, bias = tally.truncation_waves(), outcome.bias / len(basis.sites.positions)
    if checked:
        yield of_the_plan(estimates.truncation(budget, outcome.change, has_regions))
        yield of_the_plan(estimates.truncation_field(budget, waves))
        yield estimates.energy_bias(budget, bias)
        of_charges = independent(tally.charges.samples)
        yield estimates.contamination(budget, of_charges, probes.exact)
        if density.forces is not None:
            of_energies = independent(tally.energies.samples)
            yield from estimates.energy_noise(budget, of_energies, of_charges, bias, probes.exact)
            yield estimates.force_asymmetry(budget, independent(density.forces.samples), probes.exact)

    # 5. If that polynomial suited the solvent alone, add what it has missed around the solutes.
    if hard and plan and has_regions:
        density = yield from hard.corrected(density, plan, potential, centre, electrons, demand)

    # 6. Count the electrons, which shows a Fermi level in the wrong gap.
    density, miscount = electrons.restore_count(density, centre)
    if checked:
        yield of_the_plan(estimates.electron_count(budget, miscount, electrons.count, has_regions))

    threshold = 0.5 * basis.transform_threshold / effective_gap(outcome.levels, electrons)
    errors = {"krylov": outcome.change, "threshold": threshold, "sparsity": sparsity, "field": waves.field}
    errors["energy"] = bias * Hartree
    errors = {name: max(errors.get(name, 0.0), density.errors.get(name, 0.0)) for name in errors | density.errors}
    return replace(density, colors=probes.count, krylov_steps=outcome.steps, errors=errors)
