import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import InputError

from ase_css.analysis import self_diffusion


def walk(frames, coefficient=2e-5, seed=0, tethered=False):
    """A random walk with a step every 200 fs, wrapped into a box of 20 Å."""
    steps = np.random.default_rng(seed).normal(0, np.sqrt(2 * 10 * coefficient * 200), (frames, 100, 3))
    for k, positions in enumerate(steps if tethered else steps.cumsum(axis=0)):
        yield Atoms("O100", positions % 20, cell=[20] * 3, pbc=True, info={"time_fs": 200.0 * k})


def test_the_error_bar_is_the_scatter_between_runs():
    found = [self_diffusion(walk(100, seed=seed)) for seed in range(20)]
    coefficients = np.array([each.coefficient for each in found])
    assert coefficients.mean() == pytest.approx(2e-5, rel=0.06)
    assert np.mean([each.error for each in found]) == pytest.approx(coefficients.std(), rel=0.4)
    assert found[0].box_correction == pytest.approx(
        2.837297 * 1.380649e-23 * 298 / (6 * np.pi * 0.89e-3 * 2e-9) * 1e4, rel=1e-5
    )


@pytest.mark.parametrize("frames", [walk(30), walk(100, 1e-6), walk(100, 1e-3, tethered=True)])
def test_a_run_that_is_not_diffusive_is_refused(frames):
    with pytest.raises(InputError, match="too short"):
        self_diffusion(frames)
