import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from ase.calculators.calculator import InputError
from systems import SAVED_AS, WATER_SET, dimer, results, write_spd_set

from ase_css.parameters.repulsive import Repulsive
from ase_css.parameters.sets import Choices, load_parameters
from ase_css.parameters.skf import FreeAtom, SlaterKosterFile, read_skf, write_skf

TEXT = (WATER_SET / "O-O.skf").read_text()


def read(tmp_path, content):
    path = tmp_path / "O-O.skf"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_skf(path, True)


def assert_same(a, b):
    assert a.step == b.step and a.repulsive.head == pytest.approx(b.repulsive.head)
    for first, second in (
        (a.table, b.table),
        (a.repulsive.pieces, b.repulsive.pieces),
        (a.atom.energies, b.atom.energies),
    ):
        np.testing.assert_allclose(first, second, rtol=1e-10, atol=1e-12)


STYLES = SAVED_AS | {
    "D exponents": lambda text: re.sub(r"(\d)e([-+]\d)", r"\1D\2", text),
    "bare exponents": lambda text: re.sub(r"(\d)e([-+]\d)", r"\1\2", text),
    "commas and tabs": lambda text: text.replace(" ", ",\t"),
    "repeats": lambda text: text.replace("\n0 0 0 0 0 ", "\n5*0.0 "),
    "extra block": lambda text: text.replace("Spline", "Extra\n2\n1.0 2.0\nSpline"),
    "legacy comment": lambda text: (text + "<Author>Universität</Author>\n").encode("latin-1"),
}


@pytest.mark.parametrize("style", STYLES)
def test_files_as_people_save_them(style, tmp_path):
    assert STYLES[style](TEXT) not in (TEXT, TEXT.encode())
    assert_same(read(tmp_path, STYLES[style](TEXT)), read(tmp_path, TEXT))


LINES = TEXT.splitlines(keepends=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("".join(LINES[:200]), "line 200: .*truncated"),
        ("".join(LINES[:502]), "line 502: .*neither a Spline"),
        ("".join(LINES[:510]), "line 510: .*spline piece"),
        ("@ " + TEXT, "line 1: .*f orbitals"),
        (TEXT + "RangeSep\nLC 0.3\n", f"line {len(LINES) + 1}: .*range-separated"),
        ("".join([*LINES[:9], "99999999999*0.0\n", *LINES[10:]]), "line 10: the repeat count"),
        ("".join([*LINES[:9], "nan " * 20 + "\n", *LINES[10:]]), "line 10: found 'nan'"),
        ("", "line 1"),
    ],
    ids=range(8),
)
def test_errors_give_file_and_line(content, message, tmp_path):
    with pytest.raises(InputError, match=f"O-O.skf, {message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("seed", range(20))
def test_random_files_survive_writing_and_reading(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows, count = rng.integers(9, 40), rng.integers(1, 6)
    pieces = rng.normal(size=(count, 6))
    pieces[:-1, 4:] = 0
    content = SlaterKosterFile(
        0.05,
        rng.normal(size=(rows, 20)) * 10.0 ** rng.integers(-120, 3, (rows, 20)),
        Repulsive(tuple(rng.normal(size=3)), np.cumsum(rng.uniform(0.1, 1, count + 1)), pieces),
        FreeAtom(*rng.normal(size=(3, 3)), 16.0),
    )
    write_skf(tmp_path / "a.skf", content, "Spline\n@ a note")
    assert_same(read_skf(tmp_path / "a.skf", True), content)


@pytest.mark.parametrize("seed", range(40))
def test_damage_never_escapes_as_another_error(seed, tmp_path):
    rng = np.random.default_rng(seed)
    start = rng.choice([rng.integers(120), TEXT.index("Spline") + rng.integers(200), rng.integers(len(TEXT))])
    damaged = TEXT[:start] + "".join(rng.choice(list("0123456789*,.-eD \n\0@x"), 6)) + TEXT[start + rng.integers(50) :]
    try:
        content = read(tmp_path, damaged)
    except InputError as error:
        assert re.search(r"O-O.skf, line \d+", str(error))
    else:
        assert np.isfinite(content.table).all() and np.all(np.diff(content.repulsive.knots[:-1]) > 0)


@pytest.mark.filterwarnings("ignore:The parameters have no repulsive")
def test_polynomial_repulsive(tmp_path):
    shutil.copytree(WATER_SET, tmp_path, dirs_exist_ok=True)
    none = replace(
        read_skf(tmp_path / "O-O.skf", True), repulsive=Repulsive((0, 0, 0), np.array([0, 0.1]), np.zeros((1, 6)))
    )
    write_skf(tmp_path / "O-O.skf", none)
    without = results(dimer(), parameters=tmp_path)["energy"]
    polynomial = read(tmp_path, "".join([*LINES[:2], "16.0 0.02 -0.01 0.003 4*0 1e-6 7.5 10*0\n", *LINES[3:503]]))
    gap = 7.5 - dimer().get_distance(0, 3) / 0.52917721
    expected = 27.211386 * (0.02 * gap**2 - 0.01 * gap**3 + 0.003 * gap**4 + 1e-6 * gap**9)
    assert results(dimer(), parameters=tmp_path)["energy"] - without == pytest.approx(expected, abs=1e-5)
    write_skf(tmp_path / "again.skf", polynomial)
    assert_same(read_skf(tmp_path / "again.skf", True), polynomial)


@pytest.mark.parametrize(
    "rename", [lambda name: name.replace("-", ""), str.lower, lambda name: name.replace("-", "_").upper()]
)
def test_other_file_names(rename, tmp_path):
    for path in WATER_SET.glob("*.skf"):
        shutil.copy(path, tmp_path / rename(path.name))
    assert load_parameters(str(tmp_path), ["H", "O"]).fingerprint == load_parameters("water-1", ["H", "O"]).fingerprint


def test_shells_are_not_guessed(tmp_path):
    write_spd_set(tmp_path)
    with pytest.raises(InputError, match="empty d shell.*max_angular_momentum"):
        load_parameters(str(tmp_path), ["O"])
    with pytest.raises(InputError, match="allow only 'p'"):
        load_parameters("water-1", ["O"], Choices({"O": "d"}))
    with pytest.raises(InputError, match="Hubbard derivative for O"):
        load_parameters("water-1", ["H", "O"], Choices(hubbard_derivatives={"H": -0.2}))
    with pytest.raises(InputError, match="neither a folder nor a known set"):
        load_parameters("mio-9", ["H"])


def test_a_file_of_two_elements_with_one_element_s_header_is_refused(tmp_path):
    (tmp_path / "O-H.skf").write_text(TEXT)
    with pytest.raises(InputError, match="line 2: this is the header of an element's own file"):
        read_skf(tmp_path / "O-H.skf", False)


def test_a_link_that_was_saved_as_text_is_followed(tmp_path):
    (tmp_path / "link.skf").write_text("O-O.skf")
    assert_same(read(tmp_path, TEXT), read_skf(tmp_path / "link.skf", True))


def test_repulsives_that_differ_are_refused_and_missing_ones_pointed_out(tmp_path):
    shutil.copytree(WATER_SET, tmp_path, dirs_exist_ok=True)
    none = Repulsive((9, -99, 0), np.array([0, 0.1]), np.zeros((1, 6)))
    write_skf(tmp_path / "O-H.skf", replace(read_skf(WATER_SET / "O-H.skf", False), repulsive=none))
    with pytest.raises(InputError, match="H-O.skf and O-H.skf have different repulsive"):
        load_parameters(str(tmp_path), ["H", "O"])
    write_skf(tmp_path / "H-O.skf", replace(read_skf(WATER_SET / "H-O.skf", False), repulsive=none))
    with pytest.warns(UserWarning, match="no repulsive potential for O-H"):
        load_parameters(str(tmp_path), ["H", "O"])
