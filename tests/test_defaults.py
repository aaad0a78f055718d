"""What the calculator gives someone who sets nothing, or who has used it before."""

import copy
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import InputError
from ase.collections import s22
from systems import WATER_SET, dimer, for_release, hydrogen_chain, python, results, with_calculator, write_peptide

from ase_css import CSSCalculator, read_structure, run_md, solvate, water_box
from ase_css.engine.scc import heating
from ase_css.parameters.catalogue import DATA
from ase_css.parameters.correction import read_correction

SPINS = {"parameters": "water-1", "spin_constants": {"H": -0.0717, "O": -0.0278}}
pytestmark = pytest.mark.filterwarnings("ignore:water-1 was fitted", "ignore:.*odd number", "ignore:The correction")


def bare(name, **info):
    return Atoms(molecule(name).numbers, molecule(name).positions, info=info)


def energy(atoms, *model, **keywords):
    return CSSCalculator(*model, **keywords).get_potential_energy(atoms)


def test_the_default_model_binds_the_water_dimer_as_coupled_cluster_does():
    pair = s22["Water_dimer"]
    assert (energy(pair[:3]) + energy(pair[3:]) - energy(pair)) / (units.kcal / units.mol) == pytest.approx(
        5.0, abs=0.5
    )


@pytest.mark.parametrize(
    ("atoms", "cause"),
    [
        (bare("H2O2"), "belongs to H2O2"),
        (bare("H2"), "belongs to H2"),
        (bare("CH4"), "belongs to CH4"),
        (bare("OH"), "its ions add up to -1"),
        (bare("H2O", charge=1), "charge of 1"),
        (bare("H2O", multiplicity=3), "unpaired"),
    ],
)
def test_the_default_model_refuses_all_but_water_and_its_ions(atoms, cause):
    with pytest.raises(InputError, match=f"{cause}.*gfn2-xtb"):
        energy(atoms)


def test_the_default_model_takes_waters_ions_and_judges_each_new_structure():
    assert energy(bare("OH", charge=-1)) == energy(bare("OH"), "water-2", charge=-1)
    used, others = CSSCalculator(), bare("H2O2") + bare("H2")
    others.positions[4:] += 4
    used.get_potential_energy(dimer()[[0, 3, 1, 2, 4, 5]])
    with pytest.raises(InputError, match="H2O2"):
        used.get_potential_energy(others)


def test_water_2_takes_no_second_dispersion():
    with pytest.raises(InputError, match="twice"):
        energy(dimer(), dispersion="d3bj")


@pytest.mark.parametrize("solver", ["css", "sp2", "exact"])
def test_300_k_costs_a_gapped_system_nothing(solver):
    cold, warm = (
        with_calculator(water_box(64), solver=solver, accuracy="fast", **each)
        for each in ({"electronic_temperature": 0}, {})
    )
    np.testing.assert_allclose(warm.get_forces(), cold.get_forces(), atol=1e-10)
    work = [(each.calc.report.scc_iterations, each.calc.report.krylov_steps) for each in (cold, warm)]
    assert work[0] == work[1] and warm.calc.report.electronic_temperature == 300


def test_sp2_refuses_heat_that_would_matter():
    with pytest.raises(InputError, match="too narrow"):
        results(hydrogen_chain(20, dimerisation=0.02), solver="sp2", electronic_temperature=3000)


def test_a_degenerate_level_has_one_answer():
    """Oxygen's two highest orbitals share two electrons, so its charges and forces keep its symmetry when it turns."""
    turned = bare("O2")
    turned.rotate(40, (1, 2, 3))
    first, second = (results(each, parameters="gfn2-xtb") for each in (bare("O2"), turned))
    assert first["free_energy"] == pytest.approx(second["free_energy"], abs=1e-6)
    assert first["energy"] - first["free_energy"] == pytest.approx(2 * np.log(2) * 300 * units.kB, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "info", "keywords"),
    [
        ("OH", {"charge": -1}, {"charge": -1}),
        ("OH", {"charge": "-1"}, {"charge": -1}),
        ("OH", {}, {"unpaired_electrons": 1}),
        ("OH", {"spin": 0.5}, {"unpaired_electrons": 1}),
        ("OH", {"spin": 4}, {"unpaired_electrons": 3}),
        ("O2", {"multiplicity": 3}, {"unpaired_electrons": 2}),
        ("O2", {"spin": 3}, {"unpaired_electrons": 2}),
        ("O2", {"spin": 2}, {"unpaired_electrons": 2}),
        ("O2", {"spin": 1}, {"unpaired_electrons": 0}),
        ("O2", {"charge": 1, "uhf": 3}, {"charge": 1, "unpaired_electrons": 3}),
    ],
)
def test_charge_and_spin_in_info_count(name, info, keywords):
    assert energy(bare(name, **info), **SPINS) == pytest.approx(energy(bare(name), **SPINS, **keywords), abs=1e-6)


def test_no_unpaired_electron_lets_the_spins_share_an_odd_one():
    with pytest.warns(UserWarning, match="spin-restricted"):
        assert "magmoms" not in results(bare("OH"), unpaired_electrons=0)


@pytest.mark.parametrize(
    ("atoms", "cause"),
    [
        (Atoms("OH", [(0, 0, 0), (0, 0, 1)], charges=[-1, 0], info={"charge": 1}), "initial charges add up to -1"),
        (Atoms("OH", [(0, 0, 0), (0, 0, 1)], charges=[-0.6, 0]), "no whole number"),
        (Atoms("O2", [(0, 0, 0), (0, 0, 1.2)], magmoms=[1, 1], info={"multiplicity": 1}), "moments add up to 2"),
        (bare("O2", multiplicity=2), "is even"),
        (bare("O2", multiplicity=3, uhf=4), "not one number"),
    ],
)
def test_statements_that_contradict_each_other_are_refused(atoms, cause):
    with pytest.raises(InputError, match=cause):
        energy(atoms, **SPINS)


def test_f_electrons_are_refused_but_a_radical_beside_a_lanthanide_is_not():
    salt = Atoms("GdF3", [(0, 0, 0), (2.1, 0, 0), (-1.05, 1.82, 0), (-1.05, -1.82, 0)])
    for keywords, info in (({"unpaired_electrons": 7}, {}), ({"unpaired_electrons": 6}, {}), ({}, {"multiplicity": 8})):
        with pytest.raises(InputError, match="f electrons of Gd"):
            energy(Atoms(salt, info=info), "gfn2-xtb", **keywords)
    oxygen = molecule("O2")
    oxygen.translate((0, 0, 6))
    assert results(salt + oxygen, parameters="gfn2-xtb")["magmom"] == pytest.approx(2)


def test_a_protein_is_refused_without_its_hydrogens_or_its_charge(tmp_path):
    with pytest.warns(UserWarning):
        peptide = read_structure(write_peptide(tmp_path / "a.pdb", "GDG"))
    for use in (lambda: energy(peptide, "gfn2-xtb"), lambda: solvate(peptide, 3.0)):
        with pytest.raises(InputError, match="lack hydrogens.*--ph"):
            use()
    whole = solvate(peptide, 3.0, ph=7)
    whole = whole[whole.arrays["residuenames"] != "HOH"]
    hydrogens_last = whole[np.argsort(whole.numbers == 1, kind="stable")]
    assert CSSCalculator("gfn2-xtb").identify(hydrogens_last).charge == -1
    whole.set_initial_charges(None)
    with pytest.raises(InputError, match="add up to -1. Pass charge=-1"):
        energy(whole, "gfn2-xtb")


@pytest.mark.parametrize("keywords", [{}, {"unpaired_electrons": 2, **SPINS}], ids=["closed", "open"])
def test_the_gap_through_css_is_the_true_one(keywords):
    atoms = water_box(150) if not keywords else water_box(40) + Atoms("O2", [(0, 0, 0), (0, 0, 1.2)])
    if keywords:
        atoms.set_cell(atoms.cell * 1.6)
        atoms.positions[-2:] += 13.5
    reports = []
    for solver in ("css", "exact"):
        calculator = CSSCalculator(**{"parameters": "water-1"} | keywords, solver=solver, accuracy="fast")
        calculator.get_forces(atoms)
        reports.append(calculator.report)
        calculator.get_forces(dimer())  # A report stays true to its own geometry.
    assert (reports[0].homo, reports[0].lumo) == pytest.approx((reports[1].homo, reports[1].lumo), abs=0.02)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
@pytest.mark.parametrize("keywords", [{"dispersion": "d3bj"}, {"parameters": "gfn2-xtb", "correction": "aqueous"}])
@pytest.mark.filterwarnings("ignore:D3")
def test_a_copy_reads_the_same_electrons(duplicate, keywords):
    atoms = with_calculator(water_box(4), **keywords)
    atoms.get_forces()
    np.testing.assert_allclose(duplicate(atoms.calc).bond_orders().toarray(), atoms.calc.bond_orders().toarray())


@pytest.mark.parametrize("seed", [0, *for_release(1, 2)])
@pytest.mark.slow
def test_a_used_calculator_gives_what_a_new_one_gives(seed, tmp_path):
    rng, folder = np.random.default_rng(seed), shutil.copytree(DATA / "water-2", tmp_path / "set")
    correction = read_correction(folder / "correction.json")
    keywords = SPINS | {"parameters": "water-2", "accuracy": "tight", "electronic_temperature": 2000}
    keywords |= {"correction": tmp_path / "mine.json", "parameters": folder}
    keywords |= {"hubbard_derivatives": {"H": -0.1857, "O": -0.1575}, "hydrogen_damping": 4.0}
    correction.write(keywords["correction"])
    atoms, used = water_box(4, density=0.5, seed=seed), CSSCalculator(**keywords)

    def set_keyword(**new):
        keywords.update(new)
        used.set(**new)

    def set_moments():
        atoms.info.pop("multiplicity", None)
        atoms.set_initial_magnetic_moments(np.roll(np.r_[1.0, 1.0, np.zeros(len(atoms) - 2)], 3 * rng.integers(3)))

    def set_multiplicity():
        atoms.set_initial_magnetic_moments(None)
        atoms.info["multiplicity"] = 4 - atoms.info.get("multiplicity", 1)

    changes = [
        lambda: atoms.rattle(0.02, rng=rng),
        lambda: atoms.set_positions(water_box(4, density=0.5, seed=rng.integers(99)).positions),
        lambda: atoms.set_cell(atoms.cell * rng.uniform(0.98, 1.03), scale_atoms=True),
        lambda: atoms.set_cell(atoms.cell * 1.2),
        lambda: atoms.set_pbc(not atoms.pbc.all()),
        lambda: atoms.info.update(charge=2 - atoms.info.get("charge", 0)),
        set_moments,
        set_multiplicity,
        lambda: set_keyword(electronic_temperature=float(rng.uniform(2000, 3000))),
        lambda: replace(correction, offsets=rng.normal(size=2)).write(keywords["correction"]),
    ]
    for change in (changes[k] for k in rng.permutation(2 * len(changes)) % len(changes)):
        change()
        found = used.get_potential_energy(atoms)
        # A geometry that follows on keeps the k-points of the one before. Any other must choose as a new one does.
        follows_on = change in (changes[0], changes[2]) and atoms.pbc.all()
        mesh = {"kpts": {"size": used.report.kpts, "gamma": True}} if follows_on else {}
        assert found == pytest.approx(energy(atoms, **keywords, **mesh), abs=1e-4)


def test_a_used_calculator_reads_an_edited_set_again(tmp_path):
    used = CSSCalculator(folder := shutil.copytree(WATER_SET, tmp_path / "set"))
    before = used.get_potential_energy(dimer())
    for path in (DATA / "water-2").glob("*.skf"):
        shutil.copy(path, folder)
    assert used.get_potential_energy(dimer()) == energy(dimer(), folder) != before


def test_other_moments_with_the_same_sum_choose_another_state():
    atoms = Atoms("H4", [(0, 0, 0), (1.7, 0, 0), (0, 2.6, 0), (1.7, 2.6, 0)], magmoms=[1, -1, -1, 1])
    before = (used := CSSCalculator(**SPINS)).get_potential_energy(atoms)
    atoms.set_initial_magnetic_moments([1, 1, -1, -1])
    assert used.get_potential_energy(atoms) == pytest.approx(energy(atoms, **SPINS)) != pytest.approx(before)


def test_opposed_moments_return_as_a_bond_stretches():
    atoms, used = Atoms("H2", [(0, 0, 0), (0, 0, 0.7)], magmoms=[1, -1]), CSSCalculator(**SPINS)
    for length in np.arange(0.7, 3.0, 0.1):
        atoms.positions[1, 2] = length
        found = used.get_potential_energy(atoms)
    assert found == pytest.approx(energy(atoms, **SPINS), abs=1e-4) and abs(used.results["magmoms"][0]) > 0.9


@pytest.mark.parametrize("scale", [0.971, 0.99, 1.029])
def test_gfn2_keeps_its_level_across_a_change_of_cell(scale):
    atoms, used = water_box(27), CSSCalculator("gfn2-xtb", accuracy="fast")
    used.get_potential_energy(atoms)
    atoms.set_cell(atoms.cell * scale, scale_atoms=True)
    assert used.get_potential_energy(atoms) == pytest.approx(energy(atoms, "gfn2-xtb"), abs=2e-5 * len(atoms))


def test_heat_is_kept_along_a_path_and_dropped_at_a_new_structure(monkeypatch, tmp_path):
    """The first geometry is made to stall below 900 K, as crossing levels would."""
    iterate, atoms = heating.settle, with_calculator(bare("O2"), parameters="gfn2-xtb")

    def stalling(problem, *others, **named):
        solution = iterate(problem, *others, **named)
        return solution._replace(converged=problem.electrons.temperature > 800 * units.kB / units.Hartree)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="is for 900 K"):
        patch.setattr(heating, "settle", stalling)
        atoms.get_forces()
    run_md(atoms, tmp_path, 3, interval=1, dynamics="converged")
    assert read_structure(tmp_path).info["electronic_temperature"] == 900
    assert (
        np.genfromtxt(tmp_path / "md.csv", delimiter=",", names=True)["electronic_temperature_K"].tolist() == [900] * 4
    )
    for shift, kelvin in ((0.1, 900), (0.1, 900), (1.0, 300)):
        atoms.positions += shift
        atoms.get_forces()
        assert atoms.calc.report.electronic_temperature == kelvin


@pytest.mark.parametrize("first", ["CSSCalculator().get_forces(water_box(2))", "compute_rdf([water_box(9)])"])
@pytest.mark.slow
def test_other_libraries_keep_their_one_thread(first):
    program = f"""from ase_css import *; from ase_css.analysis import *; import threadpoolctl
{first}
print(max(each["num_threads"] for each in threadpoolctl.threadpool_info()))"""
    assert python("-c", program, environment={"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "2"}).stdout == "1\n"
