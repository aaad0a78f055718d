import numpy as np
import pytest
from ase.geometry import get_distances

from ase_css.geometry.layout import Layout
from ase_css.geometry.patches import independent_patches

CELL = np.array([[40.0, 0, 0], [8, 36, 0], [0, -7, 44]])


@pytest.mark.parametrize("cell", [None, CELL])
def test_the_patches_of_a_round_are_far_apart(cell):
    positions = np.random.default_rng(0).uniform(-0.2, 1, (500, 3)) @ CELL
    sites = Layout(positions, cell, np.ones(500, int)).reference
    rounds = independent_patches(sites.grid, 7, 5.0)
    assert sorted(site for patches in rounds for patch in patches for site in patch) == list(range(500))
    assert len(rounds) < sum(map(len, rounds)) / 2
    for patches in rounds:
        labels = np.repeat(np.arange(len(patches)), list(map(len, patches)))
        members = sites.positions[np.concatenate(patches)]
        distances = get_distances(members, cell=cell, pbc=None if cell is None else True)[1]
        assert np.all(distances[labels[:, None] != labels] > 5.0)
