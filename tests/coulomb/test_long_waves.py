import numpy as np
import pytest

from ase_css.coulomb.long_waves import long_waves
from ase_css.geometry.sites import Sites

CELL = np.array([[60.0, 0, 0], [20, 50, 0], [-30, 10, 2000]])


def lattice(cell, shape=(4, 4, 400)):
    fractions = (np.indices(shape).reshape(3, -1).T + 0.5) / shape
    return Sites(fractions @ cell, cell, np.arange(len(fractions) + 1)), fractions


@pytest.mark.parametrize("order", [1, 3])
def test_a_sine_wave_of_charge_has_the_potential_of_poissons_equation(order):
    sites, fractions = lattice(CELL)
    found = long_waves(sites, 1e-4 * np.sin(2 * np.pi * order * fractions[:, 2]))
    k = 2 * np.pi * order * np.linalg.norm(np.linalg.inv(CELL)[:, 2])
    potential = 4 * np.pi / k**2 * 1e-4 * len(fractions) / np.linalg.det(CELL) / np.sqrt(2)
    assert found == pytest.approx((potential, k * potential), rel=0.01)


def test_uniform_charge_and_short_waves_do_not_count():
    sites, fractions = lattice(CELL)
    assert long_waves(sites, 1 + np.sin(2 * np.pi * 80 * fractions[:, 2])).potential < 1e-8
