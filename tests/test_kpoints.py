"""A mesh through Γ must give what Γ gives in the repeated cell, which needs none of the code for k-points."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.calculators.calculator import kpts2ndarray
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import calculate_band_structure
from systems import DFTB3, assert_within, central_difference, for_release, hydrogen_chain, skewed_water, with_calculator

from ase_css import CSSCalculator, read_structure, run_md, water_box
from ase_css.analysis import read_log
from ase_css.cli.main import main
from ase_css.geometry.kpoints import KPoints
from ase_css.runtime.errors import InputError, MemoryBudgetError

pytestmark = pytest.mark.filterwarnings("ignore:water-1 was fitted", "ignore:With a charge")
TIGHT = {"solver": "exact", "accuracy": "tight"}
GFN1, GFN2, GAMMA = {"parameters": "gfn1-xtb"}, {"parameters": "gfn2-xtb"}, (1, 1, 1)


def distorted(atoms):
    atoms.set_cell(atoms.cell @ (np.eye(3) + 0.01 * np.sin(np.arange(9)).reshape(3, 3)), scale_atoms=True)
    atoms.rattle(0.04, seed=1)
    return atoms


def rattled(atoms):
    atoms.rattle(0.02, seed=1)
    return atoms


def silicon():
    return distorted(bulk("Si"))


def upright_sheet():
    """Boron nitride whose open direction is the second."""
    atoms = graphene("BN", a=2.5, vacuum=5)
    atoms.rattle(0.04, seed=1)
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell[[0, 2, 1]], pbc=(True, False, True))


def skewed_basis():
    atoms = distorted(bulk("MgO", "rocksalt", a=4.2))
    atoms.set_cell([[1, 0, 0], [2, 1, 0], [0, -1, 1]] @ atoms.cell)
    atoms.positions[1] += 3 * atoms.cell[1]
    return atoms


def antiferromagnet():
    atoms = distorted(hydrogen_chain(2, bond=2.0))
    atoms.set_initial_magnetic_moments([1, -1])
    return atoms


def centred(size):
    return {"size": size, "gamma": True}


def solved(atoms, **keywords):
    atoms = with_calculator(atoms, **keywords)
    atoms.get_forces()
    return atoms.calc


SPINS = {"spin_constants": {"H": -0.0717, "O": -0.0278}}
CASES = {
    "multipoles": (silicon, (3, 2, 1), GFN2),
    "skewed basis": (skewed_basis, (2, 3, 2), GFN1),
    "slab in a field": (upright_sheet, (3, 1, 4), GFN2 | {"electric_field": [0, 0, 0.3]}),
    "metal": (lambda: distorted(bulk("Al") * (2, 1, 1)), (2, 3, 3), GFN1 | {"electronic_temperature": 3000}),
    "third order": (lambda: skewed_water(2), (2, 1, 3), DFTB3 | {"dispersion": {"s8": 3.2, "a1": 0.75, "a2": 4.2}}),
    "learned correction": (lambda: water_box(4), (2, 2, 1), {"parameters": "water-2"}),
    "spin": (antiferromagnet, (4, 1, 1), SPINS),
}


@pytest.mark.parametrize("name", CASES)
def test_a_mesh_equals_the_repeated_cell(name):
    build, size, keywords = CASES[name]
    atoms, copies, keywords = build(), np.prod(size), {"accuracy": "tight"} | keywords
    found, whole = solved(atoms, kpts=centred(size), **keywords), solved(atoms * size, kpts=GAMMA, **keywords)
    assert found.report.kpts == size and whole.report.kpts == GAMMA
    for each in ("energy", "free_energy"):
        assert found.results[each] == pytest.approx(whole.results[each] / copies, abs=3e-6 * len(atoms))
    for each in {"forces", "charges", "magmoms"} & whole.results.keys():
        np.testing.assert_allclose(found.results[each], whole.results[each][: len(atoms)], atol=2e-5)
    np.testing.assert_allclose(found.results["stress"], whole.results["stress"], atol=2e-6)
    assert found.report.gap == pytest.approx(whole.report.gap, abs=1e-4)
    assert name != "spin" or found.results["magmoms"][0] > 0.5


@pytest.mark.slow
def test_forces_and_stress_are_derivatives_on_a_mesh_that_misses_gamma():
    atoms = with_calculator(distorted(bulk("Al") * (1, 1, 2)), kpts=(4, 4, 2), accuracy="tight", **GFN2)
    atoms.calc.set(electronic_temperature=2000)
    forces, stress, start = atoms.get_forces(), atoms.get_stress(voigt=False), atoms.copy()
    move, strain = np.sin(np.arange(6.0)).reshape(2, 3), np.cos(np.arange(9.0)).reshape(3, 3) / 5

    def energy(step):
        atoms.set_cell(start.cell @ (np.eye(3) + step * strain))
        atoms.positions = start.positions @ (np.eye(3) + step * strain) + step * move
        return atoms.get_potential_energy(force_consistent=True)

    slope = start.get_volume() * np.vdot(stress, strain) - np.vdot(forces, move)
    assert central_difference(energy, 2e-3) == pytest.approx(slope, abs=2e-4)


@pytest.mark.parametrize(
    "kpts",
    [(2, 3, 4), np.array([1, 2, 1]), centred((2, 3, 1)), {"size": (3, 2, 1), "gamma": False}, {"density": 1.2},
     {"density": 1.2, "even": True, "gamma": True}, [(0, 0, 0), (0.25, 0.1, 0)]],
    ids=str,
)  # fmt: skip
def test_each_of_ases_forms_means_ases_points(kpts):
    atoms = skewed_water(1)
    points = kpts2ndarray(kpts.tolist() if isinstance(kpts, np.ndarray) else kpts, atoms)
    calculator = solved(atoms, kpts=kpts)
    np.testing.assert_allclose(calculator.get_bz_k_points(), points, atol=1e-12)
    listed = solved(atoms, kpts=points)  # Without time reversal, and without adding up images.
    assert calculator.results["energy"] == pytest.approx(listed.results["energy"], abs=1e-8)
    assert CSSCalculator(**json.loads(json.dumps(calculator.todict()))).parameters == calculator.parameters


def test_time_reversal_halves_a_mesh():
    points, weights, _ = KPoints((5, 5, 3)).irreducible()
    assert len(points) == 38 and weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("solver", ["css", "sp2"])
def test_a_sparse_solver_has_kpoints_by_repeating_the_cell(solver):
    atoms, keywords = skewed_water(6), {"kpts": centred((2, 1, 3))}
    sparse, dense = with_calculator(atoms, solver=solver, **keywords), with_calculator(atoms, **keywords)
    for each in (sparse, dense):
        each.get_forces()
        each.positions[0] += each.cell[0] + 0.02  # As if it had been wrapped.
        each.get_forces()
    assert sparse.calc.report.solver == solver and sparse.calc.report.kpts == (2, 1, 3)
    assert_within("normal", sparse.calc.results, dense.calc.results)
    np.testing.assert_allclose(sparse.get_stress(), dense.get_stress(), atol=2e-5)
    np.testing.assert_allclose(sparse.calc.bond_orders().toarray(), dense.calc.bond_orders().toarray(), atol=2e-3)
    with pytest.raises(InputError, match="only meshes through Γ"):
        solved(atoms, solver=solver, kpts=(2, 2, 2))


REPEATED = {
    "nearly singular overlap": (distorted(bulk("MgO", "rocksalt", a=4.2)), GFN1 | {"kpts": (3, 3, 3)}),
    "too coarse a draft": (rattled(bulk("AgCl", "rocksalt", a=5.55)), GFN1 | {"kpts": (3, 3, 5)}),
    "many copies": (distorted(bulk("C")), GFN1 | {"kpts": (7, 5, 5)}),
    "warm metal": (distorted(hydrogen_chain(3)), GFN1 | {"kpts": (61, 1, 1), "electronic_temperature": 3000}),
    "cold metal": (distorted(bulk("Al", cubic=True)), GFN1 | {"kpts": (3, 3, 1), "electronic_temperature": 30}),
    "triplet": (skewed_water(1), GFN2 | {"kpts": (3, 3, 3), "unpaired_electrons": 2}),
    "sheet": (upright_sheet(), GFN2 | {"kpts": (5, 1, 7)}),
}


@pytest.mark.parametrize("level", ["fast", *for_release("normal", "tight")])
@pytest.mark.parametrize("name", REPEATED)
@pytest.mark.slow
def test_css_probes_one_copy_of_a_small_cell(name, level):
    atoms, keywords = REPEATED[name]
    repeated, sampled = solved(atoms, solver="css", accuracy=level, **keywords), solved(atoms, **TIGHT, **keywords)
    assert 0 < repeated.report.colors <= 9 * len(atoms)
    assert_within(level, repeated.results, sampled.results)


@pytest.mark.slow
def test_the_coulomb_mesh_does_not_set_the_probed_copy_apart():
    """Its error differs from copy to copy, and the first copy's alone would bias the energy by 1e-5 eV per atom."""
    atoms, keywords = rattled(bulk("MgO", "rocksalt", a=4.2)), GFN1 | {"kpts": (3, 3, 3), "accuracy": "fast"}
    repeated, sampled = (solved(atoms, solver=name, **keywords).results["free_energy"] for name in ("css", "exact"))
    assert abs(repeated - sampled) < 3e-6 * len(atoms)


@pytest.mark.slow
def test_one_copy_gives_the_share_of_an_element_in_the_levels():
    atoms, keywords = REPEATED["sheet"]
    shares = []
    for calculator in (solved(atoms, solver=solver, **keywords) for solver in ("css", "exact")):
        energies, of_boron = calculator.projected_dos("B", 1.0)
        around_gap = calculator.report.homo + np.linspace(-6, 8, 15)
        shares.append(np.interp(around_gap, energies, of_boron / calculator.report.density_of_states(1.0)[1]))
    np.testing.assert_allclose(*shares, atol=0.01)


@pytest.mark.slow
def test_the_copies_of_a_repeated_cell_keep_the_same_charges():
    """Waves from copy to copy would stall this loop, and the electrons would be heated in vain."""
    keywords = GFN2 | {"kpts": (3, 3, 3), "accuracy": "tight", "scc_tolerance": 1e-8}
    repeated, sampled = solved(silicon(), solver="css", **keywords), solved(silicon(), **keywords)
    assert repeated.report.scc_iterations < 2 * sampled.report.scc_iterations
    assert_within("tight", repeated.results, sampled.results)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("atoms", "keywords", "converged"),
    [
        (bulk("Si"), GFN1, (17, 17, 17)),
        (bulk("C", cubic=True) * (3, 1, 1), GFN1, (3, 9, 9)),
        (bulk("Al"), GFN1, (37, 37, 37)),
        (graphene(vacuum=5), GFN1, (61, 61, 1)),
        (hydrogen_chain(13, bond=0.8), GFN2, (121, 3, 3)),
    ],
    ids=["silicon", "diamond rod", "aluminium", "graphene", "wide metal"],
)
def test_with_no_keyword_the_energy_is_within_2_mev_of_the_converged_one(atoms, keywords, converged):
    chosen, dense = solved(atoms, **keywords), solved(atoms, kpts=converged, **keywords)
    assert abs(chosen.results["energy"] - dense.results["energy"]) < 2e-3 * len(atoms)
    assert 0 < chosen.report.errors["kpoints"] < 2e-3
    assert all(1 < own < most or own == most == 1 for own, most in zip(chosen.report.kpts, converged, strict=True))


def test_a_liquid_stays_at_gamma_and_a_molecule_has_no_mesh():
    report = solved(water_box(27)).report
    assert report.kpts == GAMMA and "kpoints" not in report.errors
    assert solved(Atoms("H2", [(0, 0, 0), (0, 0, 0.75)]), kpts=GAMMA).report.kpts is None


@pytest.mark.slow
def test_a_thin_cell_that_is_too_large_to_diagonalise_repeats_itself():
    atoms = water_box(4) * (1, 11, 10)
    large, small = solved(atoms, accuracy="fast"), solved(water_box(4), kpts=(5, 5, 5))
    assert (large.report.solver, large.report.kpts) == ("css", (2, 1, 1))
    assert large.results["energy"] / len(atoms) == pytest.approx(small.results["energy"] / 12, abs=2e-4)


def test_the_mesh_lasts_through_small_changes_of_the_cell_but_not_through_a_collapse():
    def salt(shrunk):
        return bulk("NaCl", "rocksalt", a=6.2 * 0.96**shrunk)

    calculator, meshes = CSSCalculator(**GFN1), []
    for shrunk in range(6):
        calculator.get_potential_energy(salt(shrunk))
        meshes.append(calculator.report.kpts)
    assert meshes == 4 * meshes[:1] + 2 * [solved(salt(4), **GFN1).report.kpts] and meshes[4] != meshes[0]


def test_a_run_keeps_its_mesh_when_it_is_resumed(tmp_path):
    atoms = with_calculator(distorted(hydrogen_chain(4, dimerisation=0.2)))
    last = run_md(atoms, tmp_path / "whole", 12, timestep=0.2)
    run_md(atoms, tmp_path / "parts", 7, timestep=0.2)
    np.testing.assert_array_equal(
        run_md(atoms, tmp_path / "parts", 12, timestep=0.2, resume=True).positions, last.positions
    )
    log, mesh = read_log(tmp_path / "whole"), solved(atoms).report.kpts
    assert mesh[0] > 2 and np.ptp(log["conserved_eV"]) < 0.02
    assert log["potential_eV"][-1] == pytest.approx(solved(last, kpts=centred(mesh)).results["free_energy"], abs=1e-3)


def test_a_metals_moment_need_not_be_whole():
    calculator = solved(bulk("Fe"), kpts=(5, 5, 5), **GFN2)
    assert calculator.results["magmom"] == pytest.approx(bulk("Fe").get_initial_magnetic_moments().sum())
    with pytest.raises(InputError, match="add up to 2.3"):
        solved(bulk("Fe"), kpts=GAMMA, **GFN2)


@pytest.mark.slow
def test_what_is_read_from_the_electrons_equals_the_repeated_cells():
    atoms, size = distorted(bulk("SiC", "zincblende", a=4.36)), (3, 3, 2)
    found, whole = solved(atoms, kpts=centred(size), **GFN2), solved(atoms * size, kpts=GAMMA, **GFN2)
    assert found.bond_orders()[0, 1] == pytest.approx(whole.bond_orders().toarray()[0, 1::2].sum(), abs=1e-3)
    np.testing.assert_allclose(18 * found.report.density_of_states()[1], whole.report.density_of_states()[1], atol=0.05)
    np.testing.assert_allclose(18 * found.projected_dos("C")[1], whole.projected_dos("C")[1], atol=0.05)
    (energies, shares), (expected, of_all) = found.frontier_orbitals(), whole.frontier_orbitals()
    np.testing.assert_allclose(energies, expected, atol=1e-3)
    np.testing.assert_allclose(shares, of_all.reshape(2, -1, 2).sum(axis=1), atol=1e-3)
    levels = np.sort([found.get_eigenvalues(k) for k in found.get_bz_to_ibz_map()], axis=None)
    np.testing.assert_allclose(levels, whole.get_eigenvalues(), atol=2e-3)
    assert bandgap(found)[0] == pytest.approx(found.report.gap)
    for width in (0.3, 0.0):
        dos = DOS(found, width=width, npts=4000)
        assert np.trapezoid(dos.get_dos(), dos.get_energies()) == pytest.approx(2 * len(levels) / 18, rel=0.05)
    with pytest.raises(InputError, match="complex"):
        found.frontier_orbitals(cubes="nowhere")


def test_the_edges_of_the_gap_are_found_between_the_chosen_points():
    atoms = with_calculator(bulk("SiC", "zincblende", a=4.36), **GFN1)
    bands = calculate_band_structure(atoms, atoms.cell.bandpath("LGX", npoints=400)).energies[0]
    report = atoms.calc.report
    assert (report.homo, report.lumo) == pytest.approx((bands[:, 3].max(), bands[:, 4].min()), abs=0.02)
    assert report.lumo < report.rough_edges.lumo - 0.1
    assert solved(graphene(vacuum=5), **GFN1).report.gap < 0.02


def test_a_band_path_leaves_the_density_as_it_is():
    calculator = solved(upright_sheet(), kpts=(3, 1, 3), **GFN1)
    on_mesh, energy = calculator.get_eigenvalues(0), calculator.results["energy"]
    corner = calculator.get_ibz_k_points()[0]
    calculator.set(kpts=BandPath(calculator.atoms.cell, np.linspace(0 * corner, corner, 5)))
    assert calculator.get_potential_energy() == energy and len(calculator.get_ibz_k_points()) == 5
    np.testing.assert_allclose(calculator.band_structure().energies[0, -1], on_mesh, atol=1e-9)
    calculator.set(kpts={"path": "GQ9"})
    with pytest.raises(InputError, match="special points"):
        calculator.band_structure()


@pytest.mark.parametrize("solver", ["auto", "css"])
def test_an_absurd_mesh_is_refused_with_its_memory(solver):
    with pytest.raises(MemoryBudgetError, match=r"5001×5001×5001 k-points.* needs about .* GB"):
        solved(skewed_water(1), kpts=(5001,) * 3, solver=solver)


@pytest.mark.parametrize(
    "kpts",
    [(0, 1, 1), (2, 2), (1.5, 2, 2), "333", -1.0, True, [], {"sise": (2, 2, 2)}, {"gamma": True}, [(0, 0, np.nan)]],
    ids=str,
)
def test_a_mesh_that_is_none_is_refused(kpts):
    with pytest.raises(InputError, match="kpts"):
        CSSCalculator(kpts=kpts)


def test_kpoints_across_a_slab_are_refused():
    with pytest.raises(InputError, match="not periodic"):
        solved(upright_sheet(), kpts=(3, 3, 1), **GFN1)


def test_the_commands_name_the_mesh_and_draw_the_bands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bulk("NaCl", "rocksalt", a=5.64).write("salt.cif")
    assert (
        main(
            [
                "energy",
                "--kpts",
                "3",
                "3",
                "2",
                "salt.cif",
                "--parameters",
                "gfn2-xtb",
                "--json",
                "--bands",
                "bands.png",
                "--band-path",
                "GXL",
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["kpts"] == [3, 3, 2] and (tmp_path / "bands.png").stat().st_size > 10_000
    assert main(["relax", "salt.cif", "--parameters", "gfn1-xtb", "--relax-cell", "--output", "relaxed.xyz"]) == 0
    assert "k-points" in capsys.readouterr().out
    assert read_structure("relaxed.xyz").get_volume() == pytest.approx(5.64**3 / 4, rel=0.35)


def test_an_orbital_whose_images_cancel_its_overlap_has_a_response():
    """Sodium's p orbitals, in rock salt that has shrunk at Γ."""
    for a in np.arange(4.0, 5.7, 0.2):
        assert np.isfinite(solved(bulk("NaCl", "rocksalt", a=a), kpts=GAMMA, **GFN2).results["energy"])
