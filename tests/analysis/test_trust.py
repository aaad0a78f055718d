"""Rates are withheld for a run that spoils them."""

import shutil

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.calculator import InputError
from ase.md.langevin import Langevin
from systems import ROOT, dimer, with_calculator

from ase_css import run_md
from ase_css.analysis import follow_protons, hydrogen_bond_lifetime, read_frames, reorientation_time, self_diffusion
from ase_css.analysis.protons import describe_ions
from ase_css.analysis.trust import spoilt_by


@pytest.mark.parametrize(
    ("protocol", "reason"),
    [
        ({}, ""),
        ({"thermostat": "bussi"}, ""),
        ({"thermostat": "langevin", "thermostat_time": 2000}, ""),
        ({"isotopes": {"H": "D", "O": 17.999}}, ""),
        ({"thermostat": "langevin"}, "friction of 5 per ps"),
        ({"hydrogen_mass": 3}, "artificial mass of 3"),
        ({"hydrogen_mass": 2.014}, "artificial mass of 2.01"),
        ({"isotopes": {"H": 4}}, "artificial mass of 4"),
    ],
)
def test_each_frame_tells_whether_its_motion_is_true(protocol, reason, tmp_path):
    run_md(with_calculator(dimer()), tmp_path, 1, **protocol)
    said = spoilt_by(next(read_frames(tmp_path)))
    assert reason in said and bool(said) == bool(reason)


def test_so_do_those_of_ase_and_of_an_earlier_release(tmp_path):
    path, atoms = tmp_path / "a.traj", with_calculator(dimer())
    with Langevin(
        atoms, units.fs, temperature_K=300, friction=0.01 / units.fs, fixcm=False, trajectory=str(path)
    ) as run:
        run.run(1)
    assert "friction of 10 per ps" in spoilt_by(next(read_frames(path)))
    folder = shutil.copytree(ROOT / "tests/data/a3b4b86/defaults", tmp_path / "run")
    assert "friction of 5 per ps" in spoilt_by(next(read_frames(folder)))


def test_diffusion_and_lifetimes_are_withheld_unless_one_insists():
    paths = np.random.default_rng(0).normal(0, 0.3, (200, 64, 3)).cumsum(axis=0)
    frames = [Atoms("Ar64", x, info={"time_fs": 100.0 * k, "friction_per_ps": 5.0}) for k, x in enumerate(paths)]
    for measure in (lambda each: self_diffusion(each, "Ar"), hydrogen_bond_lifetime, reorientation_time):
        with pytest.raises(InputError, match="withheld.*friction.*insist"):
            measure(frames)
    assert self_diffusion(frames, "Ar", insist=True).coefficient == pytest.approx(0.1 * 0.09 / 200, rel=0.2)


@pytest.mark.parametrize(
    ("protocol", "reason"), [({"thermostat": "langevin"}, "friction"), ({"rigid_xh": True}, "rigid")]
)
def test_hop_rates_are_withheld_too(protocol, reason, tmp_path):
    run_md(with_calculator(dimer()[:5], parameters="water-2", charge=-1), tmp_path, 2, **protocol)
    ions = follow_protons(read_frames(tmp_path))
    assert reason in describe_ions(ions) and "hops per ps" not in describe_ions(ions)
    assert "hops per ps" in describe_ions(ions, insist=True)
