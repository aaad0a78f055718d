"""Errors that show only in systems too large to diagonalise in a test. `tight` is the reference."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from systems import assert_within, cubic_ice, results, with_calculator

from ase_css import Settings, water_box
from ase_css.solvers.css import estimates
from ase_css.solvers.css.pilot import Pilot


@pytest.mark.release
def test_the_errors_of_a_perfect_crystal_do_not_add_up():
    expected = results(cubic_ice(4), accuracy="tight")
    for level in ("fast", "normal"):
        assert_within(level, results(cubic_ice(4), accuracy=level), expected)


@pytest.mark.parametrize(
    "crystal",
    [graphene("BN", a=2.5, size=(6, 6, 1)), bulk("NaCl", "rocksalt", 5.64, cubic=True) * 2],
    ids=["BN", "NaCl"],
)
@pytest.mark.release
def test_nor_do_those_of_its_meshes_and_cutoffs(crystal):
    keywords = {"parameters": "gfn1-xtb", "solver": "exact"}
    finest = Settings.for_level("tight", coulomb_tolerance=1e-12, integral_tolerance=1e-10, error_control=False)
    expected = results(crystal, accuracy=finest, **keywords)
    for level in ("fast", "normal", "tight"):
        assert_within(level, results(crystal, accuracy=level, **keywords), expected)


@pytest.mark.release
def test_nor_does_that_of_the_mesh_for_the_dispersion_of_heavy_ions():
    crystal = bulk("KBr", "rocksalt", 6.6) * (3, 3, 5)
    keywords = {"parameters": "gfn1-xtb", "solver": "exact", "kpts": (1, 1, 1)}
    finest = Settings.for_level("tight", coulomb_tolerance=1e-11)
    assert_within(
        "tight", results(crystal, accuracy="tight", **keywords), results(crystal, accuracy=finest, **keywords)
    )


@pytest.mark.release
def test_nor_do_those_of_the_dipoles_at_a_surface():
    slab = water_box(150)
    slab.pbc = (True, True, False)
    expected = results(slab, parameters="gfn2-xtb", solver="exact", accuracy="tight")
    assert_within("normal", results(slab, parameters="gfn2-xtb", solver="exact"), expected)


@pytest.mark.parametrize("repeats", [(1, 1, 1), (5, 1, 1)])
def test_a_thin_cell_keeps_the_integrals_of_distant_images(repeats):
    atoms = water_box(8) * repeats
    atoms.rattle(0.05, seed=1)
    expected = results(atoms, accuracy="tight")
    for level in ("fast", "normal"):
        assert_within(level, results(atoms, accuracy=level, solver="exact"), expected)


@pytest.mark.release
def test_charges_do_not_slosh_in_a_long_polar_rod():
    rod = Atoms("OH2", [(0, 0, 0), (0.59, 0, 0.76), (0.59, 0, -0.76)], cell=[3, 3, 3.9], pbc=True) * (2, 2, 150)
    molecules = rod.positions.reshape(-1, 3, 3)
    upper = molecules[:, 0, 2] > rod.cell[2, 2] / 2
    molecules[upper] += 0.04 * (molecules[upper] - molecules[upper, :1])
    reference, rod = with_calculator(rod, accuracy="tight"), with_calculator(rod)
    reference.get_forces(), rod.get_forces()
    assert_within("normal", rod.calc.results, reference.calc.results)
    assert rod.calc.report.scc_iterations <= reference.calc.report.scc_iterations + 2


@pytest.mark.release
def test_a_thorough_look_confirms_the_gap_when_the_count_is_too_coarse(monkeypatch):
    confirms, verdicts = Pilot.confirms, []

    def both_ways(pilot, plan):
        wrong = replace(plan, filling=replace(plan.filling, fermi=-0.6))  # Among the occupied states.
        verdicts.append((confirms(pilot, plan), confirms(pilot, wrong)))
        return verdicts[-1][0]

    atoms = water_box(1000)
    expected = results(atoms)["charges"]
    monkeypatch.setattr(estimates, "COUNTABLE", 0)
    monkeypatch.setattr(Pilot, "confirms", both_ways)
    np.testing.assert_allclose(results(atoms)["charges"], expected, atol=5e-5)
    assert verdicts == [(True, False)]


@pytest.mark.release
def test_a_bias_of_the_count_is_learned_and_costs_no_steps(monkeypatch):
    plain, biased = with_calculator(water_box(512), accuracy="fast"), with_calculator(water_box(512), accuracy="fast")
    plain.get_forces()
    expected = results(plain, accuracy="normal")
    count, plan, thorough_looks = estimates.electron_count, Pilot.plan, []

    def noting(pilot, steps, thorough):
        thorough_looks.append(thorough)
        return plan(pilot, steps, thorough)

    def with_bias(budget, miscount, electrons, regions):
        return count(budget, 4e-6 * electrons * (budget.grade.name == "full"), electrons, regions)

    # As in 100,000 waters with GFN2: the bias is larger than expected, and dwarfs the allowance for noise.
    monkeypatch.setattr(estimates, "_COUNT_NOISE", 0)
    monkeypatch.setattr(estimates, "electron_count", with_bias)
    monkeypatch.setattr(Pilot, "plan", noting)
    biased.get_forces()
    assert_within("fast", biased.calc.results, expected)
    assert 1 <= sum(thorough_looks) <= 2
    assert biased.calc.report.krylov_steps <= plain.calc.report.krylov_steps + 1
