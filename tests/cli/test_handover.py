"""What one command hands to the next: each thing survives every chain of commands and formats, or its loss is named."""

import re
import warnings
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.constraints import FixAtoms, FixBondLengths, FixCartesian, FixScaled
from systems import dimer, results, with_calculator

from ase_css import FixXHBonds, read_structure, run_md, solvate, water_box
from ase_css.cli.main import main
from ase_css.io.writing import STRUCTURE_FORMATS, write_structure
from ase_css.md.constraints import drop_drivers_constraints

MODEL = "--parameters gfn2-xtb --accuracy fast --electronic-temperature 2000"
LOSSES = {
    "atomtypes": "names",
    "residuenames": "names",
    "residuenumbers": "residue numbers",
    "charge": "total charge",
    "spin": "magnetic moments",
    "masses": "masses",
    "constraints": "constraints",
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ase_css(command):
    return main(command.split())


def random_structure(rng):
    atoms, charge = dimer(), int(rng.integers(0, 2))
    atoms.center(vacuum=3)
    atoms.pbc = True
    atoms.arrays["atomtypes"] = rng.choice(["OW", "H 1", "", "C5'", "a,", "50%", "LONGER"], 6)
    atoms.arrays["residuenames"] = np.repeat(rng.choice(["SOL", "", "A B", "TIP3"], 2), 3)
    atoms.arrays["residuenumbers"] = np.repeat(rng.choice([1, 7, 12_345], 2, replace=False), 3)
    atoms.set_initial_charges([charge, 0, 0, 0, 0, 0])
    atoms.set_initial_magnetic_moments([charge, 0, 0, 0, 0, 0])
    atoms.set_masses(atoms.get_masses() + rng.integers(0, 2) * (atoms.numbers == 1))
    kinds = [
        [],
        [FixAtoms([0])],
        [FixCartesian([3], (1, 0, 1))],
        [FixScaled([3], (0, 1, 0))],
        [FixBondLengths([(0, 3)])],
    ]
    atoms.set_constraint(kinds[rng.integers(len(kinds))])
    return atoms


def traits(atoms):
    drop_drivers_constraints(atoms)
    found = {name: atoms.arrays.get(name, np.zeros(0))[:6].tolist() for name in list(LOSSES)[:3]}
    held = [(type(each).__name__, each.get_indices().tolist()) for each in atoms.constraints]
    return found | {
        "charge": round(atoms.get_initial_charges().sum()),
        "spin": round(atoms.get_initial_magnetic_moments().sum()),
        "masses": atoms.get_masses()[:6].round(3).tolist(),
        "constraints": sorted(held),
    }


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_each_thing_survives_or_its_loss_is_named(seed, capsys):
    rng, name = np.random.default_rng(seed), "start.traj"
    write_structure(Path(name), atoms := random_structure(rng))
    assert traits(read_structure(name)) == traits(atoms)
    for link, command in enumerate(rng.permutation(["energy", "relax", "md", "convert", "solvate"])[:4]):
        before, suffix = traits(read_structure(name)), rng.choice(STRUCTURE_FORMATS)
        formats = {"md": "", "convert": ".extxyz", "energy": suffix.replace(".pdb", ".xyz")}
        output = f"{link}{formats.get(command, suffix)}"
        flags = {
            "energy": f"{MODEL} --output",
            "relax": f"{MODEL} --fmax 1000 --output",
            "md": f"{MODEL} --steps 1 {'--rigid-xh' * (link % 2)} --output",
            "convert": "",
            "solvate": "--padding 3 --output",
        }
        status, said = ase_css(f"{command} {name} {flags[command]} {output}"), capsys.readouterr().err
        assert status == 0, said
        with warnings.catch_warnings(action="ignore"):
            after = traits(read_structure(name := output))
        named = " ".join(re.findall("cannot hold (.*)", said))
        named += " magnetic moments" * ("odd number of electrons" in said)  # Once lost, xTB's default takes over.
        for thing, word in LOSSES.items():
            assert after[thing] == before[thing] or word in named, (command, output, thing, said)


def test_names_select_atoms_of_a_run():
    water = water_box(8)
    water.arrays["atomtypes"] = np.array(["OW", "HW1", "HW2"] * 8)
    water.write("in.xyz")
    assert ase_css("md in.xyz --steps 1 --output run") == ase_css("md --steps 2 --output run --resume") == 0
    assert ase_css("rdf run --between name=OW name=HW1 --output g.csv") == 0
    curves = np.genfromtxt("g.csv", delimiter=",", names=True)
    assert np.interp(1.3, curves["r"], curves["n_AB"]) == 1


def test_rigid_bonds_of_one_run_do_not_leak_into_the_next():
    last = run_md(with_calculator(water_box(4)), "rigid", 1, rigid_xh=True)
    assert ase_css("energy rigid/trajectory.traj --output frame.traj") == 0
    assert ase.io.read("frame.traj").constraints == []
    assert not any(isinstance(each, FixXHBonds) for each in run_md(last, "flexible", 0).constraints)


def test_a_pdb_file_beyond_9999_residues_comes_back():
    solute = molecule("CH4")
    solute.arrays |= {"atomtypes": np.array(["C", "H1", "H2", "H3", "H4"]), "residuenames": np.array(["MTH"] * 5)}
    solute.arrays["residuenumbers"] = np.full(5, 9990)
    solute.write("in.xyz")
    assert ase_css("solvate in.xyz --padding 5 --output box.pdb") == 0
    box, expected = read_structure("box.pdb"), solvate(solute, 5)
    np.testing.assert_allclose(box.positions, expected.positions, atol=1e-3)
    np.testing.assert_array_equal(box.arrays["residuenumbers"], expected.arrays["residuenumbers"] % 10_000)
    assert ase.io.read("box.pdb").symbols.formula == box.symbols.formula == expected.symbols.formula


def iron_aqua_ion():
    waters = [molecule("H2O") for _ in range(2)]
    for water, sign in zip(waters, (1, -1), strict=True):
        water.positions = sign * (water.positions - (0, 0, 2.2))
    return Atoms("Fe") + waters[0] + waters[1]


@pytest.mark.parametrize("build", [dimer, iron_aqua_ion, lambda: Atoms("NaCl", [(0, 0, 0), (3, 3, 1)])])
@pytest.mark.parametrize("seed", range(3))
def test_a_wrapped_complex_is_solvated_in_one_piece(build, seed):
    whole = build()
    wrapped = Atoms(
        whole.numbers, whole.positions + np.random.default_rng(seed).normal(0, 0.7, 3), cell=[14] * 3, pbc=True
    )
    wrapped.wrap()
    found = solvate(wrapped, 3)[: len(whole)]
    np.testing.assert_allclose(found.get_all_distances(), whole.get_all_distances(), atol=1e-9)


def test_rigid_bonds_hold_h2_and_long_hydrides():
    atoms = molecule("H2O") + Atoms("H2KH", [(3, 0, 0), (3, 0, 0.77), (-5, 0, 0), (-5, 0, 2.24)])
    assert FixXHBonds(atoms).pairs.tolist() == [[0, 1], [0, 2], [3, 4], [5, 6]]
    last = run_md(with_calculator(atoms, parameters="gfn2-xtb"), "run", 10, rigid_xh=True, hydrogen_mass=3)
    assert last.get_distance(3, 4) == pytest.approx(0.74) and last.get_masses().sum() == pytest.approx(
        sum(atoms.get_masses())
    )


def test_fixed_atoms_stay_in_place_while_the_cell_relaxes():
    start = bulk("C", a=3.7, cubic=True)
    start.positions += 0.5
    start.write("in.xyz")
    assert ase_css("relax in.xyz --output out.traj --fix 0,1 --relax-cell --parameters gfn1-xtb --fmax 0.02") == 0
    relaxed = read_structure("out.traj")
    np.testing.assert_allclose(relaxed.positions[:2], start.positions[:2], atol=1e-7)
    assert abs(relaxed.get_volume() / start.get_volume() - 1) > 0.01
    energies = []
    for scale in (0.999, 1.001):  # The energy is stationary as the cell alone is strained round the fixed atoms.
        strained = Atoms(relaxed.numbers, relaxed.positions * scale, cell=relaxed.cell * scale, pbc=True)
        strained.positions[:2] = start.positions[:2]
        energies.append(results(strained, parameters="gfn1-xtb")["free_energy"])
    assert abs(np.diff(energies)[0] / 0.002) < 3 * len(start) * 0.02
