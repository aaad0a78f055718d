"""Runs on 1, 2 and 4 ranks of this machine."""

import json
import shutil
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from systems import PATIENCE, for_release, python

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
LAUNCH = "import os, sys; os.execv(sys.argv[1], sys.argv[1:])"


def mpi(ranks, *arguments):
    return python(
        "-c",
        LAUNCH,
        MPIEXEC,
        "-n",
        ranks,
        sys.executable,
        *arguments,
        environment={"NUMBA_NUM_THREADS": "1"},
        timeout=PATIENCE,
    )


AGREEMENT = """
import numpy as np
from made_up_networks import write_networks
from mpi4py import MPI
from systems import *
from ase_css import Settings
from ase_css.engine import selection

world, estimate = MPI.COMM_WORLD, selection.estimate
cases = [
    (water_box(100), 1, {"accuracy": "fast"}),  # Domains only.
    (water_box(100), 150, {"accuracy": "fast", **DFTB3}),  # Two domains, times groups of colours.
    (water_box(100), 150, {"accuracy": "fast", "max_memory_gb": 1}),  # The same, but lean.
    (solute_in_water(), 150, {"accuracy": "fast"}),
    (water_box(30), 1, {"accuracy": "fast", "parameters": "gfn2-xtb"}),
    (water_box(30), 1, {"parameters": write_networks(Path(sys.argv[1], str(world.rank)))}),
    (water_box(30), 1, {"accuracy": "fast", "dispersion": "d3bj"}),
    (skewed_water(6), 1, {"kpts": (3, 3, 1)}),  # One copy's columns serve the rows of other domains,
    (skewed_water(6), 1500, {"kpts": (3, 3, 1), "max_memory_gb": 1}),  # or go to several groups.
    (dimer()[:3], 1, {}),  # More ranks than atoms, tiles or colours.
    (dimer(), 1500, {"solver": "exact"}),
    (dimer(), 3, {"accuracy": Settings.for_level(variant="matrix"), "electronic_temperature": 9000}),
]

def solve(atoms, per_domain, keywords, **parallel):
    selection._ATOMS_PER_DOMAIN = per_domain
    roomy = np.inf if "max_memory_gb" in keywords else 0
    selection.estimate = lambda *arguments: estimate(*arguments)._replace(css=roomy)
    return results(atoms, **{"solver": "css", **keywords, **parallel})

together = [solve(*case, communicator=world) for case in cases]
for found in together:
    for other in world.allgather(found):
        assert all(np.array_equal(found[name], other[name]) for name in found)
for k in range(world.rank, len(cases), world.size):  # Shared out, since a rank that waits still takes a core.
    assert_within("normal", together[k], solve(*cases[k]))
print("agreed")
"""


@pytest.mark.parametrize("ranks", [2, *for_release(1, 4)])
@pytest.mark.slow
def test_every_rank_returns_the_serial_result(ranks, tmp_path):
    done = mpi(ranks, "-m", "mpi4py", "-c", AGREEMENT, tmp_path)
    assert done.stdout.count("agreed") == ranks, done.stderr


COLOURING = """
import numpy as np
from mpi4py import MPI
from ase_css.geometry.layout import Layout
from ase_css.runtime.ranks import Ranks
from ase_css.sparse import coloring

cell, sweep_patch, swept = 80 * np.eye(3), coloring._sweep_patch, []
sites = Layout(np.random.default_rng(0).random((9000, 3)) @ cell, cell, np.tile([4, 1, 1], 3000)).reference
coloring._PATCH, coloring._FIRST_PALETTE = 100, 16  # Many patches, and a first palette that runs out.
coloring._sweep_patch = lambda *arguments: swept.append(1) or sweep_patch(*arguments)
serial, alone = coloring.color_rows(sites, 6.0, 16, Ranks()), len(swept)
assert np.array_equal(coloring.color_rows(sites, 6.0, 16, Ranks(MPI.COMM_WORLD)), serial)
assert len(swept) - alone < 0.5 * alone
print("agreed")
"""


@pytest.mark.release
def test_ranks_share_the_colouring_and_get_the_serial_one():
    done = mpi(3, "-m", "mpi4py", "-c", COLOURING)
    assert done.stdout.count("agreed") == 3, done.stderr


@pytest.mark.release
def test_md_writes_once_and_resumes_on_another_rank_count(tmp_path):
    command = ["-m", "ase_css", "md", "--water", 20, "--solver", "css", "--interval", 1, "--resume", "--output"]
    for ranks, steps in ((2, 3), (4, 5), (1, 8)):
        done = mpi(ranks, *command, tmp_path / "mixed", "--steps", steps)
        assert done.returncode == 0, done.stderr
    python(*command, tmp_path / "serial", "--steps", 8)
    mixed, serial = (ase.io.read(tmp_path / name / "trajectory.traj", ":") for name in ("mixed", "serial"))
    assert len(mixed) == 9 == len((tmp_path / "mixed/md.csv").read_text().splitlines()) - 1
    np.testing.assert_allclose(mixed[-1].positions, serial[-1].positions, atol=1e-5)


@pytest.mark.slow
def test_multiple_steps_on_two_ranks_are_those_on_one(tmp_path):
    command = ["-m", "ase_css", "md", "--water", 12, "--solver", "css", "--multiple-steps", 4, "--resume", "--output"]
    for steps in (104, 120):
        done = mpi(2, *command, tmp_path / "two", "--steps", steps)
        assert done.returncode == 0, done.stderr
    python(*command, tmp_path / "one", "--steps", 120)
    two, one = (ase.io.read(tmp_path / name / "trajectory.traj") for name in ("two", "one"))
    np.testing.assert_allclose(two.positions, one.positions, atol=2e-3)


@pytest.mark.slow
def test_ranks_share_the_displacements_of_a_molecule_in_solvent(tmp_path):
    command = [
        "-m",
        "ase_css",
        "vibrations",
        "O",
        "--parameters",
        "gfn2-xtb",
        "--implicit-solvent",
        "water",
        "--insist",
    ]
    done = (
        mpi(2, *command, "--json", "--output", tmp_path / "two"),
        python(*command, "--json", "--output", tmp_path / "one"),
    )
    two, one = (json.loads(each.stdout)["frequencies"] for each in done)
    assert two == pytest.approx(one, abs=0.1) and len(list(tmp_path.glob("two/displacements/*/*.npy"))) == 18


def test_an_error_on_every_rank_is_said_once(tmp_path):
    done = mpi(2, "-m", "ase_css", "energy", tmp_path / "missing.xyz")
    assert done.returncode and done.stderr.count("There is no file") == 1 and "Traceback" not in done.stderr


FAILURE = """
from mpi4py import MPI
from systems import *
from ase_css.runtime import ranks
from ase_css.solvers.css import variants

def fail(*_):
    raise MemoryError("only here")

ranks._PATIENCE_SECONDS = 1
if MPI.COMM_WORLD.rank == 1:
    variants.scalar_density = fail
results(water_box(20), solver="css", communicator=MPI.COMM_WORLD)
"""


def test_an_error_on_one_rank_ends_all():
    done = mpi(2, "-c", FAILURE)
    assert done.returncode and "rank 1: MemoryError: only here" in done.stderr


MANY = """
import tracemalloc
import numpy as np
from mpi4py import MPI
from systems import *
from ase_css.runtime.ranks import Ranks

for _ in range(1100):  # MPICH has room for 2,048 communicators.
    with (ranks := Ranks(MPI.COMM_WORLD)).ending_together():
        ranks.grid(1)
message = {"positions": np.ones(10**7)} if ranks.rank == 0 else None
tracemalloc.start()
message = ranks.broadcast(message)
message["positions"] += 1
assert ranks.rank or tracemalloc.get_traced_memory()[1] < 1e6, "the array was copied into a pickle"
print("sum", message["positions"].sum())
"""


@pytest.mark.release
def test_communicators_do_not_leak_and_arrays_travel_outside_the_pickle():
    done = mpi(2, "-m", "mpi4py", "-c", MANY)
    assert done.stdout.count("20000000.0") == 2, done.stderr  # The two ranks' lines may be interleaved.
