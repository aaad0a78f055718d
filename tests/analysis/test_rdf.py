import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import InputError
from ase.md.verlet import VelocityVerlet
from systems import SAVED_AS, SHARED, dimer, needs_shared, with_calculator

from ase_css import water_box
from ase_css.analysis import RDF, compute_rdf, hydrogen_bonds, mean_square_displacement, plot_rdf, read_frames
from ase_css.analysis.peaks import extrema, peak_table
from ase_css.io.reference import read_reference

TRICLINIC = np.array([[14.0, 0, 0], [5, 13, 0], [-3, 4, 15]])


def ideal_gas(frames, breathing=0.0):
    rng = np.random.default_rng(0)
    for k in range(frames):
        yield Atoms(
            "O300H500", scaled_positions=rng.uniform(-2, 3, (800, 3)), cell=TRICLINIC * (1 - breathing * k), pbc=True
        )


@pytest.mark.parametrize("breathing", [0, 0.005])
def test_an_ideal_gas_has_no_structure(breathing):
    rdf = compute_rdf(ideal_gas(37, breathing), rmax=5.5, bins=5)
    for pair, expected in {"OO": 1 - 1 / 300, "OH": 1, "HH": 1 - 1 / 500}.items():
        np.testing.assert_allclose(rdf.g[pair][2:], expected, atol=0.012)
    assert rdf.frames == 37 and [block.frames for block in rdf.blocks] == [4] * 9


def test_a_lattice_has_its_shells():
    rdf = compute_rdf([bulk("NaCl", "rocksalt", a=4.0) * 6], rmax=5.0, bins=100)
    at = np.searchsorted(rdf.r, [2.3, 3.1, 3.7, 4.2, 4.7])
    assert list(rdf.n["NaCl"][at]) == [6, 6, 14, 14, 38] and list(rdf.n["ClCl"][at]) == [0, 12, 12, 18, 18]
    shell = 4 * np.pi / 3 * (2.85**3 - 2.8**3)
    assert rdf.g["NaNa"][56] == pytest.approx(12 / shell / (4 / 64))


def test_covalent_coordination_and_its_exclusion():
    atoms = water_box(64)
    atoms.wrap()
    whole, between = (compute_rdf([atoms[::-1]], intermolecular=flag) for flag in (False, True))
    at = np.searchsorted(whole.r, 1.2)
    assert (whole.n["OH"][at], whole.n["HO"][at], between.n["OH"][at]) == (2, 1, 0)
    assert whole.n["HH"][-1] - between.n["HH"][-1] == pytest.approx(1)


def test_rmax_is_held_within_half_the_cell():
    with pytest.raises(InputError, match="beyond half the cell of frame 1 .*at most 6.9"):
        compute_rdf(ideal_gas(1), rmax=8)
    with pytest.raises(InputError, match="frame 3"):
        compute_rdf(ideal_gas(5, 0.05), rmax=6.5)
    assert 5.5 < compute_rdf(ideal_gas(5, 0.05)).r[-1] < 0.8 * 13.93 / 2


def test_no_cell_and_no_frames():
    with pytest.raises(InputError, match="no periodic cell.*--cell"):
        compute_rdf([dimer()])
    with pytest.raises(InputError, match="no frames"):
        compute_rdf([])


@pytest.mark.parametrize("name", ["a.traj", "a.xyz"])
@pytest.mark.parametrize("cut", [40, 5000])
def test_a_torn_last_frame_is_left_out_with_a_warning(name, cut, tmp_path):
    ase.io.write(tmp_path / name, list(ideal_gas(4)))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-cut])
    with pytest.warns(UserWarning, match="Frame 4 .* incomplete"):
        assert compute_rdf(read_frames(tmp_path / name)).frames == 3


def test_last_ps_knows_the_time_of_an_ase_trajectory(tmp_path):
    with VelocityVerlet(
        with_calculator(water_box(2)), 0.5 * units.fs, trajectory=str(tmp_path / "a.traj"), loginterval=2
    ) as run:
        run.run(20)
    assert [atoms.info["time_fs"] for atoms in read_frames(tmp_path / "a.traj", 0.002)] == pytest.approx([8, 9, 10])
    ase.io.write(tmp_path / "b.traj", water_box(2))
    with pytest.raises(InputError, match="no time"):
        list(read_frames(tmp_path / "b.traj", 1))


def test_peaks_and_their_block_errors():
    r = np.arange(0.02, 8, 0.04)

    def curve(height):
        g = (1 + height * np.exp(-((r - 2.81) ** 2) / 0.1) + 0.2 * np.exp(-((r - 4.5) ** 2) / 0.3)) / (
            1 + np.exp(20 * (2.2 - r))
        )
        return {"OO": g}, {"OO": r}

    heights = [1.4, 1.5, 1.6, 1.5]
    first, valley, second = extrema(RDF(r, *curve(1.5), 4, tuple(RDF(r, *curve(h), 1) for h in heights)))
    assert first.values[:2] == pytest.approx([2.81, 2.5], abs=0.01) and second.values[:2] == pytest.approx(
        [4.5, 1.2], abs=0.01
    )
    assert valley.kind == "minimum" and first.errors[1] == pytest.approx(np.std(heights, ddof=1) / 2, rel=0.02)


@pytest.mark.parametrize("frames", [1, 3, 20])
def test_the_noise_of_an_ideal_gas_is_no_peak(frames):
    rdf = compute_rdf(atoms[250:350] for atoms in ideal_gas(frames))
    assert extrema(rdf) == [] and "No peak of OO, OH, HH" in peak_table(rdf)


def test_frames_that_are_alike_do_not_turn_noise_into_peaks():
    assert extrema(compute_rdf(atoms for atoms in ideal_gas(10) for _ in range(16))) == []


@pytest.mark.parametrize("between", [None, ("O", "O,H")])
def test_the_counting_error_is_the_scatter_of_an_ideal_gas(between):
    rdfs = [compute_rdf([atoms[250:330]], rmax=5, bins=20, between=between) for atoms in ideal_gas(300)]
    for pair in rdfs[0].g:
        scatter = np.var([rdf.g[pair] for rdf in rdfs], axis=0)
        expected = np.mean([rdf.counting_error[pair] ** 2 for rdf in rdfs], axis=0)
        assert np.mean(scatter[5:] / expected[5:]) == pytest.approx(1, abs=0.1)


def test_one_frame_of_water_keeps_its_bonds_and_its_first_shell():
    found = extrema(compute_rdf([water_box(512)]))
    first = {pair: next(e.values[0] for e in found if e.pair == pair) for pair in ("OO", "OH", "HH")}
    assert first == pytest.approx({"OO": 2.79, "OH": 0.97, "HH": 1.55}, abs=0.12)  # Three bins: one frame is noisy.


def test_a_lone_shell_has_its_coordination_number():
    r = np.arange(0.02, 6, 0.04)
    g = 3 * np.exp(-((r - 2.4) ** 2) / 0.05) + 1 / (1 + np.exp(5 * (3.8 - r)))
    peak, valley = extrema(RDF(r, {"NaO": g}, {"NaO": r}, 1))
    assert (peak.kind, valley.kind) == ("maximum", "minimum")
    assert valley.values[0] == pytest.approx(r[60:][g[60:].argmin()], abs=0.1)


TABLE = "r,g_OO,g_OH\n2.5,0.25,1.5\n3.0,1.75,0.5\n3.5,1.0,1.125\n"
TABLES = SAVED_AS | {
    "title rows": lambda text: ("Water, 298 K\nrun 2\n\n" + text).encode(),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": lambda text: (
        '"' + text.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1]
    ).encode(),
    "tabs": lambda text: text.replace(",", "\t").lower().encode(),
    "spaces and comment": lambda text: ("# " + text.replace(",", "   ").replace("g_OH", "H-O")).encode(),
    "nm": lambda text: text.replace("r,", "r (nm),").replace("\n2.", "\n0.2").replace("\n3.", "\n0.3").encode(),
}


@pytest.mark.parametrize("style", TABLES)
def test_reference_tables_as_people_save_them(style, tmp_path):
    (tmp_path / "t.csv").write_bytes(TABLES[style](TABLE))
    curves = read_reference(tmp_path / "t.csv")
    assert list(curves) == ["OO", "OH"]
    np.testing.assert_allclose([*curves["OO"], curves["OH"][1]], [[2.5, 3, 3.5], [0.25, 1.75, 1], [1.5, 0.5, 1.125]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3 4\n", "which pairs"),
        ("words\n", "no table"),
        (TABLE.replace("1.75", "oops"), "line 3"),
        (TABLE.replace("0.25", "oops"), "line 2"),
    ],
)
def test_unclear_reference_tables(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_reference(tmp_path / "t.csv")


def test_reference_columns_in_any_order_among_remarks(tmp_path):
    (tmp_path / "t.csv").write_text("No,g_OO,note,r,g_HH\n1,0.5,fine,２.５,\n2,1.5,not sure,3,\n", encoding="utf-8")
    curves = read_reference(tmp_path / "t.csv")
    assert list(curves) == ["OO"]
    np.testing.assert_array_equal(curves["OO"], [[2.5, 3], [0.5, 1.5]])


@needs_shared
def test_the_published_tables():
    neutron, xray = (read_reference(SHARED / "experiment" / name) for name in ("soper2013.dat", "skinner2014_gOO.txt"))
    assert list(neutron) == ["OO", "OH", "HH"] and list(xray) == ["OO"]
    assert neutron["OO"][1].max() == pytest.approx(2.50, abs=0.01)
    assert xray["OO"][0][xray["OO"][1].argmax()] == pytest.approx(2.8, abs=0.03)


def test_a_reference_name_stays_text_in_the_plot(tmp_path):
    rdf, name = compute_rdf([water_box(64)]), r"_cost $\oops$.csv"
    plot_rdf(rdf, tmp_path / "a.svg", {"OO": (rdf.r, rdf.g["OO"])}, name)
    assert name in (tmp_path / "a.svg").read_text()


def test_mean_square_displacement_equals_a_plain_loop():
    path = np.cumsum(np.random.default_rng(0).normal(0, 0.4, (30, 5, 3)), axis=0)
    frames = [
        Atoms("O5", positions % 6, cell=[6] * 3, pbc=True, info={"time_fs": 2.0 * k})
        for k, positions in enumerate(path)
    ]
    lags, msd = mean_square_displacement(frames)
    path -= path.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(msd[1:], [3 * np.mean((path[k:] - path[:-k]) ** 2) for k in range(1, 30)])
    assert lags[-1] == 58


@pytest.mark.parametrize(("tilt", "separation", "expected"), [(25, 2.9, 1), (35, 2.9, 0), (0, 3.6, 0)])
def test_hydrogen_bond_criterion(tilt, separation, expected):
    donor = 0.96 * np.array([np.cos(np.radians(tilt)), np.sin(np.radians(tilt)), 0])
    assert hydrogen_bonds(Atoms("OHO", [(0, 0, 0), donor, (separation, 0, 0)])) == expected
