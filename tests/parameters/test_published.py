"""Named sets, with water-1's files standing in for a published set on a loopback server."""

import hashlib
import shutil
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from ase.calculators.calculator import CalculatorSetupError, InputError
from systems import SAVED_AS, SHARED, WATER_SET, needs_shared

from ase_css.parameters import catalogue
from ase_css.parameters.sets import Choices, load_parameters


@pytest.fixture
def server(tmp_path, monkeypatch):
    shutil.copytree(WATER_SET, tmp_path / "served")
    httpd = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served"))
    threading.Thread(target=httpd.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    sums = {path.stem: hashlib.sha256(path.read_bytes()).hexdigest() for path in WATER_SET.glob("*.skf")}
    monkeypatch.setitem(catalogue._checksums(), "3ob-3-1", sums)
    entry = replace(catalogue.PUBLISHED["3ob-3-1"], url=f"http://127.0.0.1:{httpd.server_port}/")
    monkeypatch.setitem(catalogue.PUBLISHED, "3ob-3-1", entry)
    monkeypatch.setenv("ASE_CSS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("DFTB_PREFIX", raising=False)
    yield httpd
    httpd.shutdown()
    httpd.server_close()


def test_only_the_needed_pairs_are_downloaded_once(server, tmp_path, capsys):
    assert load_parameters("3ob-3-1", ["H"]).hubbard_derivatives == pytest.approx([-0.1857])
    assert [path.name for path in (tmp_path / "cache/3ob-3-1").iterdir()] == ["H-H.skf"]
    said = capsys.readouterr().err
    assert "CC BY-SA 4.0" in said and "J. Chem. Theory Comput. 9, 338" in said
    load_parameters("3ob-3-1", ["H"])
    assert capsys.readouterr().err == ""


def test_a_damaged_cache_heals_and_a_wrong_download_is_refused(server, tmp_path):
    good = load_parameters("3ob-3-1", ["H"]).fingerprint
    (tmp_path / "cache/3ob-3-1/H-H.skf").write_text("torn")
    assert load_parameters("3ob-3-1", ["H"]).fingerprint == good
    (tmp_path / "served/O-O.skf").write_text("tampered")
    with pytest.raises(CalculatorSetupError, match="checksum is wrong"):
        load_parameters("3ob-3-1", ["O"])
    assert not (tmp_path / "cache/3ob-3-1/O-O.skf").exists()


def test_offline_names_files_and_place_and_dftb_prefix_needs_no_network(server, tmp_path, monkeypatch):
    server.shutdown()
    server.server_close()
    with pytest.raises(CalculatorSetupError, match=r"H-H.skf, H-O.skf, O-H.skf, O-O.skf from .* in .*cache.3ob-3-1"):
        load_parameters("3ob-3-1", ["H", "O"])
    shutil.copytree(WATER_SET, tmp_path / "prefix/3ob-3-1")
    monkeypatch.setenv("DFTB_PREFIX", str(tmp_path / "prefix"))
    assert load_parameters("3ob-3-1", ["H", "O"]).hydrogen_damping == 4.0


def test_an_element_that_the_published_set_lacks(server):
    with pytest.raises(CalculatorSetupError, match="no parameters for Fe-Fe.*covers H, O"):
        load_parameters("3ob-3-1", ["Fe"])


def test_a_folder_is_recognised_by_content_and_dftb2_must_be_asked_for(server, tmp_path):
    (tmp_path / "mine").mkdir()
    for path in WATER_SET.glob("*.skf"):
        (tmp_path / "mine" / path.name).write_bytes(SAVED_AS["crlf"](path.read_text()))
    assert load_parameters(str(tmp_path / "mine"), ["H", "O"]).hubbard_derivatives == pytest.approx([-0.1857, -0.1575])
    second_order = load_parameters(str(tmp_path / "mine"), ["H", "O"], Choices(hubbard_derivatives={}))
    assert second_order.hubbard_derivatives is None and second_order.hydrogen_damping is None


@needs_shared
@pytest.mark.parametrize(
    ("name", "elements", "momenta", "third_order"),
    [
        ("mio-1-1", "HPS", [0, 2, 2], False),
        ("3ob-3-1", ["Cl", "Na"], [2, 1], True),
        ("matsci-0-3", ["O", "Si"], [1, 2], False),
        ("3ob-hhmod-1-2", "H", [0], True),
        ("miomod-hh-0-1", "H", [0], False),
        ("pbc-0-3", ["Si"], [1], False),
        ("pbc-0-3", ["O", "Si"], [1, 2], False),
        ("hyb-0-2", ["Ga", "As"], [2, 1], False),
        ("auorg-1-1", ["H", "Au"], [0, 2], False),
    ],
)
def test_the_real_sets_bring_their_settings(name, elements, momenta, third_order, tmp_path):
    (tmp_path / "renamed").symlink_to(SHARED / "skf" / name)
    parameters = load_parameters(str(tmp_path / "renamed"), list(elements))
    assert list(parameters.angular_momenta) == momenta
    assert (parameters.hubbard_derivatives is not None) == third_order
    assert parameters.shell_resolved == (name == "auorg-1-1")


def test_an_extension_brings_its_base_along(server, tmp_path, monkeypatch):
    (tmp_path / "extra").mkdir()
    (tmp_path / "extra/H-H.skf").write_text((WATER_SET / "H-H.skf").read_text().replace("-0.2386", "-0.2387", 1))
    sums = {"H-H": hashlib.sha256((tmp_path / "extra/H-H.skf").read_bytes()).hexdigest()}
    monkeypatch.setitem(catalogue._checksums(), "3ob-hhmod-1-2", sums)
    monkeypatch.setenv("DFTB_PREFIX", str(tmp_path / "extra"))
    for source in ("3ob-hhmod", str(tmp_path / "extra")):
        parameters = load_parameters(source, ["H", "O"])
        assert round(parameters.atoms[0].energies[0], 4) == -0.2387 and parameters.hydrogen_damping == 4
    assert sorted(path.stem for path in (tmp_path / "cache/3ob-3-1").iterdir()) == ["H-O", "O-H", "O-O"]


def test_one_borrowed_file_does_not_make_a_set(server, tmp_path):
    shutil.copytree(WATER_SET, tmp_path / "mine")
    for pair in ("H-O", "O-H", "O-O"):
        with (tmp_path / f"mine/{pair}.skf").open("a") as file:
            file.write("# changed\n")
    with pytest.raises(InputError, match="H-H.skf is from 3ob-3-1.*hubbard_derivatives"):
        load_parameters(str(tmp_path / "mine"), ["H", "O"])
    assert load_parameters(str(tmp_path / "mine"), ["H", "O"], Choices(hubbard_derivatives={})).published is None


@pytest.mark.parametrize(("name", "reason"), [("ob2", "range-separated"), ("rare-0-2", "f orbitals")])
def test_sets_that_cannot_run_are_refused_by_name(name, reason):
    with pytest.raises(InputError, match=reason):
        load_parameters(name, ["N"])
