import re

import numpy as np
import pytest
from ase.calculators.calculator import InputError
from ase.units import Bohr

from ase_css.analysis import read_log, read_reference

XVG = '# gmx rdf\n@ xaxis label "r (nm)"\n@TYPE xy\n'
LEGENDS = '@ subtitle "reference OW"\n@ s0 legend "OW"\n@ s1 legend "name HW1"\n'


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("t.csv", "r [a.u.],g_OO\n5,1\n6,2\n", {"OO": 5 * Bohr}),
        ("t.dat", "# r (pm) g_OO(r)\n250 1\n300 2\n", {"OO": 2.5}),
        ("t.dat", "r / nm  O-D  D-D\n0.2 1 1\n0.3 2 2\n", {"OH": 2, "HH": 2}),
        ("t.csv", "r;g_OO\n[nm];[-]\n0,25;1\n0,3;2\n", {"OO": 2.5}),
        ("t.csv", "Distances in bohr\nr,g_OO\n5,1\n6,2\n", {"OO": 5 * Bohr}),
        ("t.csv", "A box of 2.5 nm\nr,g_OO\n2,1\n3,2\n", {"OO": 2}),
        ("t.csv", "r (nm),g_OO,r (Å),g_OH\n0.2,1,1.5,1\n0.3,2,1.8,2\n,,2,1\n", {"OO": 2, "OH": 1.5}),
        ("t.xvg", XVG + LEGENDS + '.2 1 1\n.3 2 2\n', {"OO": 2, "OH": 2}),
        ("rdf_OW-HW.xvg", XVG + ".2 1\n.3 2\n&\n", {"OH": 2}),
    ],
)  # fmt: skip
def test_units_and_pairs(name, text, expected, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert {pair: r[0] for pair, (r, _) in read_reference(tmp_path / name).items()} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r,g_OO\n0.25,1\n0.28,2.5\n", "If r is in nm"),
        ("r (sigma),g_OO\n1,1\n2,2\n", "unit of .* is unclear"),
        (XVG + '@ s0 legend "OW"\n.2 1\n.3 2\n', "which pairs"),
    ],
)
def test_an_ambiguous_table_is_refused(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_reference(tmp_path / "t.csv")


LOG = (
    "step,time_fs,temperature_K,potential_eV,kinetic_eV,conserved_eV,seconds\n"
    "0,0,298.125,-56789.12345678,59.25,-56729.875,1.25\n2000,1000,301.5,-56790.5,60.125,-56729.75,0.5\n"
)
GERMAN = str.maketrans(",.", ";,")
SPREADSHEETS = {
    "decimal commas": lambda text: text.translate(GERMAN),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "grouped": lambda text: (
        re.sub(r"(-?\d+)(\d{3}(\.\d+)?,)(?=[\d-])", r"\1~\2", text).replace(",", "\t").replace("~", ",")
    ),
    "grouped by points": lambda text: text.translate(GERMAN).replace("2000;1000", "2.000;1.000").replace("-56", "-56."),
    "padded": lambda text: "sep=,\n" + text.replace("\n", ",,\n") + ",,,,,,,,\n",
}


@pytest.mark.parametrize("style", SPREADSHEETS)
def test_a_log_that_a_spreadsheet_has_saved(style, tmp_path):
    (tmp_path / "md.csv").write_text(SPREADSHEETS[style](LOG), encoding="utf-16")
    expected = np.loadtxt(LOG.splitlines()[1:], delimiter=",")
    np.testing.assert_array_equal(np.transpose(list(read_log(tmp_path).values())), expected)


def test_a_log_with_a_hole_is_refused(tmp_path):
    (tmp_path / "md.csv").write_text(LOG.replace("301.5", ""))
    with pytest.raises(InputError, match="empty cells in temperature_K"):
        read_log(tmp_path / "md.csv")
