"""From a molecule to an analysed trajectory."""

from pathlib import Path

import ase.io
import MDAnalysis
import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene, molecule
from ase.calculators.calculator import InputError
from systems import dimer, results, skewed_water

from ase_css import read_structure, water_box
from ase_css.analysis import compute_rdf, read_frames
from ase_css.cli.main import main
from ase_css.front.calculator import CSSCalculator

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ase_css(command):
    return main(command.split())


def test_acetonitrile_in_water(capsys):
    molecule("CH3CN").write("mol.xyz")
    model = "--parameters gfn2-xtb --accuracy fast"
    assert ase_css("solvate mol.xyz --output box.xyz --padding 4") == 0
    assert ase_css(f"relax box.xyz --output relaxed.xyz --fmax 1 {model}") == 0
    assert ase_css(f"md relaxed.xyz --output run --steps 8 --interval 2 --isotopes H=D --fix 0 {model}") == 0
    assert main(["rdf", "run", "--between", "solute N", "water O", "--output", "g.csv", "--plot", "g.png"]) == 0
    assert ase_css("convert run run.xtc") == 0
    universe = MDAnalysis.Universe("run.pdb", "run.xtc")
    assert [len(each) for each in universe.atoms.fragments[:2]] == [6, 3] and len(universe.trajectory) == 5
    assert "A: solute N" in capsys.readouterr().out


def test_relax_keeps_the_charge_and_fixed_atoms_and_finds_the_minimum():
    dimer()[:5].write("ion.xyz")
    assert ase_css("relax ion.xyz --output out.xyz --charge -1 --fix 0 --fmax 0.02") == 0
    relaxed = read_structure("out.xyz")
    assert (
        np.abs(results(relaxed, parameters="water-2")["forces"][1:]).max() < 0.02
        and relaxed.get_initial_charges().sum() == -1
    )
    np.testing.assert_allclose(relaxed.positions[0], dimer().positions[0], atol=1e-7)


def test_relax_takes_the_cell_along():
    graphene("BN", a=2.4, size=(3, 3, 1)).write("layer.xyz")
    assert ase_css("relax layer.xyz --output out.traj --relax-cell --optimizer bfgs --parameters gfn1-xtb") == 0
    assert read_structure("out.traj").cell.lengths()[:2] / 3 == pytest.approx(2.5, abs=0.04)


def test_an_unfinished_relaxation_leaves_its_best_structure(monkeypatch, capsys):
    dimer().write("in.xyz")
    assert ase_css("relax in.xyz --output few.xyz --steps 1 --fmax 0.001") == 1
    assert "Go on from few.xyz" in capsys.readouterr().err
    calculate, energies = CSSCalculator.calculate, []

    def interrupted(self, *arguments):
        if len(energies) == 4:
            raise KeyboardInterrupt
        calculate(self, *arguments)
        energies.append(self.results["energy"])

    monkeypatch.setattr(CSSCalculator, "calculate", interrupted)
    assert ase_css("relax in.xyz --output out.xyz") == 130
    assert ase.io.read("out.xyz").get_potential_energy() == pytest.approx(min(energies))


def write_frames(count=6):
    """Wrapped, in a turned and left-handed cell."""
    frames = []
    for k in range(count):
        atoms = skewed_water(20)
        atoms.rattle(0.02, seed=k)
        atoms.rotate(40, (1, 2, 3), rotate_cell=True)
        atoms.cell, atoms.info = atoms.cell[[1, 0, 2]], {"time_fs": 5.0 * k}
        atoms.wrap()
        frames.append(atoms)
    ase.io.write("in.traj", frames)
    return frames


@pytest.mark.parametrize("kind", ["xtc", "trr", "dcd"])
def test_converted_frames_open_in_mdanalysis_and_come_back(kind, tmp_path):
    frames = write_frames()
    (tmp_path / "out.pdb").write_text("the user's own")
    assert ase_css(f"convert in.traj out.{kind} --start 2") == 0
    assert (tmp_path / "out.pdb").read_text() == "the user's own"
    universe = MDAnalysis.Universe("out.topology.pdb", f"out.{kind}")
    assert len(universe.select_atoms("resname HOH").residues) == 20 and len(universe.bonds) == 40
    for step, atoms in zip(universe.trajectory, frames[2:], strict=True):
        assert step.time == pytest.approx(atoms.info["time_fs"] / 1000, rel=1e-5)
        assert universe.bonds.values(pbc=False).max() < 1.2
        back = Atoms(atoms.numbers, step.positions, cell=step.dimensions, pbc=True)
        handedness = [np.linalg.det(each.get_distances(0, [1, 2, 3], True, True)) for each in (back, atoms)]
        assert handedness[0] == pytest.approx(handedness[1], abs=0.04)
    chosen = list(read_frames(f"out.{kind}", topology="out.topology.pdb", start=1, stride=2))
    assert [atoms.info["time_fs"] for atoms in chosen] == pytest.approx([15, 25])
    np.testing.assert_allclose(chosen[0].get_all_distances(True), frames[3].get_all_distances(True), atol=0.02)
    assert ase_css(f"rdf out.{kind} --topology out.topology.pdb --stop 3") == 0


def test_virtual_sites_a_torn_frame_and_a_wrong_topology(tmp_path, capsys):
    water, universe = water_box(8), MDAnalysis.Universe.empty(32, 8, atom_resindex=np.arange(32) // 4, trajectory=True)
    universe.add_TopologyAttr("names", ["OW", "HW1", "HW2", "MW"] * 8)
    universe.add_TopologyAttr("resnames", ["SOL"] * 8)
    universe.add_TopologyAttr("resids", np.arange(1, 9))
    universe.atoms.positions = water.positions.reshape(8, 3, 3)[:, [0, 1, 2, 0]].reshape(-1, 3)
    universe.dimensions = water.cell.cellpar()
    universe.atoms.write("tip4p.gro")
    with MDAnalysis.Writer("whole.xtc", 32) as writer:
        for _ in range(3):
            writer.write(universe)
    (tmp_path / "torn.xtc").write_bytes((tmp_path / "whole.xtc").read_bytes()[:-40])
    with pytest.warns(UserWarning, match="virtual sites"), pytest.warns(UserWarning, match="Frame 3"):
        frames = list(read_frames("torn.xtc", topology="tip4p.gro"))
    assert len(frames) == 2
    np.testing.assert_allclose(frames[1].positions, water.positions, atol=0.01)
    water.write("other.xyz")
    assert ase_css("rdf whole.xtc") == ase_css("rdf whole.xtc --topology other.xyz") == 1
    assert "32 sites" in capsys.readouterr().err


def test_a_topology_s_masses_rule_out_elements():
    def symbols(sites):
        rows = [f"{k + 1:8d} A    1    LIG  {name:4s} T    0.0 {mass:10.4f} 0" for k, (name, mass) in enumerate(sites)]
        Path("top.psf").write_text("PSF\n\n       1 !NTITLE\n *\n\n       4 !NATOM\n" + "\n".join(rows) + "\n\n")
        return next(read_frames("far.xtc", topology="top.psf")).get_chemical_symbols()

    universe = MDAnalysis.Universe.empty(4, trajectory=True)
    universe.atoms.positions = 3.0 * np.arange(12).reshape(4, 3)  # No distance tells a metal from a bonded atom.
    universe.atoms.write("far.xtc")
    with pytest.warns(UserWarning, match="guessed"):
        assert symbols([("CD", 9.995), ("HG1", 3.024), ("CL1", 12.011), ("CA", 40.08)]) == ["C", "H", "C", "Ca"]
    with pytest.raises(InputError, match="Coarse-grained"):
        symbols([("C1", 72.0)] * 4)


def test_convert_to_text_keeps_the_frames():
    frames = write_frames()
    assert ase_css("convert in.traj out.extxyz --stride 2") == 0
    np.testing.assert_allclose(
        [each.positions for each in read_frames("out.extxyz")], [each.positions for each in frames[::2]], atol=1e-7
    )


def test_an_rdf_between_overlapping_selections_equals_a_plain_count():
    atoms = water_box(64)
    rdf = compute_rdf([atoms], 6, 12, between=("0-29", "O"))
    distances = atoms.get_all_distances(mic=True)[:30, ::3]
    counts = np.histogram(distances[distances > 0], 12, (0, 6))[0]
    np.testing.assert_allclose(rdf.n["AB"], counts.cumsum() / 30)
    shells = 4 * np.pi / 3 * np.diff(np.linspace(0, 6, 13) ** 3)
    np.testing.assert_allclose(rdf.g["AB"], counts * atoms.get_volume() / (30 * 64 * shells))
