import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import InputError
from ase.geometry import get_distances

from ase_css import solvate, water_box
from ase_css.chemistry.selection import select

WATER_VOLUME = 30.0  # Å³


def test_benzene_takes_its_partial_molar_volume_and_touches_nothing():
    solute = molecule("C6H6")
    box = solvate(solute, 7)
    np.testing.assert_allclose(box[:12].get_all_distances(), solute.get_all_distances(), atol=1e-12)
    assert get_distances(box.positions[:12], box.positions[12:], box.cell, True)[1].min() > 1.49
    measured = 83 / 0.6022  # 83 cm³/mol
    assert box.get_volume() - WATER_VOLUME * (len(box) - 12) / 3 == pytest.approx(measured, abs=25)
    assert np.sort(box[12::3].get_all_distances(mic=True), axis=1)[:, 1].min() > 2.3


@pytest.mark.parametrize("scale", [1.0, 1.25])
def test_a_cage_stays_empty(scale):
    cage = molecule("C60")
    cage.positions *= scale
    for seed in range(4):
        box = solvate(cage, 6, seed)
        assert np.linalg.norm(box.positions[60:] - box.positions[:60].mean(axis=0), axis=1).min() > 3.5 * scale


def test_the_solute_keeps_what_it_has_and_is_made_whole():
    ion = Atoms("OH", [(0.2, 1, 1), (4.23, 1, 1)], cell=[5, 5, 5], pbc=True, charges=[-1, 0], masses=[16, 2])
    box = solvate(ion, 5)
    assert box.get_initial_charges().sum() == -1 and box.get_distance(0, 1) == pytest.approx(0.97)
    np.testing.assert_allclose(box.get_masses()[:5], [16, 2, 15.999, 1.008, 1.008])


@pytest.mark.parametrize(
    ("solute", "padding", "message"),
    [(bulk("C"), 10, "periodic images"), (Atoms(), 10, "no atoms"), (Atoms("Ar"), 1, "padding")],
)
def test_refusals(solute, padding, message):
    with pytest.raises(InputError, match=message):
        solvate(solute, padding)


@pytest.mark.parametrize(
    ("text", "indices"),
    [
        ("solute O", [1]),
        ("water and O", [6, 9]),
        ("not water not H", [0, 1]),
        ("0 - 2, 7", [0, 1, 2, 7]),
        ("C,O z>15", [0, 1]),
    ],
)
def test_selections(text, indices):
    methanol = molecule("CH3OH")
    methanol.positions += 20
    assert np.flatnonzero(select(methanol + water_box(2), text)).tolist() == indices


@pytest.mark.parametrize("text", ["", "not", "oxygen", "0-6", "name=OW", "C"])
def test_a_selection_that_means_nothing_is_refused(text):
    with pytest.raises(InputError):
        select(water_box(2), text)
