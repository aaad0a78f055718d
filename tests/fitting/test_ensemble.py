"""What refines a fit of water: the pressure of whole molecules, and the relative entropy."""

import numpy as np
import pytest
from ase import units
from scipy.special import logsumexp
from systems import SHARED, central_difference, needs_shared, results

from ase_css import water_box
from ase_css.fitting.ensemble import Run, at_one_bar, molecular_pressure, relative_entropy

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
    form = relative_entropy([Run(start, features, 0.0, np.zeros(3), [])], reference)

    def quadratic(change):
        extended = np.r_[start + change, -1]
        return extended @ form @ extended

    def reweighted(change):
        return reference @ change / KT + logsumexp(-features @ change / KT)

    for change in 0.1 * KT * rng.normal(size=(5, 3)):
        expected = reweighted(change) - reweighted(0 * change)
        assert quadratic(change) - quadratic(0 * change) == pytest.approx(expected, abs=3e-4, rel=0.02)


def test_runs_are_pooled_by_their_length():
    slope = np.array([2.0, -1.0]) * units.bar
    runs = [
        Run(np.array([c, 0.0]), np.zeros((frames, 2)), pressure * units.bar, slope, [])
        for c, frames, pressure in ((0, 10, 401), (100, 30, 201))
    ]
    row, value = at_one_bar(runs)
    assert value / row[0] == pytest.approx((-200 * 10 + 0 * 30) / 40)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gfn2-xtb", pytest.param(SHARED / "aiqm2", marks=needs_shared, id="aiqm2")])
def test_an_aqueous_liquid_is_about_as_stiff_as_water_2(model):
    """With half of water's bulk modulus of 22 kbar, a liquid parts into dense patches and voids."""

    def modulus(**keywords):
        pressures = []
        for scale in (1.02, 0.98):
            water = water_box(64)
            water.positions += (scale - 1) * np.repeat(water.positions[::3], 3, axis=0)
            water.cell *= scale
            found = results(water, accuracy="fast", **keywords)
            pressures.append(
                molecular_pressure(water, water.cell.volume * np.diag(found["stress"][:3]), -found["forces"])
            )
        return np.diff(pressures)[0] / 0.12 / (1000 * units.bar)

    assert modulus(parameters=model, correction="aqueous") == pytest.approx(modulus(parameters="water-2"), abs=8)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gfn2-xtb", pytest.param(SHARED / "aiqm2", marks=needs_shared, id="aiqm2")])
def test_a_void_costs_an_aqueous_liquid_what_it_costs_water_2(model):
    """A liquid whose voids are 1 eV too cheap boils at 1 bar."""
    water = water_box(64)
    from_centre = np.linalg.norm(water.positions[::3] - water.cell.sum(axis=0) / 2, axis=1)
    hollow = water[np.repeat(from_centre > np.sort(from_centre)[15], 3)]

    def cost(**keywords):
        whole, rest = (results(each, accuracy="fast", **keywords)["energy"] for each in (water, hollow))
        return rest - whole * len(hollow) / len(water)

    assert cost(parameters=model, correction="aqueous") == pytest.approx(cost(parameters="water-2"), abs=0.4)
