"""Rigid bonds, masses, ramps and fixed atoms."""

import ase.io
import numpy as np
import pytest
from ase.calculators.calculator import InputError
from ase.constraints import FixBondLengths
from ase.units import kB
from systems import with_calculator

from ase_css import FixXHBonds, run_md, water_box
from ase_css.analysis import read_log

THERMOSTATS = ["gle", "langevin", "bussi", "nose-hoover"]


def box(count=8):
    return with_calculator(water_box(count), accuracy="fast")


def bond_lengths(atoms):
    molecules = atoms.positions.reshape(-1, 3, 3)
    return np.linalg.norm(molecules[:, 1:] - molecules[:, :1], axis=2)


def test_rattle_equals_ases_own_constraint():
    ours, theirs, rng = water_box(3), water_box(3), np.random.default_rng(0)
    ours.set_constraint(FixXHBonds(ours))
    theirs.set_constraint(FixBondLengths([(3 * k, 3 * k + h) for k in range(3) for h in (1, 2)]))
    moves, momenta = rng.normal(0, 0.03, (2, 9, 3))
    for atoms in (ours, theirs):
        atoms.set_positions(atoms.positions + moves)
        atoms.set_momenta(momenta)
    np.testing.assert_allclose(ours.positions, theirs.positions, atol=1e-8)
    np.testing.assert_allclose(ours.get_momenta(), theirs.get_momenta(), atol=1e-8)


@pytest.mark.parametrize("thermostat", [*THERMOSTATS, "none"])
def test_rigid_bonds_at_2_fs_hold_and_resume(thermostat, tmp_path):
    atoms, protocol = box(), {"timestep": 2, "rigid_xh": True, "hydrogen_mass": 3, "thermostat": thermostat}
    whole = run_md(atoms, tmp_path / "whole", 16, **protocol)
    run_md(atoms, tmp_path / "parts", 9, **protocol)
    assert np.array_equal(run_md(atoms, tmp_path / "parts", 16, resume=True, **protocol).positions, whole.positions)
    np.testing.assert_allclose(bond_lengths(whole), 0.97, atol=1e-8)
    assert whole.get_masses().sum() == pytest.approx(atoms.get_masses().sum()) and whole.get_masses()[1] == 3
    assert whole.get_temperature() == pytest.approx(2 * whole.get_kinetic_energy() / (7 * 8 - 3) / kB)
    assert np.ptp(read_log(tmp_path / "whole")["conserved_eV"]) < 0.05


@pytest.mark.parametrize("coupling", [*({"thermostat": name} for name in THERMOSTATS), {"pressure": 1}])
@pytest.mark.slow
def test_a_ramp_heats_keeps_its_books_and_resumes(coupling, tmp_path):
    protocol = {"temperature": 200, "final_temperature": 900, "thermostat_time": 3, "timestep": 0.25, **coupling}
    whole = run_md(box(), tmp_path / "whole", 160, ramp_steps=60, **protocol)
    run_md(box(), tmp_path / "parts", 30, ramp_steps=60, **protocol)
    assert np.array_equal(run_md(box(), tmp_path / "parts", 160, resume=True, **protocol).positions, whole.positions)
    log = read_log(tmp_path / "whole")
    assert log["temperature_K"][:10].mean() < 400 and 700 < log["temperature_K"][80:].mean() < 1100
    assert np.ptp(log["conserved_eV"]) < 0.1 * np.ptp(log["kinetic_eV"])


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_fixed_atoms_and_isotopes_survive_a_resume(thermostat, tmp_path):
    atoms, protocol = box(), {"fix": "0-2,6", "isotopes": {"H": "D", "3": 17.999}, "thermostat": thermostat}
    for steps in (3, 7):
        last = run_md(atoms, tmp_path, steps, resume=True, **protocol)
    assert np.flatnonzero(~(last.positions - atoms.positions).any(axis=1)).tolist() == [0, 1, 2, 6]
    np.testing.assert_allclose(
        ase.io.read(tmp_path / "trajectory.traj").get_masses()[:4], [15.999, 2.0141, 2.0141, 17.999], atol=1e-4
    )
    with pytest.raises(InputError, match="fix was '0-2,6'"):
        run_md(atoms, tmp_path, 9, resume=True, **protocol | {"fix": "0"})


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ({"final_temperature": 500, "thermostat": "none"}, "needs a thermostat"),
        ({"ramp_steps": 5}, "final_temperature"),
        ({"thermostat_time": 0.1}, "in fs"),
        ({"fix": "all"}, "every atom"),
        ({"fix": "N"}, "fits no atom"),
        ({"isotopes": {"H": "heavy"}}, "mass of H"),
        ({"cell_motion": "z"}, "Give the pressure"),
        ({"barostat_time": 0.5, "pressure": 1}, "in fs"),
        ({"hydrogen_mass": 9}, "smaller one"),
    ],
)
def test_refusals(protocol, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_md(box(), tmp_path, 1, **protocol)
