import re

import ase.io
import numpy as np
import pytest
from ase.calculators.calculator import InputError
from systems import SAVED_AS, SHARED, needs_shared, skewed_water

from ase_css import read_structure

STYLES = SAVED_AS | {
    "clean": str.encode,
    "lower case": lambda text: re.sub(
        r"(?<![A-Za-z_\"'-])[OH](?![A-Za-z_\"'-])", lambda match: match[0].lower(), text
    ).encode(),
    "tabs": lambda text: re.sub(r"(?<=[\dOH]) +(?=[-\dOH])", "\t", text).encode(),
}
FILES = ["a.xyz", "a.gen", "a.cif", "POSCAR", "a.pdb", "a.gro"]


@pytest.mark.parametrize(
    ("name", "style"), [(n, s) for n in FILES for s in STYLES if (n, s) not in (("a.pdb", "tabs"), ("a.gro", "tabs"))]
)
def test_structures_as_people_save_them(name, style, tmp_path):
    atoms, path = skewed_water(), tmp_path / name
    ase.io.write(path, atoms)
    path.write_bytes(STYLES[style](path.read_text()))
    found = read_structure(path)
    assert list(found.symbols) == list(atoms.symbols) and found.pbc.all()
    np.testing.assert_allclose(found.cell.cellpar(), atoms.cell.cellpar(), atol=0.01)
    np.testing.assert_allclose(found.get_all_distances(mic=True), atoms.get_all_distances(mic=True), atol=0.02)


def test_plain_xyz_gets_its_cell_and_its_last_frame(tmp_path):
    (tmp_path / "run@300.xyz").write_text("1\n\nH 0 0 0\n\n1\n\nO 0 0 1\n")
    assert not read_structure(tmp_path / "run@300.xyz").pbc.any()
    for cell, expected in (
        ([9], [9, 9, 9, 90, 90, 90]),
        ([7, 8, 9], [7, 8, 9, 90, 90, 90]),
        ([7, 8, 9, 80, 70, 60],) * 2,
    ):
        atoms = read_structure(tmp_path / "run@300.xyz", cell)
        assert atoms.symbols[0] == "O" and atoms.pbc.all() and atoms.cell.cellpar() == pytest.approx(expected)
    for cell in ([9, 9], [0], [9, 9, 9, 10, 10, 90]):
        with pytest.raises(InputError, match="not a cell"):
            read_structure(tmp_path / "run@300.xyz", cell)


NAMES = [
    ("CA", "ALA", "C"),
    ("HG", "SER", "H"),
    ("OG", "SER", "O"),
    ("NE", "ARG", "N"),
    ("1HD1", "LEU", "H"),
    ("SG", "CYS", "S"),
    ("CA", "CA", "Ca"),
    ("NA", "NA+", "Na"),
    ("SOD", "SOD", "Na"),
    ("CL1", "LIG", "Cl"),
    ("OW", "SOL", "O"),
]


def test_force_field_names_are_not_taken_for_elements(tmp_path):
    pdb = [
        f"ATOM  {k:5} {name:4} {residue:3}     1    {k:8.3f}   0.000   0.000"
        for k, (name, residue, _) in enumerate(NAMES)
    ]
    gro = [f"    1{residue:5}{name:>5}{k:5}{k / 10:8.3f}   0.000   0.000" for k, (name, residue, _) in enumerate(NAMES)]
    (tmp_path / "a.pdb").write_text("\n".join(["CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1", *pdb]))
    (tmp_path / "a.gro").write_text("\n".join(["title", str(len(gro)), *gro, "2 2 2"]))
    for name in ("a.pdb", "a.gro"):
        atoms = read_structure(tmp_path / name)
        assert list(atoms.symbols) == [symbol for *_, symbol in NAMES] and atoms.pbc.all() == (name == "a.gro")
        np.testing.assert_allclose(atoms.positions[:, 0], np.arange(len(NAMES)))
    (tmp_path / "a.gro").write_text((tmp_path / "a.gro").read_text().replace("OW", "QQ"))
    with pytest.raises(InputError, match="atom 11, 'QQ' of residue SOL"):
        read_structure(tmp_path / "a.gro")


@pytest.mark.parametrize("content", ["", "3\n\nO 0 0 0\n", "not a structure\n"])
def test_unreadable_files(content, tmp_path):
    (tmp_path / "a.xyz").write_text(content)
    with pytest.raises(InputError, match="a.xyz"):
        read_structure(tmp_path / "a.xyz")


@needs_shared
def test_real_files():
    protein = read_structure(SHARED / "structures/5dfr_solv-cube_equil.pdb")
    assert set(protein.symbols) == set("HCNOS") and len(protein) == 23558 and protein.pbc.all()
    for name, formula in (("spc216.gro", "H432O216"), ("tip3p.pdb", "H1790O895"), ("H2O-2048.xyz", "H4096O2048")):
        assert read_structure(SHARED / "structures" / name).get_chemical_formula() == formula
