import numpy as np
import pytest
from systems import all_images, random_sites

from ase_css import water_box
from ase_css.geometry.cells import gather, neighbor_buffers
from ase_css.geometry.layout import Layout
from ase_css.geometry.ordering import _hilbert_keys, spatial_order

CELLS = [None, np.diag([20.0, 14, 9]), np.array([[3.0, 0, 0], [2.5, 4, 0], [-1, 2, -3.5]]), np.diag([90.0, 2, 30])]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("radius", [1.5, 7.0])
def test_gather_finds_what_a_plain_enumeration_finds(cell, radius):
    sites = random_sites(40, cell)
    squared = np.sum(all_images(sites, radius) ** 2, axis=-1)
    found, vectors = neighbor_buffers(sites.grid, radius)
    for i, point in enumerate(sites.positions):
        count = gather(sites.grid, point, radius, found, vectors)
        assert sorted(found[:count]) == sorted(np.nonzero(squared[i] < radius**2)[0])
        np.testing.assert_allclose(np.sort(vectors[:count, 3]), np.sort(squared[i][squared[i] < radius**2]), atol=1e-9)


def test_hilbert_curve_visits_every_point_by_unit_steps():
    points = np.indices((8, 8, 8)).reshape(3, -1).T.copy()
    keys = _hilbert_keys(points.copy(), 3)
    assert sorted(keys) == list(range(512))
    assert np.all(np.abs(np.diff(points[np.argsort(keys)], axis=0)).sum(axis=1) == 1)


def test_order_brings_molecules_together_whatever_the_file_order():
    atoms = water_box(100)
    shuffle = np.random.default_rng(0).permutation(300)
    atoms = atoms[shuffle]
    order = spatial_order(atoms.positions * 1.89, atoms.cell.array * 1.89, np.where(atoms.numbers == 8, 4, 1))
    assert np.all(np.ptp((shuffle[order] // 3).reshape(-1, 3), axis=1) == 0)


def test_layout_outlasts_wrapping_and_small_moves_only():
    sites = random_sites(30, CELLS[1])
    layout, moved = Layout(sites.positions, sites.cell, np.diff(sites.first)), sites.positions + 0.1
    moved[3] += 2 * sites.cell[0]
    assert layout.suits(moved, sites.cell)
    assert not layout.suits(1.1 * moved, 1.1 * sites.cell)
    moved[5, 0] += 3
    assert not layout.suits(moved, sites.cell)
