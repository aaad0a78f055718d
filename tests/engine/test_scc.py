import numpy as np
import pytest
from ase.calculators.calculator import SCFError
from systems import assert_within, dimer, hydrogen_chain, results, with_calculator

from ase_css import water_box
from ase_css.engine.history import History
from ase_css.engine.mixer import AndersonMixer
from ase_css.md.integrators import Integrator
from ase_css.md.protocol import Protocol


def test_anderson_solves_a_linear_problem_that_simple_mixing_cannot():
    rng = np.random.default_rng(0)
    slopes, target = -np.repeat([0.2, 1.0, 4.0, 9.0], 10), rng.normal(size=40)
    mixer, x = AndersonMixer(0.7), np.zeros(40)
    for _ in range(20):
        x = mixer.propose(x, (slopes - 1) * (x - target))
    np.testing.assert_allclose(x, target, atol=1e-5)


@pytest.mark.parametrize("refined", [False, True], ids=["one solver", "a solver that refines itself when far off"])
def test_the_mixer_recovers_from_an_overshoot_into_saturation(refined):
    rng = np.random.default_rng(0)
    slopes, target = rng.uniform(5, 60, 50), rng.normal(0, 0.01, 50)
    mixer, x, approximation = AndersonMixer(0.7), target + rng.normal(0, 1e-3, 50) if refined else np.zeros(50), 0
    for _ in range(90):
        residual = target - np.tanh(slopes * (x - target)) - x
        approximation += refined and np.abs(residual).max() > 0.3
        x = mixer.propose(x, residual, approximation)
    np.testing.assert_allclose(x, target, atol=1e-6)


def test_a_wary_mixer_charges_solute_and_solvent_in_step():
    target, screening = np.array([1.2, -0.9, 0.6, -0.3]), np.array([1.0, 2.0, 1.4, 1.4])
    mixer, path = AndersonMixer(np.array([0.25, 0.25, 0.7, 0.7]), wary=True), [np.zeros(4)]
    for _ in range(14):
        path.append(mixer.propose(path[-1], screening * (target - path[-1])))
    assert np.ptp(path[1] / (screening * target)) < 1e-12
    assert np.abs(np.diff(path, axis=0)).max() < 0.2501
    np.testing.assert_allclose(path[-1], target, atol=1e-4)


@pytest.mark.parametrize(("action", "stable"), [(len, False), (History.expect_screening, True), (History.soften, True)])
def test_a_strongly_screened_mode_needs_a_softer_pull(action, stable):
    history = History(1, 1)
    action(history)
    for _ in range(200):
        given = history.propagate() if history.full else np.full((1, 1), 1e-3)
        history.add(np.zeros((1, 3)), given, -2.6 * given)
    assert (abs(given[0, 0]) < 1e-4) == stable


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


def test_iterations_are_counted_from_the_start_when_a_narrow_gap_repeats_the_loop(monkeypatch):
    calls, propose = [], AndersonMixer.propose
    monkeypatch.setattr(AndersonMixer, "propose", lambda *arguments: calls.append(1) or propose(*arguments))
    metal = hydrogen_chain(40)
    metal.rattle(0.02, seed=1)
    metal = with_calculator(metal, electronic_temperature=4000)
    metal.get_forces()
    assert metal.calc.report.scc_iterations == len(calls) + 2  # Each of the two loops ends without mixing.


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
