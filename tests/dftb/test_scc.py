import numpy as np
import pytest
from ase.calculators.calculator import SCFError
from systems import assert_within, dimer, results, with_calculator

from ase_css import water_box
from ase_css.dftb.mixer import AndersonMixer
from ase_css.md.integrators import Integrator, Protocol


def test_anderson_solves_a_linear_problem_that_simple_mixing_cannot():
    rng = np.random.default_rng(0)
    slopes, target = -np.repeat([0.2, 1.0, 4.0, 9.0], 10), rng.normal(size=40)
    mixer, x = AndersonMixer(0.7), np.zeros(40)
    for _ in range(20):
        x = mixer.propose(x, (slopes - 1) * (x - target))
    np.testing.assert_allclose(x, target, atol=1e-5)


@pytest.mark.parametrize("solver", ["exact", "css"])
def test_failure_leaves_nothing_stale_and_a_retry_is_a_fresh_run(solver):
    atoms = with_calculator(water_box(8), solver=solver)
    atoms.get_forces()
    atoms.set_cell(atoms.cell * 1.05, scale_atoms=True)
    engine = atoms.calc._engine
    object.__setattr__(engine.options, "convergence", engine.options.convergence._replace(most_iterations=1))
    with pytest.raises(SCFError, match=r"residual is \d.*max_scc_iterations"):
        atoms.get_forces()
    assert atoms.calc.results == {} and atoms.calc.report is None
    np.testing.assert_array_equal(atoms.get_forces(), results(atoms, solver=solver)["forces"])


def test_the_iteration_limit_is_a_keyword():
    with pytest.raises(SCFError, match="in 2 SCC iterations"):
        results(dimer(), max_scc_iterations=2)


@pytest.mark.parametrize("solver", ["exact", "css"])
def test_charges_are_extrapolated_along_a_trajectory_and_survive_a_jump(solver):
    atoms = with_calculator(water_box(40), solver=solver)
    atoms.get_forces()
    cold, integrator = (
        atoms.calc.report.scc_iterations,
        Integrator(atoms, Protocol(dynamics="converged", thermostat="none")),
    )
    for _ in range(8):
        integrator.step()
    assert atoms.calc.report.scc_iterations <= cold - 2
    atoms.set_constraint()
    atoms.positions = water_box(40, seed=5).positions
    atoms.get_forces()
    assert_within("normal", atoms.calc.results, results(atoms, solver="exact", accuracy="tight"))
