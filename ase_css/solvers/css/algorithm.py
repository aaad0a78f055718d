"""The CSS method: ρR = 2 X f(H′) X R for coloured probes R, by sparse × dense products alone.

Each `yield` hands over a check. If it fails, the numbers are tightened and the density starts again.
"""

from dataclasses import replace

import numpy as np

from ...runtime.checks import Attempt
from ..protocol import Density, Electrons, effective_gap
from ..tally import Tally
from . import checks
from .basis import Basis
from .variants import apply_fermi_function


def full_density(basis: Basis, potential: np.ndarray, electrons: Electrons, forces: bool) -> Attempt[Density]:
    control = basis.control

    # 1. Make the orbitals orthogonal: X = S^-1/2 and H′ = X H X.
    root = yield from basis.inverse_root()
    operators, sparsity = yield from basis.operators(root, potential, forces)

    # 2. Colour the orbitals, so that one probe vector carries all of one colour.
    probes = basis.probes(control.density_distance)

    # 3. Apply the Fermi function f to every probe. The tally reads ρ off, and sums charges, energy and forces.
    tally = Tally(basis.matrices, basis.sites, potential, forces, basis.pruning)
    outcome = yield from apply_fermi_function(basis, operators, probes, electrons, tally)
    del operators
    density, miscount = tally.density(outcome.levels, outcome.entropy, electrons)

    # 4. Estimate what too few steps and too few colours have left wrong.
    samples, waves = tally.population_samples, tally.truncation_waves()
    if not control.settings.krylov_steps:
        yield checks.Truncation(control, outcome.change)
        yield checks.ElectronCount(control, miscount, electrons.count)
        yield checks.Contamination(control, samples, probes.exact, final=forces)
        yield checks.TruncationField(control, waves, final=forces)
        if density.forces is not None:
            yield checks.ForceAsymmetry(control, density.forces.samples, probes.exact)
    errors = density.errors | {
        "krylov": outcome.change,
        "threshold": 0.5 * control.threshold / effective_gap(outcome.levels, electrons),
        "sparsity": sparsity,
        "field": waves.field,
    }
    return replace(density, colors=probes.count, krylov_steps=outcome.steps, errors=errors)
