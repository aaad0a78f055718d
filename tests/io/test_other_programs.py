"""Force fields' extra sites, LAMMPS's data files, and the trajectories of other programs."""

import struct
import warnings

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import InputError
from ase.geometry import cellpar_to_cell
from scipy.linalg import sqrtm

from ase_css import read_structure
from ase_css.analysis import mean_square_displacement, read_frames
from ase_css.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*were guessed")


@pytest.fixture
def read(tmp_path):
    def of_text(name, text, **keywords):
        (tmp_path / name).write_text(text)
        return read_structure(tmp_path / name, **keywords)

    return of_text


def pdb(*sites):
    """Each site is its name's four columns, its residue, x, and what stands from column 76 on."""
    return "".join(
        f"ATOM  {k:5d} {name} {residue:4s}    1    {x:8.3f}   0.000   0.000  1.00  0.00         {tail}\n"
        for k, (name, residue, x, tail) in enumerate(sites)
    )


@pytest.mark.parametrize(
    ("sites", "symbols"),
    [
        ([(" CL ", "LIG", 0, ""), (" C1 ", "LIG", 1.52, "")], "CC"),
        ([(" CL ", "LIG", 0, ""), (" C1 ", "LIG", 1.76, "")], "ClC"),
        ([(" CL ", "PER", 0, ""), (" O1 ", "PER", 1.44, "")], "ClO"),
        ([("ZN  ", "LIG", 0, "ZN"), (" O1 ", "LIG", 2.0, " O")], "ZnO"),
        ([("ZN  ", "LIG", 0, "  ZN"), (" O1 ", "LIG", 2.0, "   O")], "ZnO"),
        ([(" C1 ", "LIG", 0, ""), ("DC1 ", "LIG", 0.05, ""), (" D1 ", "LIG", 1.09, "")], "CH"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*virtual sites")
def test_misplaced_elements_and_drude_particles(sites, symbols, read):
    assert "".join(read("a.pdb", pdb(*sites)).symbols) == symbols


def data(masses, atoms, more=""):
    box = "".join(f"0 9 {axis}lo {axis}hi\n" for axis in "xyz")
    table = "Masses\n\n" + "".join(f"{k} {mass}\n" for k, mass in enumerate(masses, 1)) if masses else ""
    return f"title\n\n2 atoms\n2 atom types\n{box}\n{more}\n{table}\n{atoms}"


@pytest.mark.parametrize(
    ("text", "charge"),
    [
        (data([19.0, 6.94], "Atoms\n\n2 2 1.0 3 1 1\n1 1 -2.0 1 1 1\n"), -1),
        (data([19.0, 6.94], "Atoms\n\n1 7 1 1 1 1 0 0 0\n2 7 2 12 1 1 -1 0 0\n"), 0),
        (data([19.0, 6.94], "Atoms # charge\n\n1 1 1 1 1 1\n2 2 1 3 1 1\n"), 2),
        (data([], "Atoms\n\n1 1 F 0 1 1 1\n2 1 Li 1 3 1 1\n", "Atom Type Labels\n\n1 F\n2 Li\n"), 1),
        (data([19.0, 6.94], "Atoms\n\n1 an 1 1 1\n2 cat 3 1 1\n", "Atom Type Labels\n\n1 an\n2 cat\n"), 0),
    ],
)
def test_styles_and_type_labels_of_a_data_file(text, charge, read):
    atoms = read("a.data", text)
    assert list(atoms.symbols) == ["F", "Li"] and atoms.get_initial_charges().sum() == charge
    np.testing.assert_allclose(atoms.positions, [(1, 1, 1), (3, 1, 1)])


def test_a_tilted_data_file_equals_ases_reading(tmp_path):
    atoms = Atoms("OH", [(1, 2, 3), (2, 2, 3)], cell=cellpar_to_cell([7, 8, 9, 80, 95, 100]), pbc=True)
    ase.io.write(tmp_path / "a.data", atoms, "lammps-data", masses=True, atom_style="full")
    found = read_structure(tmp_path / "a.data")
    np.testing.assert_allclose([*found.cell, *found.positions], [*atoms.cell, *atoms.positions], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "text", "types", "message"),
    [
        ("a.data", data([14.027, 15.999], "Atoms\n\n1 1 1 1 1\n2 2 3 1 1\n"), None, "stands for CH2"),
        ("a.data", data([15.035, 15.999], "Atoms\n\n1 1 1 1 1\n2 2 3 1 1\n"), "C,O", "stands for CH3"),
        ("a.pdb", pdb((" CH3", "ETH", 0, ""), (" CH3", "ETH", 1.54, "")), None, "united atoms"),
        ("a.data", data([19.0, 6.94], "Atoms\n\n1 1 1 1 1 1\n2 1 2 3 1 1\n"), None, "style of the atoms"),
    ],
)
def test_what_cannot_be_known_is_refused(name, text, types, message, read):
    with pytest.raises(InputError, match=message):
        read(name, text, types=types)


def test_dummy_sites_and_i_pi_s_brackets(read):
    columns = "".join(f"_atom_site_{tag}\n" for tag in ("label", "Cartn_x", "Cartn_y", "Cartn_z", "calc_flag"))
    with pytest.warns(UserWarning, match="1 dummy sites"):
        assert len(read("a.cif", f"data_x\nloop_\n{columns}Cg ? ? ? dum\nNe1 0 0 0 d\n")) == 1
    frame = read("a.xyz", "1\n# CELL[abcABC]: 5 6 7 90 90 90 positions{angstrom} cell{angstrom}\nNe 0 0 0\n")
    assert frame.pbc.all() and frame.cell.lengths() == pytest.approx([5, 6, 7])


def dcd_frames(folder, title, step, cell_numbers):
    """Return the frames of a file of two atoms that is written byte by byte: steps 10, 15 and 20."""

    def record(payload):
        return struct.pack("<i", len(payload)) + payload + struct.pack("<i", len(payload))

    header = b"CORD" + struct.pack("<9if10i", 3, 10, 5, *[0] * 6, step, 1, *[0] * 8, 24)
    frame = record(struct.pack("<6d", *cell_numbers)) + 3 * record(struct.pack("<2f", 0, 2))
    start = record(header) + record(struct.pack("<i80s", 1, title.encode())) + record(struct.pack("<i", 2))
    (folder / "a.dcd").write_bytes(start + 3 * frame)
    Atoms("Ar2", [(0, 0, 0), (2, 2, 2)]).write(folder / "a.xyz")
    return list(read_frames(folder / "a.dcd", topology=folder / "a.xyz"))


@pytest.mark.parametrize(
    ("title", "step", "step_fs"),
    [
        ("Written by LAMMPS", 2.0, 2),
        ("Written by LAMMPS", 0.002, 2),
        ("REMARK CORD DCD file created by CP2K version 2024.2", 0.5, 0.5),
        ("REMARKS FILENAME=a.dcd CREATED BY NAMD", 2 / 48.88821, 2),
        ("Created by DCD plugin", 1.0, None),
    ],
)
def test_each_programs_unit_of_time(title, step, step_fs, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as said:
        times = [atoms.info.get("time_fs") for atoms in dcd_frames(tmp_path, title, step, [9, 0, 9, 0, 0, 9])]
    assert times == (pytest.approx(step_fs * np.array([10, 15, 20]), rel=1e-5) if step_fs else [None] * 3)
    assert any("units" in str(warning.message) for warning in said) == ("LAMMPS" in title)


@pytest.mark.parametrize("angles", [(109.47, 109.47, 109.47), (60, 60, 90), (88, 89, 87)])
def test_each_form_of_the_cell(angles, tmp_path):
    cell = cellpar_to_cell([14, 15, 16, *angles])
    shape, (alpha, beta, gamma) = sqrtm(cell @ cell.T), angles
    cosines = np.cos(np.radians(angles))
    forms = [
        ("* CHARMM", shape[np.tril_indices(3)], shape),
        ("CP2K", [14, gamma, 15, beta, alpha, 16], cell),
        ("NAMD", [14, cosines[2], 15, cosines[1], cosines[0], 16], cell),
    ]
    for title, numbers, expected in forms:
        np.testing.assert_allclose(dcd_frames(tmp_path, title, 0.02, numbers)[0].cell, expected, atol=1e-9)


@pytest.mark.parametrize("suffix", ["dcd", "xtc"])
@pytest.mark.parametrize(("flags", "times"), [("--start 1 --stride 3", [5, 20, 35]), ("--start 7", [35]), ("", None)])
def test_convert_keeps_the_times_and_invents_none(suffix, flags, times, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write(
        "in.xyz", [Atoms("Ar", cell=[9] * 3, pbc=True, info={"time_fs": 5.0 * k} if times else {}) for k in range(8)]
    )
    assert main(f"convert in.xyz out.{suffix} {flags}".split()) == 0
    frames = list(read_frames(f"out.{suffix}", topology="out.pdb"))
    if times:
        assert [atoms.info["time_fs"] for atoms in frames] == pytest.approx(times)
    else:
        assert "no times" in capsys.readouterr().err
        with pytest.raises(InputError, match="time"):
            mean_square_displacement(frames, "Ar")


@pytest.mark.parametrize("columns", ["xu yu zu", "x y z ix iy iz", "x y z", "a file that does not say"])
def test_frames_far_apart_give_the_true_displacements_or_are_refused(columns, tmp_path):
    path = np.random.default_rng(0).normal(0, 3, (20, 10, 3)).cumsum(axis=0)
    values = {"xu yu zu": path, "x y z": path % 10, "x y z ix iy iz": np.dstack([path % 10, path // 10])}
    frames = [Atoms("Ar10", x, cell=[10] * 3, pbc=True, info={"time_fs": float(k)}) for k, x in enumerate(path)]
    if columns in values:
        head = (
            "ITEM: UNITS\nreal\nITEM: TIME\n{}\nITEM: NUMBER OF ATOMS\n10\nITEM: BOX BOUNDS pp pp pp\n" + "0 10\n" * 3
        )
        with (tmp_path / "a.lammpstrj").open("w") as file:
            for k, rows in enumerate(values[columns]):
                np.savetxt(
                    file,
                    rows,
                    "Ar" + " %.8f" * rows.shape[1],
                    header=f"{head.format(k)}ITEM: ATOMS element {columns}",
                    comments="",
                )
        frames = read_frames(tmp_path / "a.lammpstrj")
    if columns == "x y z":
        with pytest.raises(InputError, match="too far apart"):
            mean_square_displacement(frames, "Ar")
        return
    path -= path.mean(axis=1, keepdims=True)
    expected = [np.sum((path[lag:] - path[: 20 - lag]) ** 2, axis=2).mean() for lag in range(20)]
    np.testing.assert_allclose(mean_square_displacement(frames, "Ar")[1], expected, atol=1e-5)
