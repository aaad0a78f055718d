"""What refines a fit of water: the pressure of whole molecules, and the relative entropy."""

import numpy as np
import pytest
from ase import units
from scipy.special import logsumexp
from systems import central_difference, results

from ase_css import water_box
from ase_css.fitting.ensemble import Run, molecular_pressure, relative_entropy

KT = units.kB * 298


def test_molecular_pressure_is_the_slope_of_the_energy_with_molecules_moved_whole():
    water = water_box(12)
    found, volume = results(water, accuracy="tight"), water.cell.volume

    def energy(strain):
        moved = water.copy()
        moved.cell *= 1 + strain
        moved.positions += strain * np.repeat(water.positions[::3], 3, axis=0)
        return results(moved, accuracy="tight")["free_energy"]

    pressure = molecular_pressure(water, volume * np.diag(found["stress"][:3]), -found["forces"])
    assert pressure == pytest.approx(-central_difference(energy, 1e-4) / (3 * volume), abs=5 * units.bar)


def test_relative_entropy_follows_the_reweighted_frames():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(20_000, 3)) @ rng.normal(size=(3, 3))
    start, reference = rng.normal(size=3), features.mean(axis=0) + 0.1 * rng.normal(size=3)
    form = relative_entropy([Run(start, features, 0.0, np.zeros(3))], reference)

    def quadratic(change):
        extended = np.r_[start + change, -1]
        return extended @ form @ extended

    def reweighted(change):
        return reference @ change / KT + logsumexp(-features @ change / KT)

    for change in 0.1 * KT * rng.normal(size=(5, 3)):
        expected = reweighted(change) - reweighted(0 * change)
        assert quadratic(change) - quadratic(0 * change) == pytest.approx(expected, abs=3e-4, rel=0.02)
