"""A solute is paid for only where it is."""

import numpy as np
import pytest
from systems import assert_within, for_release, results, solute_in_water, with_calculator

from ase_css import run_md, water_box
from ase_css.engine import selection
from ase_css.md.checkpoint import read_checkpoint
from ase_css.solvers.css.regions import correction


@pytest.fixture(scope="module", params=[0, 600])
def case(request):
    atoms, keywords = solute_in_water()[:-4], {"electronic_temperature": request.param}
    return atoms, keywords, results(atoms, solver="exact", accuracy="tight", **keywords)


@pytest.mark.parametrize("level", ["normal", *for_release("fast")])
@pytest.mark.parametrize("way", ["dense", "nested", "lean"])
@pytest.mark.slow
def test_the_level_holds_with_a_polynomial_as_short_as_waters(case, level, way, monkeypatch):
    (atoms, keywords, expected), estimate = case, selection.estimate
    if way == "nested":
        monkeypatch.setattr(correction, "_LARGEST_DENSE", 0)
    if way == "lean":
        monkeypatch.setattr(selection, "estimate", lambda *arguments: estimate(*arguments)._replace(css=np.inf))
    atoms = with_calculator(atoms, solver="css", accuracy=level, **keywords)
    np.testing.assert_allclose(atoms.get_stress(), expected["stress"], atol={"fast": 2e-4, "normal": 2e-5}[level])
    assert_within(level, atoms.calc.results, expected)
    water = with_calculator(water_box(216), solver="css", accuracy=level)
    water.get_forces()
    assert "region" in atoms.calc.report.errors and "region" not in water.calc.report.errors
    assert atoms.calc.report.krylov_steps < 1.5 * water.calc.report.krylov_steps


def test_a_run_with_a_solute_resumes_bit_for_bit(tmp_path):
    atoms = with_calculator(solute_in_water()[:-4], solver="css", accuracy="fast")
    whole = run_md(atoms, tmp_path / "whole", 14)
    run_md(atoms, tmp_path / "parts", 9)
    assert np.array_equal(run_md(atoms, tmp_path / "parts", 14, resume=True).positions, whole.positions)
    assert read_checkpoint(tmp_path / "whole").calculator.engine.lessons[0].regions.cores.cores.any()


@pytest.mark.slow
def test_the_density_of_states_has_the_solutes_levels(case):
    atoms, keywords, _ = case
    css, exact = (with_calculator(atoms, solver=solver, accuracy="fast", **keywords) for solver in ("css", "exact"))
    css.get_forces(), exact.get_forces()
    assert "region" in css.calc.report.errors
    lumo = exact.calc.report.lumo
    for report in (css.calc.report, exact.calc.report):
        assert report.level_weights.sum() == pytest.approx(2 * len(exact.calc.report.levels))
        assert report.level_weights[np.abs(report.levels - lumo) < 0.02].sum() == pytest.approx(2)


@pytest.mark.slow
def test_time_steps_are_right_while_a_solutes_highest_level_rises_beyond_the_spectrum():
    """Shortening its O–H bonds raises their empty levels, where an earlier step's polynomial would diverge."""
    atoms = with_calculator(solute_in_water()[:-4], solver="css", accuracy="fast")
    with atoms.calc.extended_dynamics():
        for step in range(18):
            for oxygen in (-4, -3):
                atoms.set_distance(oxygen, oxygen + 2, 0.97 - 0.0005 * step**2, fix=0)
            found = atoms.get_potential_energy(force_consistent=True)
            assert "region" in atoms.calc.report.errors
            if step >= 14:  # The charges lag, so a time step may err by a little more than the level allows.
                assert abs(found - results(atoms, solver="exact")["free_energy"]) < 5e-5 * len(atoms)
