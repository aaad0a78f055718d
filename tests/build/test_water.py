import numpy as np
import pytest
from ase.calculators.calculator import InputError
from ase.units import _amu

from ase_css import water_box
from ase_css.analysis import compute_rdf, hydrogen_bonds


@pytest.mark.parametrize(
    ("count", "density"), [(1, 0.997), (2, 0.997), (33, 0.6), (512, 0.997), (513, 0.997), (90, 1.4)]
)
def test_any_count_has_its_density_whole_molecules_and_no_clash(count, density):
    atoms = water_box(count, density)
    assert list(atoms.symbols) == ["O", "H", "H"] * count
    assert atoms.get_masses().sum() * _amu * 1e27 / atoms.get_volume() == pytest.approx(density)
    molecules = atoms.positions.reshape(-1, 3, 3)
    np.testing.assert_allclose(np.linalg.norm(molecules[:, 1:] - molecules[:, :1], axis=2), 0.98, atol=0.12)
    rdf = compute_rdf([atoms.repeat(2)], rmax=2.3, bins=23, intermolecular=True)
    assert rdf.n["OO"][-2] == 0 and rdf.n["HH"][12] == 0 and rdf.n["OH"][12] == 0


def test_a_cut_box_is_liquid_and_shows_no_trace_of_tiling():
    atoms = water_box(3000)
    rdf = compute_rdf([atoms], rmax=22, bins=220)
    assert rdf.r[rdf.g["OO"].argmax()] == pytest.approx(2.8, abs=0.11)
    assert np.abs(rdf.g["OO"][rdf.r > 8] - 1).max() < 0.1
    assert 3.1 < hydrogen_bonds(atoms) < 3.8


def test_the_seed_decides_the_box():
    assert water_box(20, seed=1) == water_box(20, seed=1) != water_box(20, seed=2)


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (10, 997), (10, -1)])
def test_bad_arguments(arguments):
    with pytest.raises(InputError):
        water_box(*arguments)
