"""The penalty on an aqueous correction's binding energies, against a sum written out."""

import numpy as np
import pytest

from ase_css import water_box
from ase_css.fitting import cohesion
from ase_css.fitting.aqueous import AqueousFeatures
from ase_css.models.learned.features import Form


@pytest.mark.slow
def test_the_penalty_sees_the_errors_of_all_frames_so_far_and_no_zero_of_energy():
    basis, errors = AqueousFeatures(["H", "O"], Form()), {1: 0.0, 27: 0.0, 30: 0.5, 32: -0.2}
    coefficients = np.random.default_rng(0).normal(0, 0.01, basis.size)

    def missing(atoms):
        return basis.of(atoms).energy @ coefficients + 1.7 * len(atoms) + errors[len(atoms) // 3]

    row, held = np.r_[coefficients, -1], cohesion.Cohesion(basis, missing)
    found = [row @ held.penalty_with([water_box(count)]) @ row / cohesion._WEIGHT for count in (27, 30, 32)]
    assert found == pytest.approx([0, 0.5**2 / 30, 0.5**2 / 30 + 0.2**2 / 32], abs=1e-9)
