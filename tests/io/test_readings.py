"""Each kind of file that was once read as another system, written out by hand with its right reading."""

import gzip
import warnings

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.calculator import InputError
from ase.constraints import FixAtoms

from ase_css import read_structure
from ase_css.analysis import read_frames
from ase_css.io.writing import write_structure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WATER = [(0, 0, 0), (0.757, 0.586, 0), (-0.757, 0.586, 0)]
CRYST1 = "CRYST1{:9.3f}    9.000    9.000  90.00  90.00  90.00 {}\n"


def xyz(comment="", names=("O", "H", "H"), positions=WATER):
    rows = [f"{name} {x} {y} {z}\n" for name, (x, y, z) in zip(names, positions, strict=True)]
    return f"{len(rows)}\n{comment}\n{''.join(rows)}"


def record(name, position, residue="HOH", number=1, location=" ", occupancy=1.0, tail=""):
    x, y, z = position
    return f"ATOM      1 {name:4}{location}{residue:4}A{number:4}    {x:8.3f}{y:8.3f}{z:8.3f}{occupancy:6.2f}  0.00{'':10}{tail}\n"  # noqa: E501


def water(names=(" O", " H1", " H2"), **keywords):
    return "".join(record(name, position, **keywords) for name, position in zip(names, WATER, strict=True))


def dump(columns="id type x y z", rows=("2 2 .757 .586 0", "1 1 0 0 0", "3 2 -.757 .586 0"), before=""):
    head = f"ITEM: TIMESTEP\n5\nITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS pp pp pp\n" + "0 9\n" * 3
    return f"{before}{head}ITEM: ATOMS {columns}\n" + "\n".join(rows) + "\n"


@pytest.fixture
def read(tmp_path):
    def written_and_read(name, text, reader=read_structure, **keywords):
        (tmp_path / name).write_text(text)
        found = reader(tmp_path / name, **keywords)
        return found if isinstance(found, Atoms) else list(found)

    return written_and_read


@pytest.mark.parametrize(
    "layout",
    [
        "{c}MODEL 1\n{w}ENDMDL\nMODEL 2\n{w}ENDMDL\nEND\n",
        "{c}{w}END\n{w}END\n",
        "MODEL\n{w}ENDMDL\n{c}MODEL\n{w}ENDMDL\n",
    ],
)
def test_one_cell_serves_every_model(read, layout):
    frames = read("a.pdb", layout.format(c=CRYST1.format(9, "P 1"), w=water()), read_frames)
    assert [(len(frame), frame.cell.volume, frame.pbc.all()) for frame in frames] == [(3, pytest.approx(729), True)] * 2


@pytest.mark.parametrize("layout", ["{c}MODEL\n{w}ENDMDL\n", "MODEL\n{c}{w}ENDMDL\n", "MODEL\n{w}ENDMDL\n{c}"])
def test_each_model_gets_its_own_cell(read, layout):
    text = "".join(layout.format(c=CRYST1.format(side, "P 1"), w=water()) for side in (7, 8, 9))
    assert [frame.cell[0, 0] for frame in read("a.pdb", text, read_frames)] == [7, 8, 9]


def test_a_contcar_keeps_its_velocities_and_constraints(tmp_path):
    atoms = bulk("NaCl", "rocksalt", a=5.6)
    atoms.set_constraint(FixAtoms([1]))
    atoms.set_velocities([(0.01, 0.02, 0.03), (0, 0, 0)])
    ase.io.write(tmp_path / "CONTCAR", atoms, direct=True)
    found = read_structure(tmp_path / "CONTCAR")
    np.testing.assert_allclose(
        [found.get_velocities(), found.positions], [atoms.get_velocities(), atoms.positions], atol=1e-9
    )
    assert found.constraints[0].index.tolist() == [1]


@pytest.mark.parametrize("name", ["POSCAR_relaxed.xyz", "OUTCAR.json", "CONFIG.traj", "CONTCAR.pdb"])
def test_the_extension_wins_over_the_name(name, tmp_path):
    plain = tmp_path / f"plain.{name.split('.')[1]}"
    ase.io.write(plain, molecule("H2O"))
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(plain.read_bytes()))
    for path in (plain.rename(tmp_path / name), tmp_path / f"{name}.gz"):
        assert read_structure(path).get_chemical_formula() == "H2O"


@pytest.mark.parametrize(
    ("name", "text", "symbols"),
    [
        ("a.xyz", xyz(names=(8, 1, 1)), "OH2"),
        ("a.xyz", xyz(names=("O1", "H_a", "H2")), "OH2"),
        ("a.xyz", xyz(names=("OH2", "HO", "HT")), "OH2"),
        ("a.xyz", xyz(names=("CA", "HA", "CA"), positions=[(0, 0, 0), (1.1, 0, 0), (5, 0, 0)]), "CHCa"),
        ("a.xyz", xyz(names=("NA", "CL", "HG"), positions=[(0, 0, 0), (2.4, 0, 0), (6, 0, 0)]), "NaClHg"),
        ("a.xyz", xyz(names=("OW", "SOD", "MW"), positions=[(0, 0, 0), (2.4, 0, 0), (0.1, 0, 0)]), "ONa"),
        ("a.pdb", record("CA", (0, 0, 0), "LIG") + record(" CA", (4, 0, 0), "LIG"), "CaC"),
        ("a.pdb", record(" NA", (0, 0, 0), "HEM") + record("FE", (2, 0, 0), "HEM"), "NFe"),
        ("a.pdb", water() + record(" NA", (9, 0, 0), "MOL", 2), "OH2Na"),
        ("a.pdb", record(" CA", (0, 0, 0), "GLY", tail="CA") + record(" HA2", (1, 0, 0), "GLY", tail=" H"), "CH"),
        ("a.pdb", water(tail="1234"), "OH2"),
        ("a.pdb", water() + record(" OM", (0, 0.15, 0)) + record(" LP1", (0, 0, 0.7)), "OH2"),
        ("a.pdb", water(location="1", occupancy=0.5) + water(location="2", occupancy=0.5), "OH2"),
        ("a.pdb", water(location="B") + water(location="C") + water(location="C", number=2), "OH2OH2"),
        ("a.dump", dump("element x y z", ["O 0 0 0"]), "O"),
        ("a.xyz", dump("id type mass x y z", ["1 1 15.9994 0 0 0", "2 2 1.008 1 0 0"]), "OH"),
    ],
)  # fmt: skip
def test_elements(read, name, text, symbols):
    assert str(read(name, text).symbols) == symbols


def test_a_name_is_settled_by_a_neighbour_across_the_boundary(read):
    text = xyz('Lattice="9 0 0 0 9 0 0 0 9"', ("NA", "HN"), [(0.2, 0, 0), (8.2, 0, 0)])
    assert str(read("a.xyz", text).symbols) == "NH"


@pytest.mark.parametrize("comment", ["", "Properties=species:S:1:pos:R:3"])
def test_isotopes_have_their_masses(read, comment):
    atoms = read("a.xyz", xyz(comment, "ODT"))
    assert str(atoms.symbols) == "OH2" and atoms.get_masses() == pytest.approx([15.999, 2.014, 3.016], abs=1e-3)


MOLFILE = "ion\n\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n    0.0000    0.0000    0.0000 Cl  0  {}\n{}M  END\n"


@pytest.mark.parametrize(
    ("name", "text", "charge"),
    [
        ("a.xyz", xyz("charge=-1"), -1),
        ("a.xyz", xyz("a cation, total_charge = +2"), 2),
        ("a.xyz", xyz('Lattice="9 0 0 0 9 0 0 0 9" Charge="1"'), 1),
        ("a.xyz", xyz("mulliken_charge=3"), 0),
        ("a.pdb", record("ZN", (0, 0, 0), "ZN", tail="ZN2+") + record("CL", (3, 0, 0), "CL", 2, tail="CL1-"), 1),
        ("a.mol", MOLFILE.format(5, ""), -1),
        ("a.sdf", MOLFILE.format(0, "M  CHG  1   1  -1\n"), -1),
        ("a.dump", dump("element q x y z", ["O -1.2 0 0 0", "H 0.2 1 0 0"]), -1),
    ],
)
def test_a_stated_charge_counts(read, name, text, charge):
    assert read(name, text).get_initial_charges().sum() == pytest.approx(charge)


@pytest.mark.parametrize("comment", ["no pbc", "Properties of it", "pbc = none, Lattice=fcc", "it's 5\" wide", "1 2 ="])
def test_a_free_comment_is_only_text(read, comment):
    atoms = read("a.xyz", xyz(comment))
    assert len(atoms) == 3 and not atoms.pbc.any() and not atoms.info


@pytest.mark.parametrize(
    ("comment", "length", "cell"),
    [
        ("# CELL(abcABC): 9 9 9 90 90 90 Step: 0 positions{angstrom} cell{atomic_unit}", 1, 9 * units.Bohr),
        ("# CELL(abcABC): 9 9 9 90 90 90 Traj: x_centroid{atomic_unit} cell{angstrom}", units.Bohr, 9),
        ("# CELL{H}: 9 0 0 0 9 0 0 0 9", units.Bohr, 9 * units.Bohr),
    ],
)
def test_ipi_cells_and_units(read, comment, length, cell):
    atoms = read("a.xyz", xyz(comment))
    assert atoms.pbc.all() and atoms.cell.lengths() == pytest.approx([cell] * 3)
    np.testing.assert_allclose(atoms.positions, length * np.array(WATER))


def test_stated_times(read):
    text = "".join(xyz(f" i = {k}, time = {500.0 * k}, E = -17.1") for k in range(5))
    assert [frame.info["time_fs"] for frame in read("a.xyz", text, read_frames, last_ps=0.5)] == [1500, 2000]
    assert read("a.pdb", "TITLE     water t=   0.25000 step= 500\n" + water()).info["time_fs"] == 250


def test_lammps_types_and_units(read):
    assert str(read("a.lammpstrj", dump(), types=["O", "H"]).symbols) == "OH2"
    assert str(read("a.xyz", xyz("Atoms. Timestep: 0", (1, 2, 3)), types="o,H,X").symbols) == "OH"
    moving = {"columns": "element x y z vx vy vz", "rows": ["O 0 0 0 2 0 0"]}
    assert not read("a.dump", dump(**moving)).get_momenta().any()
    for style, per_fs in (("real", 2), ("metal", 0.002)):
        atoms = read("a.dump", dump(**moving, before=f"ITEM: UNITS\n{style}\n"))
        assert atoms.get_velocities()[0, 0] * units.fs == pytest.approx(per_fs)


def test_a_tilted_lammps_box_and_a_data_file(read, tmp_path):
    text = dump("element xs ys zs", ["O 1 1 1"]).replace(
        "pp pp pp\n0 9\n0 9\n0 9", "xy xz yz pp pp pp\n-1 11 2\n0 9 -1\n0 7 1"
    )
    np.testing.assert_allclose(read("a.dump", text).cell, [(9, 0, 0), (2, 8, 0), (-1, 1, 7)])
    ase.io.write(tmp_path / "a.data", bulk("NaCl", "rocksalt", a=5.6), "lammps-data", masses=True)
    assert str(read_structure(tmp_path / "a.data").symbols) == "NaCl"


CRYSTAL = (
    "data_salt\n" + "".join(f"_cell_length_{a} 5.6\n" for a in "abc")
    + "".join(f"_cell_angle_{a} 90\n" for a in ("alpha", "beta", "gamma"))
    + "_symmetry_space_group_name_H-M 'F m -3 m'\nloop_\n"
    + "".join(f"_atom_site_{tag}\n" for tag in ("label", "fract_x", "fract_y", "fract_z", "occupancy"))
    + "Na1 0 0 0 1\nCl1 0.5 0.5(1) 0.5 1\n"
)  # fmt: skip
MACROMOLECULE = (
    "data_x\n_cell.length_a 9\n_cell.length_b 9\n_cell.length_c 9\n_cell.angle_alpha 90\n_cell.angle_beta 90\n"
    "_cell.angle_gamma 90\nloop_\n"
    + "".join(f"_atom_site.{tag}\n" for tag in ("type_symbol", "label_atom_id", "label_alt_id", "label_comp_id"))
    + "".join(f"_atom_site.{tag}\n" for tag in ("Cartn_x", "Cartn_y", "Cartn_z"))
    + "_atom_site.pdbx_formal_charge\n_atom_site.pdbx_PDB_model_num\n"
    + "".join(f"C CA A GLY {m} 0 0 ? {m}\nC CA B GLY 0 1 0 ? {m}\nCA CA . CA 4 4 4 2 {m}\n" for m in (1, 2))
)  # fmt: skip


def test_cif_files(read):
    assert read("a.cif", CRYSTAL).get_chemical_formula() == "Cl4Na4"
    assert read("a.cif", CRYSTAL.replace("Na1 0 0 0 1", "Na1 0 0 0 0.98")).get_chemical_formula() == "Cl4Na4"
    assert read("a.cif", CRYSTAL + "_publ_contact_author_name Müller\n") == read("a.cif", CRYSTAL)
    frames = read("a.cif", MACROMOLECULE, read_frames)
    assert [(str(f.symbols), f.positions[0, 0], f.get_initial_charges().sum()) for f in frames] == [
        ("CCa", 1, 2),
        ("CCa", 2, 2),
    ]
    assert frames[0].pbc.all()


@pytest.mark.parametrize(
    ("name", "text", "keywords", "said"),
    [
        ("a.xyz", xyz(names=("OW", "HW1", "MW")), {}, r"guessed from names \(.*OW is O.*\); 1 virtual"),
        ("a.xyz", xyz("charge 1"), {}, "like charge=-1"),
        (
            "a.xyz",
            xyz(names=("N", "CA", "C")),
            {},
            "read as Ca, though its neighbours suggest C",
        ),
        ("a.xyz", xyz(" i = 0, time = 0.0, E = -1"), {}, "CP2K writes no cell"),
        ("a.xyz", xyz('Lattice="9 0 0 0 9 0 0 0 9"'), {"cell": [12]}, "overrides"),
        ("a.pdb", CRYST1.format(9, "P 21 21 21") + water(), {}, "P 21 21 21 is not expanded.*as a molecule"),
        ("a.pdb", water(occupancy=0.5), {}, "partial occupancy"),
        ("a.pdb", record(" O", (0, 0, 0)), {}, "no hydrogens"),
        ("a.pdb", water() + water(number=2) + "END\n" + water() + "END\n", {}, "only the last is used"),
        ("a.dump", dump("element x y z vx vy vz", ["O 0 0 0 2 0 0"]), {}, "velocities have no stated unit"),
    ],
)
def test_one_line_says_what_was_guessed_or_dropped(read, name, text, keywords, said):
    with pytest.warns(UserWarning, match=said) as warned:
        read(name, text, **keywords)
    assert len(warned) == 1 and "\n" not in str(warned[0].message)


def test_a_clean_file_is_read_in_silence(read):
    with warnings.catch_warnings(action="error"):
        assert len(read("a.xyz", xyz("water"))) == len(read("a.cif", CRYSTAL)) - 5


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xyz", xyz().replace("3", "1" + "0" * 12, 1), "line 1: it declares 1,000,000,000,000 atoms"),
        ("a.xyz", xyz().replace("3", "2", 1), "line 5: expected the number of atoms"),
        ("a.xyz", xyz().replace("3", "4", 1) + xyz(), "line 6"),
        ("a.xyz", xyz(names=(1, 2, 2)), "--types"),
        ("a.xyz", xyz().replace("0.586", "nan"), "line 4"),
        ("a.xyz", xyz("# CELL(abcABC): 9 9 9 90 90 90 velocities{atomic_unit} cell{angstrom}"), "of velocities"),
        ("w-frc-1.xyz", xyz(" i = 0, time = 0.0, E = -1"), "velocities or forces"),
        ("a.gen", "1 C\nO\n1 1 0 0 0\n2 1 1 0 0\n", "line 4"),
        ("a.gen", "1 C\nO\n1 0 0 0 0\n", "no type 0"),
        ("POSCAR", "t\n1\n9 0 0\n0 9 0\n0 0 9\nO\n1\nDirect\n0 0 0\n.5 0 0\n", "more than the 1 atoms"),
        ("a.dump", dump("id type element x y z", ["1 1 C 0 0 0", "2 2 C 1 0 0"]), "--types"),
        ("a.pdb", record(" BB", (0, 0, 0), "ALA"), "Coarse-grained"),
        ("a.cif", CRYSTAL.replace("Na1 0 0 0 1", "Na1 0 0 0 0.3\nK1 0 0 0 0.7"), "partial occupancy .Na1, K1"),
        ("a.cif", CRYSTAL.replace("F m -3 m", "Q 9"), "unknown space group Q 9"),
        ("a.cif", CRYSTAL + "Cl2 0\n", "not valid CIF"),
        ("a.traj", "- of Ulm", "Cannot read"),
    ],
)
def test_refusals_name_the_cause(read, name, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(name, text)
    assert "Error" not in str(refusal.value)


@pytest.mark.parametrize(
    ("comment", "charge", "unpaired"),
    [("Charge: +1", 1, 0), ("charge -1", -1, 0), ("+1 2", 1, 1), ("0 3", 0, 2), ("charge=0 multiplicity=3", 0, 2),
     ("spin=3", 0, 2), ("water, mult: 3", 0, 2), ("1 2", 0, 0)],
)  # fmt: skip
def test_the_usual_ways_to_state_charge_and_spin_count(read, comment, charge, unpaired):
    atoms = read("a.xyz", xyz(comment))
    assert (atoms.get_initial_charges().sum(), atoms.get_initial_magnetic_moments().sum()) == pytest.approx(
        (charge, unpaired)
    )


@pytest.mark.parametrize("unit", [1.0, units.Bohr])
def test_bohr_in_a_comment_counts_if_the_bonds_agree(read, unit):
    atoms = read("a.xyz", xyz("from a program that works in bohr", positions=np.array(WATER) / unit))
    np.testing.assert_allclose(atoms.positions, WATER)


def test_a_name_beyond_ascii_does_not_shift_a_pdb_files_columns(read, tmp_path):
    atoms = read(
        "a.pdb", "".join(record(name, x, residue="ÉAα") for name, x in zip((" O", " H", " H"), WATER, strict=True))
    )
    write_structure(tmp_path / "b.pdb", atoms)
    line = (tmp_path / "b.pdb").read_bytes().splitlines()[2]
    assert (line[17:20], float(line[30:38])) == (b"EA?", 0.757)
