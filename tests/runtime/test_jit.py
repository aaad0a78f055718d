import gc

import ase.io
import numpy as np
import pytest
from numba import TypingError
from systems import python, results

from ase_css.runtime.jit import kernel
from ase_css.runtime.teams import thread_range

SUMS = """
import hashlib
import numpy as np
from ase_css.coulomb.direct import _fields
from ase_css.coulomb.splines import interpolate
from ase_css.sparse.blocks import combine, dot

random = np.random.default_rng(0).random
x, y = random((2, 1000, 32), np.float32)
fields = interpolate(9 * random((500, 3)), random((9, 9, 9, 1)), 2)[:, 0], _fields(random((3, 500)), random(500))
print(dot(x, y), combine(0.3, x, 0.7, y, y), hashlib.sha256(np.array(fields)).hexdigest())
"""


@pytest.mark.release
def test_cached_kernels_give_the_bits_of_newly_compiled_ones(tmp_path):
    """Otherwise the first run ever could not be resumed exactly."""
    first, later = (python("-c", SUMS, environment={"NUMBA_CACHE_DIR": str(tmp_path)}) for _ in range(2))
    assert first.stdout and first.stdout == later.stdout, first.stderr


CALLEE = "from ase_css.runtime.jit import kernel\n@kernel()\ndef inner():\n    return {}\n"
CALLER = (
    "from ase_css.runtime.jit import kernel\nfrom .between import inner\n@kernel()\ndef outer():\n    return inner()\n"
)


@pytest.mark.release
def test_a_change_to_a_callee_in_another_file_is_noticed(tmp_path):
    (package := tmp_path / "package").mkdir()
    (package / "caller.py").write_text(CALLER)
    (package / "between.py").write_text("from .callee import inner\n")
    program, printed = "from package.caller import outer; print(outer(), len(outer.stats.cache_hits))", []
    for value in (1, 1, 22):
        (package / "callee.py").write_text(CALLEE.format(value))
        printed.append(python("-c", program, cwd=tmp_path).stdout)
    assert printed == ["1 0\n", "1 1\n", "22 0\n"]


SMALL_JOB = """
import sys
from ase.build import molecule
from ase_css.cli.main import main
molecule("CH3SH" if "xtb" in sys.argv[1] else "H2O").write("start.xyz")
main(["energy", "start.xyz", "--parameters", sys.argv[1], "--output", "result.traj"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gfn2-xtb", "gfn1-xtb", "water-1"])
def test_a_small_molecule_needs_no_compiler_and_gets_the_compiled_result(model, tmp_path):
    done = python("-c", SMALL_JOB, model, cwd=tmp_path, environment={"NUMBA_CACHE_DIR": str(tmp_path / "empty")})
    assert done.returncode == 0 and "compiling" not in done.stderr, done.stderr
    found, expected = (
        ase.io.read(tmp_path / "result.traj"),
        results(ase.io.read(tmp_path / "start.xyz"), parameters=model),
    )
    assert found.get_potential_energy() == pytest.approx(expected["energy"], abs=1e-9)
    np.testing.assert_allclose(found.get_forces(), expected["forces"], atol=1e-8)


@kernel(parallel=True)
def count_visits(visits, length):
    for k in thread_range(len(visits)):
        visits[k] += np.ones(length).sum()


@pytest.mark.parametrize("count", [0, 1, 2, 7, 1000])
def test_the_threads_share_a_loop_without_gap_or_overlap(count):
    count_visits(visits := np.zeros(count), 3)
    assert visits.tolist() == [3] * count


def test_a_thread_that_cannot_allocate_fails_the_call():
    with pytest.raises(MemoryError):
        count_visits(np.zeros(4), 2**55)


@pytest.mark.parametrize("running", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was_even_if_it_fails(running):
    right, wrong = kernel()(lambda x: x + 1), kernel()(lambda x: x.no_such_attribute)
    (gc.enable if running else gc.disable)()
    try:
        assert right(1) == 2 and gc.isenabled() == running
        with pytest.raises(TypingError):
            wrong(1)
        assert gc.isenabled() == running
    finally:
        gc.enable()
