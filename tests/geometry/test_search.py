"""A stored listing against a plain enumeration, as the atoms move, wrap and are strained."""

from dataclasses import replace

import numpy as np
import pytest
from systems import all_images, random_sites

from ase_css.geometry.search import find, search_buffers, search_for

CELLS = [None, 14 * np.eye(3), np.array([[6.0, 0, 0], [2, 9, 0], [-1, 3, 20]])]


@pytest.mark.parametrize("cell", CELLS, ids=["molecule", "cube", "thin"])
@pytest.mark.parametrize("move", [0.0, 0.3, 0.8, 3.0])
def test_no_neighbour_is_missed(cell, move):
    rng, reference = np.random.default_rng(1), random_sites(40, cell)
    species, radii = rng.integers(0, 2, 40), np.array([[4.0, 6.0], [6.0, 8.0]])
    sites = replace(reference, positions=reference.positions + rng.uniform(-move, move, (40, 3)), reference=reference)
    if cell is not None:
        sites = replace(
            sites, positions=1.004 * (sites.positions + rng.integers(-2, 3, (40, 3)) @ cell), cell=1.004 * cell
        )
    search = search_for(sites, species, radii, np.array([0, 40]))
    assert bool(len(search.reach.starts)) == (move < 1)
    (found, vectors), distances = search_buffers(*search), np.linalg.norm(all_images(sites, 8.0), axis=3)
    for i, a in enumerate(species):
        count = find(*search, i, a, found, vectors)
        lengths = np.sqrt(vectors[:count, 3])
        expected = distances[i][distances[i] < radii[a, species, None]]
        np.testing.assert_allclose(
            np.sort(lengths[lengths < radii[a, species[found[:count]]]]), np.sort(expected), atol=1e-9
        )


@pytest.mark.parametrize("cell", CELLS, ids=["molecule", "cube", "thin"])
@pytest.mark.parametrize("listed", [False, True])
def test_each_pair_can_be_found_once(cell, listed):
    sites, species, radii = random_sites(40, cell), np.arange(40) % 2, np.array([[4.0, 6.0], [6.0, 8.0]])
    search = search_for(
        replace(sites, reference=sites if listed else None), species, radii, np.array([0, 40]), once=True
    )
    (found, vectors), lengths = search_buffers(*search), []
    for i, a in enumerate(species):
        count = find(*search, i, a, found, vectors)
        own = np.sqrt(vectors[:count, 3])
        lengths += own[own < radii[a, species[found[:count]]]].tolist()
    distances = np.linalg.norm(all_images(sites, 8.0), axis=3)
    twice = distances[(distances > 0) & (distances < radii[np.ix_(species, species)][..., None])]
    np.testing.assert_allclose(np.sort(lengths), np.sort(twice)[::2], atol=1e-9)
