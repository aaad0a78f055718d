"""Each accuracy level is a promise on any input, and the estimate must not flatter the error."""

from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import InputError
from dense import CASES, GAMMA, diagonalised, stored
from hard_systems import HARD, UNSEEN
from scipy.linalg import lapack
from systems import (
    SHARED,
    assert_within,
    dimer,
    for_release,
    hydrogen_chain,
    needs_shared,
    results,
    with_calculator,
)

from ase_css import AccuracyError, Settings, water_box
from ase_css.md.integrators import Integrator
from ase_css.md.protocol import Protocol
from ase_css.runtime.accuracy import LIMITS
from ase_css.solvers.css import estimates
from ase_css.solvers.exact import dense_bytes

pytestmark = pytest.mark.filterwarnings("ignore:No two atoms are bonded")


@cache
def exact(name, **more):
    build, keywords = CASES.get(name) or HARD[name](SHARED / "skf")
    if name in CASES and not more:
        atoms, expected = stored(name)
        return atoms, keywords, expected
    keywords = keywords | more | GAMMA
    return build(), keywords, diagonalised(build(), keywords)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.release
def test_the_stored_results_are_todays(name):
    atoms, expected = stored(name)
    assert_within("tight", diagonalised(atoms, CASES[name][1]), expected)


def check(name, level, accuracy=None, solver="css", **more):
    atoms, keywords, expected = exact(name, **more)
    atoms = with_calculator(atoms, solver=solver, accuracy=accuracy or level, **keywords)
    atoms.get_forces()
    assert_within(level, atoms.calc.results, expected)
    assert atoms.calc.report.solver == solver
    return atoms.calc.report, np.abs(atoms.get_charges() - expected["charges"]).max()


@pytest.mark.parametrize("level", ["normal", *for_release("fast", "tight")])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_css_holds_each_level(name, level):
    check(name, level)


@pytest.mark.parametrize("name", ["droplet", "slab", "hot compressed water", "hot electrons"])
@pytest.mark.release
def test_harder_water(name):
    check(name, "normal")


@needs_shared
@pytest.mark.parametrize(
    ("name", "level"),
    [("diamond", "fast"), ("diamond", "normal"), ("rock salt", "normal"), ("polyacetylene", "normal")],
)
@pytest.mark.release
def test_crystals_and_a_conjugated_chain(name, level):
    check(name, level)


@pytest.mark.parametrize("name", ["water", "defect", "narrow gap"])
@pytest.mark.release
def test_the_estimate_follows_the_true_error(name):
    rough = Settings.for_level("fast", scc_tolerance=2e-5)
    report, error = check(name, "fast", rough)
    assert report.error_estimate / 30 < error < 3 * report.error_estimate


def test_a_tolerance_far_below_the_level_is_reached():
    atoms = with_calculator(water_box(60), solver="css", accuracy="fast", scc_tolerance=1e-8)
    atoms.get_forces()
    assert atoms.calc.report.scc_iterations < 20


def test_control_widens_a_colouring_that_is_too_tight():
    cramped = {"density_distance": 9.0, "overlap_distance": 9.0}
    report, _ = check("water", "normal", Settings.for_level("normal", **cramped))
    atoms, _, expected = exact("water")
    loose = with_calculator(atoms, solver="css", accuracy=Settings.for_level("normal", error_control=False, **cramped))
    error = np.abs(loose.get_charges() - expected["charges"]).max()
    assert loose.calc.report.colors < report.colors / 2
    assert error > 1e-3 and loose.calc.report.error_estimate > error / 3


def test_a_defect_gets_more_steps_and_the_gap_is_reported():
    reports = [check(name, "normal")[0] for name in ("water", "defect")]
    assert reports[1].krylov_steps > 1.3 * reports[0].krylov_steps
    oracle = with_calculator(exact("defect")[0], solver="exact")
    oracle.get_forces()
    assert reports[1].gap == pytest.approx(oracle.calc.report.gap, abs=0.05)


def test_lessons_are_remembered_for_the_next_step(caplog):
    atoms = with_calculator(
        exact("water")[0], solver="css", accuracy=Settings.for_level("normal", density_distance=9.0)
    )
    with caplog.at_level("DEBUG", "ase_css"):
        atoms.get_forces()
        assert atoms.calc._engine._solver.lessons[0].numbers.values["density_distance"] > 9.0
        caplog.clear()
        atoms.rattle(1e-4)
        atoms.get_forces()
    assert "what is allowed" not in caplog.text


def test_the_bias_of_the_energy_is_estimated():
    atoms, coarse = water_box(150), {"threshold": 4e-4, "density_distance": 40.0, "overlap_distance": 40.0}
    settings = Settings.for_level("fast", error_control=False, **coarse)
    found = with_calculator(atoms, solver="css", accuracy=settings)
    bias = (found.get_potential_energy() - results(atoms, solver="exact", accuracy=settings)["energy"]) / len(atoms)
    assert 0.4 < bias / found.calc.report.errors["energy"] < 2.5


@pytest.mark.parametrize("name", ["water", "defect", "molecule", "warm metal"])
@pytest.mark.slow
def test_matrix_coefficients(name):
    check(name, "normal", Settings.for_level("normal", variant="matrix"))


@pytest.mark.release
def test_matrix_coefficients_in_batches_that_do_not_exhaust_the_space():
    report, _ = check("hydrogen molecules", "normal", Settings.for_level("normal", variant="matrix"))
    assert report.krylov_steps >= 10 and report.colors < 900 / 8


def test_error_falls_with_a_fixed_number_of_steps():
    atoms, _, expected = exact("water")
    errors = [
        np.abs(
            results(atoms, solver="css", accuracy=Settings.for_level(krylov_steps=n))["forces"] - expected["forces"]
        ).max()
        for n in (14, 20, 26)
    ]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


@pytest.mark.parametrize("name", ["water", "molecule", "narrow gap"])
def test_sp2(name):
    check(name, "normal", solver="sp2", electronic_temperature=0)


def test_sp2_refuses_an_open_shell():
    with pytest.raises(InputError, match="closed shells"):
        results(dimer(), solver="sp2", charge=1, unpaired_electrons=0)


@pytest.mark.release
def test_a_cold_metal_falls_back_changes_variant_or_says_why_not():
    metal, cold = bulk("H", "sc", a=1.7) * 8, {"electronic_temperature": 0, **GAMMA}
    expected = results(metal, solver="exact", accuracy="tight", **cold)
    automatic = with_calculator(metal, **cold)
    automatic.get_forces()
    assert automatic.calc.report.solver == "exact"
    assert_within("normal", automatic.calc.results, expected)
    with pytest.raises(AccuracyError, match=r"gap is at most .* eV.*electronic_temperature"):
        results(
            hydrogen_chain(800, 0.9), max_memory_gb=0.99 * dense_bytes(800) / 1e9, **cold
        )  # No room to diagonalise.
    assert_within("normal", *(results(hydrogen_chain(102), solver=each, **cold) for each in ("css", "exact")))


@pytest.mark.parametrize("solver", ["css", "exact"])
def test_a_degenerate_fermi_level_at_0_k_is_pointed_out(solver):
    with pytest.warns(UserWarning, match="not unique"):
        results(Atoms("O2", [(0, 0, 0), (0, 0, 1.2)]), solver=solver, electronic_temperature=0)


def test_auto_chooses_by_size():
    small, large = with_calculator(water_box(10)), with_calculator(water_box(200))
    small.get_forces(), large.get_forces()
    assert (small.calc.report.solver, large.calc.report.solver) == ("exact", "css")


def test_density_of_states_counts_the_electrons():
    for solver in ("exact", "css"):
        report, _ = check("water", "normal", solver=solver)
        energies, density = report.density_of_states()
        assert density.sum() * np.diff(energies)[0] == pytest.approx(2 * 900, rel=1e-3)
        assert density[energies < report.fermi_level].sum() * np.diff(energies)[0] == pytest.approx(8 * 150, rel=5e-3)
        assert report.homo < report.fermi_level < report.lumo


@needs_shared
def test_an_ill_conditioned_overlap_is_not_taken_for_a_singular_one():
    atoms, keywords = molecule("CH4", cell=[1.5] * 3, pbc=True), {"parameters": SHARED / "skf/mio-1-1", **GAMMA}
    expected = results(atoms, solver="exact", accuracy="tight", electronic_temperature=300, **keywords)
    assert_within("normal", results(atoms, solver="css", electronic_temperature=300, **keywords), expected)


@pytest.mark.slow
def test_an_overlap_that_css_cannot_invert_is_not_blamed_on_the_structure():
    """The condition number is 100,000. `auto` answers an AccuracyError by diagonalising."""
    atoms, keywords = bulk("Ge"), {"parameters": "gfn1-xtb", "kpts": (5, 5, 5), "accuracy": "fast"}
    with pytest.raises(AccuracyError, match="solver='exact'"):
        results(atoms, solver="css", **keywords)


@needs_shared
@pytest.mark.release
def test_rounding_does_not_bias_the_energy_of_a_dense_metal():
    atoms = bulk("Au") * 5
    atoms.rattle(0.02, seed=1)
    keywords = {"parameters": SHARED / "skf/auorg-1-1", "electronic_temperature": 4000, **GAMMA}
    keywords["unpaired_electrons"] = 0
    assert_within("fast", results(atoms, solver="css", accuracy="fast", **keywords), diagonalised(atoms, keywords))


@pytest.mark.release
def test_diffuse_orbitals_do_not_hide_the_contamination_of_the_energy():
    atoms = water_box(150)
    exact, css = (results(atoms, parameters="gfn1-xtb", solver=name)["free_energy"] for name in ("exact", "css"))
    assert abs(css - exact) / len(atoms) < 0.6 * LIMITS["normal"].energy


@pytest.mark.parametrize("level", ["fast", "normal"])
def test_the_errors_of_a_narrow_band_do_not_add_up(level):
    neon = bulk("Ne", "fcc", 4.43, cubic=True) * 3
    neon.rattle(0.05, seed=1)
    expected = results(neon, parameters="gfn1-xtb", solver="exact", accuracy="tight")
    assert_within(level, results(neon, parameters="gfn1-xtb", solver="css", accuracy=level), expected)


def test_the_exact_solver_survives_a_failure_of_divide_and_conquer(monkeypatch):
    def failing(matrix, **_):
        failures.append(matrix.fill(np.nan))  # LAPACK has used it as work space.
        return matrix[0], matrix, 1

    expected, failures, found = results(dimer(), solver="exact", accuracy="tight"), [], lapack.get_lapack_funcs
    monkeypatch.setattr(
        lapack, "get_lapack_funcs", lambda name, like: failing if name == "syevd" else found(name, like)
    )
    assert_within("tight", results(dimer(), solver="exact", accuracy="tight"), expected)
    assert failures


@pytest.mark.release
def test_the_noise_of_the_energy_is_estimated_and_does_not_depend_on_its_zero(monkeypatch):
    """GFN2's Fermi level lies 8 eV below zero, where an error of the electron count would cost four times as much."""
    measure, predicted = estimates.energy_noise, []

    def noting(budget, energies, charges, _, exact):
        noise, _ = found = measure(budget, energies, charges, 0.0, exact)
        predicted.append(noise.excess * budget.limits.energy / 3)
        return found

    monkeypatch.setattr(estimates, "energy_noise", noting)
    atoms, settings = water_box(64), Settings.for_level("fast", error_control=False, overlap_distance=30.0)
    keywords = {"parameters": "gfn2-xtb", "solver": "css", "accuracy": settings, "scc_tolerance": 3e-3}
    deviation = np.std([results(atoms, seed=seed, **keywords)["energy"] / len(atoms) for seed in range(8)], ddof=1)
    assert 0.25 < deviation / np.mean(predicted) < 1.5


@pytest.mark.slow
def test_a_run_goes_on_when_the_spectrum_of_the_overlap_creeps_out_of_its_interval():
    """In this ill-conditioned crystal, the series for S^-1/2 is wrong well before it is seen to diverge."""
    build, keywords = UNSEEN["magnesia"](None)
    atoms = with_calculator(build(), solver="css", accuracy="fast", **keywords | GAMMA)
    with atoms.calc.extended_dynamics():
        integrator = Integrator(atoms, Protocol())
        for _ in range(15):
            integrator.step()
        found = atoms.get_potential_energy(force_consistent=True)
    assert abs(found - diagonalised(atoms, keywords | GAMMA)["free_energy"]) < LIMITS["fast"].energy * len(atoms)
