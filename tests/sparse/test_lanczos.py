import numpy as np
import pytest
from scipy.stats import ortho_group

from ase_css.sparse.block_lanczos import BlockLanczos
from ase_css.sparse.blocks import Workspace
from ase_css.sparse.lanczos import Spectrum, lanczos
from ase_css.sparse.matrix import from_dense
from ase_css.sparse.polynomial import expand, replay

BANDS = np.r_[np.linspace(-1, -0.3, 150), np.linspace(0.3, 0.8, 147)]
DEFECT = np.r_[BANDS, -0.05, 0.04, 0.1]


def step(x):
    return 1.0 * (x < 0)


def matrix_with(levels):
    vectors = ortho_group.rvs(len(levels), random_state=0)
    return from_dense((vectors * levels) @ vectors.T), (vectors * step(levels)) @ vectors.T


def spectrum_of(matrix, steps):
    start, spare = Workspace().blocks(2, 32, matrix)
    start[:] = np.random.default_rng(0).choice([-1, 1], start.shape) / np.sqrt(32)
    return Spectrum([lanczos(matrix, start, spare, steps, 0.0)], 1e-3)


@pytest.mark.parametrize("width", [16, 32], ids=["in the cache", "by threads"])
def test_the_quadrature_has_the_moments_of_the_matrix(width):
    matrix = matrix_with(DEFECT)[0]
    start, spare = Workspace().blocks(2, width, matrix)
    start[:] = vectors = np.random.default_rng(0).normal(size=start.shape)
    spectrum = Spectrum([lanczos(matrix, start, spare, 6, 0.0)], 1e-3)
    expected = [np.vdot(vectors, np.linalg.matrix_power(matrix.to_dense(), k) @ vectors) for k in range(12)]
    np.testing.assert_allclose([spectrum.weights @ spectrum.levels**k for k in range(12)], expected, rtol=1e-9)


@pytest.mark.parametrize("steps", [15, 40, 150])
def test_bands_hold_every_eigenvalue(steps):
    bands = spectrum_of(matrix_with(DEFECT)[0], steps).bands
    assert np.all(np.searchsorted(bands.ravel(), DEFECT) % 2 == 1)


@pytest.mark.parametrize("steps", [40, 150])
def test_enough_steps_show_the_gap(steps):
    assert np.searchsorted(spectrum_of(matrix_with(DEFECT)[0], steps).bands.ravel(), 0.2) % 2 == 0


def test_scalar_lanczos_stops_when_the_space_is_exhausted():
    spectrum = spectrum_of(matrix_with(np.repeat([-1.0, 0.2, 0.7], 20))[0], 30)
    np.testing.assert_allclose(spectrum.levels, [-1, 0.2, 0.7], atol=1e-12)
    assert spectrum.weights.sum() == pytest.approx(60)


@pytest.mark.parametrize("levels", [BANDS, DEFECT])
@pytest.mark.parametrize("tolerance", [1e-3, 3e-5, 1e-6, 1e-8])
def test_replay_applies_the_function_within_its_tolerance(levels, tolerance):
    matrix, projector = matrix_with(levels)
    spectrum = spectrum_of(matrix, 120)
    expansion = expand(step, spectrum.bands, tolerance, 1000, spectrum).conserving(spectrum, step, 0.0, np.dtype(float))
    blocks = Workspace().blocks(3, 32, matrix)
    blocks[0][:] = np.eye(len(levels), 32)
    result, last = replay(expansion, matrix, blocks, np.zeros(expansion.steps, int))
    assert np.abs(result - projector[:, :32]).max() < tolerance
    assert np.abs(last).max() < 4 * tolerance


def test_replay_notices_a_state_outside_its_bands():
    expansion = expand(step, np.array([[-1, -0.3], [0.3, 0.8]]), 1e-6, 100)
    matrix, projector = matrix_with(DEFECT)
    blocks = Workspace().blocks(3, 32, matrix)
    blocks[0][:] = np.eye(300, 32)
    result, last = replay(expansion, matrix, blocks, np.zeros(expansion.steps, int))
    assert np.abs(result - projector[:, :32]).max() > 1e-3
    assert np.abs(last).max() > 1e-4


def applied(space, start):
    values, vectors = space.ritz()
    return space.basis @ (vectors * step(values)) @ vectors.T @ space.coordinates(start)


def test_matrix_coefficients_resolve_states_in_the_gap():
    matrix, projector = matrix_with(np.r_[BANDS, BANDS + 1e-3, DEFECT])
    start = np.eye(894, 8)
    space = BlockLanczos(matrix, start)
    space.advance(45)
    assert not space.exhausted
    np.testing.assert_allclose(applied(space, start), projector[:, :8], atol=1e-6)


def test_block_lanczos_drops_dependent_columns_and_stops_when_exhausted():
    matrix, projector = matrix_with(np.linspace(-1, 1, 30))
    start = np.eye(30)[:, [0, 1, 2, 3, 3, 4, 5, 6]]
    space = BlockLanczos(matrix, start)
    space.advance(50)
    assert space.exhausted and space.basis.shape == (30, 30)
    np.testing.assert_allclose(applied(space, start), projector @ start, atol=1e-10)
