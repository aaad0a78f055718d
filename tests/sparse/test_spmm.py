import platform

import numpy as np
import pytest
from systems import python

from ase_css.sparse.blocks import Workspace, full_width, max_norm
from ase_css.sparse.extraction import into_tiers
from ase_css.sparse.matrix import from_dense
from ase_css.sparse.simd import TILE
from ase_css.sparse.spgemm import on_pattern, product, to_blocks
from ase_css.sparse.spmm import multiply, recur


def random_matrix(size, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    return (
        rng.normal(size=(size, size)) * 10 ** rng.uniform(-5, 0, (size, size)) * (rng.random((size, size)) < 0.2)
    ).astype(dtype)


def plain_product(matrix, x):
    out, starts = np.zeros(x.shape), matrix.pattern.starts
    for t in range(len(starts) - 1):
        for n in range(starts[t], starts[t + 1]):
            for r in range(TILE):
                out[t * TILE + r] += float(matrix.values[n, r]) * x[matrix.pattern.columns[n]].astype(float)
    return out


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_mode_and_width_equals_a_plain_loop(dtype):
    matrix, tolerance = from_dense(random_matrix(50, dtype)), 200 * np.finfo(dtype).eps
    for width in (full_width(dtype), full_width(dtype) // 2, 5 * full_width(dtype) // 2):
        x, out, total = Workspace().blocks(3, width, matrix)
        x[:], out[:], total[:] = np.random.default_rng(1).normal(size=x.shape), np.nan, 1
        multiply(matrix, x, out, (2.0, -0.5, 0.0))
        first = 2 * plain_product(matrix, x) - 0.5 * x
        np.testing.assert_allclose(out, first, atol=tolerance)
        multiply(matrix, x, out, (1.0, 0.0, 0.25))
        second = plain_product(matrix, x) + 0.25 * first
        np.testing.assert_allclose(out, second, atol=tolerance)
        recur(matrix, x, out, total, np.array([[1.0, 1.0, -1.0, 0.5, 2.0, -1.0]]), np.zeros(1, int))
        third = plain_product(matrix, x) + x - second
        np.testing.assert_allclose(total, 1 + 0.5 * second + 2 * x - third, atol=tolerance)


@pytest.mark.parametrize("count", [2, 5])
def test_a_recurrence_on_a_wide_block_equals_that_on_its_narrow_parts(count):
    matrix, rng, narrow = into_tiers(from_dense(random_matrix(50)), 1e-4), np.random.default_rng(2), 16
    steps, tiers = rng.uniform(-0.5, 0.5, (count, 6)), rng.integers(0, 8, count)
    wide, start = Workspace().blocks(3, 3 * narrow, matrix), rng.normal(size=(3, 51, 3 * narrow))
    for block, values in zip(wide, start, strict=True):
        block[:] = values
    recur(matrix, *wide, steps, tiers)
    for columns in np.split(np.arange(3 * narrow), 3):
        parts = [np.ascontiguousarray(values[:, columns]) for values in start]
        recur(matrix, *parts, steps, tiers)
        np.testing.assert_array_equal([block[:, columns] for block in wide], parts)


NARROWER = {
    "x86_64": [
        ("haswell", "+avx,+avx2,+fma", (32, 4)),
        ("x86-64", "+sse2", (16, 4)),
        ("x86-64", "+sse2,+neon", (16, 8)),
    ],
    "aarch64": [("generic", "+neon", (16, 8))],
}


@pytest.mark.parametrize(("cpu", "features", "shape"), NARROWER.get(platform.machine(), []))
@pytest.mark.release
def test_narrower_vector_code(cpu, features, shape, tmp_path):
    """On x86, LLVM ignores +neon, so NEON's tile shape runs on SSE registers."""
    code = (
        "import runpy, numpy; from ase_css.sparse.simd import vector_shape; print(vector_shape());"
        f"test = runpy.run_path({__file__!r})['test_every_mode_and_width_equals_a_plain_loop'];"
        "test(numpy.float32); test(numpy.float64)"
    )
    done = python(
        "-c",
        code,
        environment={"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)},
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == str(shape)


def test_a_tier_keeps_exactly_the_tiles_above_its_threshold():
    dense = random_matrix(30)
    matrix = into_tiers(from_dense(dense), 1e-4)
    x, out = Workspace().blocks(2, 32, matrix)
    x[:] = np.eye(30, 32)
    multiply(matrix, x, out, threshold=64e-4)
    kept = np.repeat(np.abs(dense).reshape(-1, TILE, 30).max(axis=1) >= 64e-4, TILE, axis=0)
    np.testing.assert_array_equal(out[:, :30], dense * kept)


def test_unsuitable_blocks_are_refused():
    matrix = from_dense(np.eye(6))
    with pytest.raises(ValueError, match="does not suit"):
        multiply(matrix, np.zeros((6, 5)), np.zeros((6, 5)))
    with pytest.raises(ValueError, match="do not suit"):
        multiply(matrix, np.zeros((3, 32)), np.zeros((3, 32)))


def test_sparse_times_sparse_equals_dense():
    a, b = random_matrix(301) * (np.abs(np.subtract.outer(*[np.arange(301)] * 2)) % 40 < 1), random_matrix(301, seed=1)
    for left, right in ((a, b), (a, a.T)):
        result = product(to_blocks(from_dense(left), 0), to_blocks(from_dense(right), 0), 1e-30, (2.0, -1.0, 0.5))
        found = on_pattern(result, from_dense(np.ones_like(a)).pattern).to_dense()
        np.testing.assert_allclose(found, 2 * left @ right - left + 0.5 * np.eye(301), atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_max_norm_is_numpys_and_shows_nan(dtype):
    block = np.random.default_rng(0).normal(size=(700, 32)).astype(dtype)
    block[650, 3] = -9.5
    assert (max_norm(block), max_norm(block[:600]), max_norm(block[:0])) == (9.5, np.abs(block[:600]).max(), 0)
    block[5, 5] = -np.nan
    assert np.isnan(max_norm(block))
