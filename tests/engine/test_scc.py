import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.calculator import SCFError
from dense import GAMMA
from hard_systems import with_solute
from harness import problem_of
from systems import DFTB3, SHARED, assert_within, dimer, hydrogen_chain, needs_shared, results, with_calculator

from ase_css import water_box
from ase_css.engine import dynamics
from ase_css.engine import engine as engine_module
from ase_css.engine.history import History
from ase_css.engine.problem import Problem
from ase_css.engine.scc.response import LEAST_OVERLAP, Response
from ase_css.md.integrators import Integrator
from ase_css.md.protocol import Protocol
from ase_css.runtime.threads import kernel_threads
from ase_css.solvers.protocol import Demand


@pytest.mark.parametrize(
    ("atoms", "keywords"),
    [(water_box(64), {"solver": "css"}), (water_box(8), DFTB3), (molecule("C60"), {"parameters": "gfn1-xtb"})],
)
def test_the_response_foresees_what_a_density_finds(atoms, keywords):
    atoms = with_calculator(atoms, **keywords)
    atoms.get_forces()
    with kernel_threads():
        problem, moments = problem_of(atoms)
        noise = np.random.default_rng(0).normal(0, 0.01, moments[:, 0].shape)
        moments[:, 0] += noise - noise.mean()
        first = problem.iterate(moments, Demand(least_overlap=LEAST_OVERLAP))
        corrected = problem.iterate(Response(problem, first).consistent(moments, first.potential), Demand())
    assert corrected.residual < 0.35 * first.residual


def test_an_ion_pair_ends_warm_and_says_so():
    pair = Atoms("LiF", [(0, 0, 0), (0, 0, 8)])
    with pytest.warns(UserWarning, match="This result is for 300 K"):
        cold = with_calculator(pair, parameters="gfn2-xtb", electronic_temperature=0)
        cold.get_forces()
    assert cold.calc.report.electronic_temperature == 300
    assert_within("normal", cold.calc.results, results(pair, parameters="gfn2-xtb", electronic_temperature=300))


def test_two_electrons_find_their_way_back():
    found = results(Atoms("CaS", [(0, 0, 0), (0, 0, 5)]), parameters="gfn1-xtb", electronic_temperature=300)
    assert 0 < found["charges"][0] < 1.5  # The neutral atoms' first density moves two.


def densities_of(atoms, steps, kick=None, **protocol):
    counts = []
    with atoms.calc.extended_dynamics():
        integrator = Integrator(atoms, Protocol(thermostat="none", **protocol))
        for step in range(steps):
            if step == kick:
                atoms.positions[1] += 0.08
            integrator.step()
            counts.append(atoms.calc.report.scc_iterations)
    return counts


def test_water_takes_one_density_per_step_and_returns_to_it_after_a_kick():
    counts = densities_of(with_calculator(water_box(8)), 90, kick=20)
    assert set(counts[8:20]) == {1} and max(counts[20:30]) == 2 and set(counts[-10:]) == {1}


@pytest.mark.release
def test_hydronium_and_hydroxide_recombine():
    atoms = water_box(8)
    normal = np.cross(*(atoms.positions[4:6] - atoms.positions[3]))
    atoms.positions[2] = atoms.positions[3] + 0.98 * normal / np.linalg.norm(normal)
    counts = densities_of(with_calculator(atoms, parameters="gfn2-xtb", accuracy="fast", **GAMMA), 120)
    assert np.mean(counts[8:]) < 2.3


def test_a_run_survives_one_step_that_does_not_converge_but_not_two(monkeypatch):
    atoms, converge = with_calculator(water_box(4)), engine_module.converge
    with atoms.calc.extended_dynamics():
        integrator = Integrator(atoms, Protocol())
        integrator.step()
        monkeypatch.setattr(engine_module, "converge", lambda *given: converge(*given)._replace(converged=False))
        with pytest.warns(UserWarning, match="One time step has inexact forces"):
            integrator.step()
        with pytest.raises(SCFError):
            integrator.step()


def test_a_step_and_a_single_point_have_one_hamiltonian():
    keywords = {"parameters": "gfn2-xtb", "accuracy": "fast"}
    atoms = with_calculator(water_box(27), **keywords)
    with atoms.calc.extended_dynamics():
        integrator = Integrator(atoms, Protocol())
        for _ in range(10):
            integrator.step()
        stepping = atoms.get_potential_energy()
    assert stepping == pytest.approx(results(atoms, **keywords)["energy"], abs=1e-5 * len(atoms))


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
    seen, iterate = set(), Problem.iterate

    def noting(problem, given, demand):
        seen.add((id(problem.model), given.tobytes()))
        return iterate(problem, given, demand)

    monkeypatch.setattr(Problem, "iterate", noting)
    metal = hydrogen_chain(40)
    metal.rattle(0.02, seed=1)
    metal = with_calculator(metal, electronic_temperature=4000)
    metal.get_forces()
    assert metal.calc.report.scc_iterations == len(seen)


def test_the_iteration_limit_is_a_keyword():
    with pytest.raises(SCFError, match="in 2 SCC iterations"):
        results(dimer(), max_scc_iterations=2)


@pytest.mark.parametrize("solver", ["exact", "css"])
def test_charges_are_extrapolated_along_a_trajectory_and_survive_a_jump(solver):
    atoms = with_calculator(water_box(40), solver=solver)
    atoms.get_forces()
    cold = atoms.calc.report.scc_iterations
    integrator = Integrator(atoms, Protocol(dynamics="converged", thermostat="none"))
    for _ in range(8):
        integrator.step()
    assert atoms.calc.report.scc_iterations < cold
    atoms.set_constraint()
    atoms.positions = water_box(40, seed=5).positions
    atoms.get_forces()
    assert_within("normal", atoms.calc.results, results(atoms, solver="exact", accuracy="tight"))


@needs_shared
@pytest.mark.release
def test_the_corrector_does_not_overshoot_on_a_fullerene():
    keywords = {"parameters": SHARED / "skf/mio-1-1", "accuracy": "fast", "solver": "css"}
    atoms, lags = with_calculator(with_solute(molecule("C60"), 512), **keywords), []
    with atoms.calc.extended_dynamics():
        integrator = Integrator(atoms, Protocol())
        for step in range(14):
            integrator.step()
            if step >= 5 and atoms.calc.report.scc_iterations > 1:  # The first five converge their charges.
                lags.append(atoms.calc.report.errors.get("lag", np.inf))
    assert 1 <= len(lags) <= 2 and max(lags) < 6e-3


@pytest.mark.parametrize("atoms", [600, 30_000, 1_000_000])
def test_a_larger_box_of_one_liquid_needs_no_second_density_but_a_lagging_solute_does(atoms):
    """The rms is water-2's with rigid bonds at 2 fs. Its lags have an exponential tail."""
    lags = np.random.default_rng(0).laplace(0, 1.6e-3 / np.sqrt(2), (atoms, 1))
    assert dynamics._excess(lags) < dynamics._RECOVERED
    lags[0] = 0.029
    assert dynamics._excess(lags) > 1


def test_a_growing_swing_tells_the_coupling_that_its_mode_needs():
    """The found moments are 1 − 1/c times the given ones, so a coupling of c would reach self-consistency at once."""
    history, needed = History.empty(1, 1), 0.2
    for moments in [0.0] * 5 + [1e-6]:
        history.add(np.zeros((1, 3)), np.array([[moments]]), np.array([[moments * (1 - history.coupling / needed)]]))
    for _ in range(10):
        given = history.propagate()
        history.add(np.zeros((1, 3)), given, given - history.coupling * given / needed)
    residual = -history.propagate() / needed
    assert (found := history.growing_mode(residual)) == pytest.approx(needed, rel=0.1)
    assert history.growing_mode(-residual) is None
    history.remove_mode(found)
    assert abs(history.propagate() / needed) < 0.1 * abs(residual)


@pytest.mark.parametrize("distance", [9, 12])
def test_an_ion_pair_whose_gap_opens_and_closes_converges_soon(distance):
    """If the response had the eigenstates only while the gap is narrow, each would take 36 iterations."""
    atoms = with_calculator(Atoms("KBr", [(0, 0, 0), (0, 0, distance)]), parameters="gfn2-xtb")
    atoms.get_forces()
    assert atoms.calc.report.scc_iterations < 25
