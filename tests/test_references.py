"""Against stored results of DFTB+ and tblite."""

import pytest
from systems import SHARED, needs_shared, python

SMALL = [
    "acetamide",
    "di*",
    "hydroxide",
    "methanethiol",
    "water?",
    "water1_*",
    "water32",
    "water64*",
    "dftb3_m*",
    "dftb3_water[26]*",
]


@needs_shared
@pytest.mark.parametrize(
    ("solver", "accuracy", "cases"),
    [
        ("exact", "tight", SMALL),
        ("css", "tight", [*SMALL, "water216*"]),
        ("css", "normal", [*SMALL, "water216*", "water895", "water_ion_pair", "dftb3_water_nacl"]),
        ("css", "fast", [*SMALL, "water216*", "water895", "water_ion_pair", "dftb3_villin*"]),
        ("sp2", "normal", ["water216"]),
    ],
)
@pytest.mark.release
def test_reference_results(solver, accuracy, cases):
    done = python(SHARED / "check_references.py", "--solver", solver, "--accuracy", accuracy, "--stress", *cases)
    assert done.returncode == 0, done.stdout + done.stderr


@needs_shared
@pytest.mark.parametrize(("solver", "accuracy"), [("exact", "tight"), ("css", "normal"), ("sp2", "normal")])
@pytest.mark.release
def test_other_sets_and_shell_resolved_charges(solver, accuracy):
    cases = "sets/water*" if solver == "sp2" else "sets/*"
    done = python(SHARED / "check_references.py", "--solver", solver, "--accuracy", accuracy, "--stress", cases)
    assert done.returncode == 0, done.stdout + done.stderr


@needs_shared
@pytest.mark.parametrize(("solver", "accuracy"), [("exact", "tight"), ("css", "normal")])
@pytest.mark.release
def test_spin_fields_dispersion_and_molecules_with_xtb(solver, accuracy):
    """The periodic xTB references hold tblite's truncation of its lattice sums; models/test_xtb.py covers cells."""
    cases = "features/*", "d3/*", "xtb/gfn?_[aht]*", "xtb/*_water2"
    done = python(SHARED / "check_references.py", "--solver", solver, "--accuracy", accuracy, "--stress", *cases)
    assert done.returncode == 0, done.stdout + done.stderr


@needs_shared
@pytest.mark.parametrize("accuracy", ["fast", "normal", "tight"])
@pytest.mark.release
def test_kpoints_through_css(accuracy):
    """Gold is left out, since it takes ten minutes at each level."""
    cases = "kpoints/[du]*", "kpoints/g[af]*"
    done = python(SHARED / "check_references.py", "--solver", "css", "--accuracy", accuracy, "--stress", *cases)
    assert done.returncode == 0, done.stdout + done.stderr


@needs_shared
@pytest.mark.parametrize("check", ["check_inputs.py", "check_released.py"])
@pytest.mark.release
def test_users_files_and_what_releases_stored(check):
    done = python(SHARED / check)
    assert done.returncode == 0, done.stdout + done.stderr


@needs_shared
@pytest.mark.release
def test_hard_charges_converge_in_few_iterations():
    done = python(SHARED / "check_scc.py")
    assert done.returncode == 0, done.stdout + done.stderr
