"""One run leads to the next."""

import warnings

import ase.io
import numpy as np
import pytest
from ase import units
from ase.calculators.calculator import InputError
from ase.constraints import FixAtoms, FixConstraint
from ase.md.verlet import VelocityVerlet
from systems import assert_within, dimer, results, with_calculator, write_spd_set

from ase_css import Settings, read_structure, run_md, water_box
from ase_css.analysis import mean_square_displacement, read_frames
from ase_css.cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line):
    return main(line.split())


def assert_converged(atoms):
    atoms.get_forces()
    assert_within("normal", atoms.calc.results, results(atoms, solver="exact", accuracy="tight"))


def test_the_atoms_of_a_run_give_converged_results_afterwards():
    atoms = run_md(with_calculator(water_box(8)), "run", 12)
    assert_converged(atoms)
    atoms.positions[0, 0] += 0.01
    assert_converged(atoms)


def test_extended_dynamics_serves_any_integrator_and_ends_with_its_scope():
    atoms, densities = with_calculator(water_box(8)), []
    for seed in range(7):  # A past that is not a series of time steps.
        atoms.rattle(0.02, seed)
        atoms.get_forces()
    with pytest.raises(ZeroDivisionError), atoms.calc.extended_dynamics():
        for _ in VelocityVerlet(atoms, 0.5 * units.fs).irun(15):
            densities.append(atoms.calc.report.scc_iterations)
        estimate, charges = atoms.calc.report.error_estimate, atoms.get_charges()
        1 / 0  # noqa: B018
    assert min(densities[1:6]) > 1 and densities[7:] == [1] * 9
    assert_converged(atoms)
    assert 0 < np.abs(charges - atoms.get_charges()).max() < estimate


def test_npt_starts_from_an_nvt_run_and_its_folder_has_an_rdf(capsys):
    assert command("md --water 27 --steps 7 --interval 3 --output nvt") == 0
    said = capsys.readouterr().out
    assert all(text in said for text in ("H54O27", "charge 0", "water-2", "NVT at 298 K", "ps per day", "md.csv"))
    assert [frame.info["step"] for frame in read_frames("nvt")] == [0, 3, 6, 7]
    assert mean_square_displacement(read_frames("nvt"))[0].tolist() == [0, 1.5, 3]
    assert command("md nvt/trajectory.traj --pressure 1 --steps 2 --output npt") == 0
    np.testing.assert_array_equal(next(read_frames("npt")).positions, read_structure("nvt").positions)
    assert command("md nvt --pressure 1 --steps 3 --output npt --resume") == command("rdf npt --output r.csv") == 0


@pytest.mark.parametrize("output", ["run", "e.xyz", "e.traj", "e.json"])
def test_outputs_carry_the_charge_and_the_set(output, tmp_path, capsys):
    ase.io.write("ion.xyz", dimer()[:-1])
    made = "md ion.xyz --steps 1" if output == "run" else "energy ion.xyz"
    write_spd_set(tmp_path / "other")
    assert command(f"{made} --charge -1 --parameters other --max-angular-momentum O=d --output {output}") == 0
    assert read_structure(output).get_initial_charges().sum() == -1
    assert ase.io.read("run/trajectory.traj" if output == "run" else output).get_initial_charges().sum() == -1
    capsys.readouterr()
    assert command(f"md {output} --steps 0 --output next") == 0
    said = capsys.readouterr()
    assert "charge -1" in said.out and f"Model:    {tmp_path / 'other'}" in said.out
    with pytest.warns(UserWarning, match="computed with the parameters .*other, and now has water-2"):
        results(read_structure(output), parameters="water-2")


def test_a_trajectory_that_stored_only_results_and_keywords_gives_both(tmp_path):
    """So did the first release's."""
    atoms = with_calculator(dimer()[:-1], charge=-1, **write_spd_set(tmp_path / "other"))
    atoms.get_forces()
    ase.io.write("old.traj", atoms)
    with pytest.warns(UserWarning, match="computed with the parameters .*other"):
        assert results(read_structure("old.traj"))["charges"].sum() == pytest.approx(-1)


def test_the_same_set_is_not_remarked_on():
    run_md(with_calculator(dimer()), "run", 1)
    with warnings.catch_warnings(action="error"):
        assert results(read_structure("run"), parameters="water-1")["energy"] < 0


def test_a_charge_that_ase_left_in_info_counts():
    atoms = dimer()
    atoms.info["charge"] = 2
    assert results(atoms)["charges"].sum() == pytest.approx(2)


@pytest.mark.parametrize(("then", "now"), [([0], None), (None, [0]), ([0], [1])])
def test_a_resume_with_other_constraints_is_refused(then, now):
    def run(fixed, steps):
        atoms = with_calculator(dimer())
        atoms.set_constraint(fixed and FixAtoms(fixed))
        return run_md(atoms, "run", steps, resume=True)

    run(then, 1), run(then, 2)
    with pytest.raises(InputError, match="constraints differ"):
        run(now, 3)


def test_a_constraint_that_cannot_be_stored_is_refused_before_anything_is_written(tmp_path):
    class Mine(FixConstraint):
        pass

    atoms = with_calculator(dimer())
    atoms.set_constraint(Mine())
    with pytest.raises(InputError, match="Mine cannot be stored"):
        run_md(atoms, "run", 1)
    assert not (tmp_path / "run").exists()


def test_numpy_numbers_work_as_settings():
    accuracy = Settings.for_level(threshold=np.float32(1e-5), krylov_steps=np.int64(30), error_control=np.True_)
    atoms = with_calculator(dimer(), accuracy=accuracy, seed=np.int32(1))
    protocol = {"timestep": np.float32(0.25), "temperature": np.int64(300), "interval": np.int8(2), "seed": np.array(3)}
    for steps in np.arange(1, 3):
        assert run_md(atoms, "run", steps, resume=True, **protocol).info["time_fs"] == 0.25 * steps
