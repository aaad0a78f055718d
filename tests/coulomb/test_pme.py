from itertools import product

import numpy as np
import pytest
from ase.build import bulk
from scipy.special import erfc
from systems import all_images, random_sites

from ase_css.coulomb.direct import DirectSum
from ase_css.coulomb.pme import ParticleMeshEwald
from ase_css.geometry.pairs import PairTable
from ase_css.geometry.sites import Sites
from ase_css.runtime.ranks import Ranks


def pme_potential(sites, charges, tolerance=1e-9):
    pme = ParticleMeshEwald(16.0, tolerance)
    table = PairTable(lambda r: pme.short_range(r)[None, None], np.array([[16.0]]))
    return pme.potential(sites, charges) + table.sums(sites, np.zeros(len(charges), np.int64), charges, Ranks())


def ewald_potential(sites, charges, alpha=0.35):
    r = np.linalg.norm(all_images(sites, 18), axis=-1)
    r[r < 1e-9] = np.inf
    k = np.array([m for m in product(range(-12, 13), repeat=3) if any(m)]) @ (2 * np.pi * np.linalg.inv(sites.cell).T)
    volume, squared, phases = abs(np.linalg.det(sites.cell)), np.sum(k**2, axis=1), np.exp(1j * sites.positions @ k.T)
    waves = (
        4 * np.pi / volume * (phases.conj() @ (np.exp(-squared / (4 * alpha**2)) / squared * (charges @ phases))).real
    )
    constant = 2 * alpha / np.sqrt(np.pi) * charges + np.pi * charges.sum() / (volume * alpha**2)
    return (erfc(alpha * r) / r).sum(axis=-1) @ charges + waves - constant


@pytest.mark.parametrize(
    ("structure", "nearest", "constant"),
    [
        ("rocksalt", 0.5, 1.747564595),
        ("cesiumchloride", 3**0.5 / 2, 1.762674773),
        ("zincblende", 3**0.5 / 4, 1.638055053),
    ],
)
def test_madelung_constants(structure, nearest, constant):
    atoms = bulk("NaCl", structure, a=10.0)
    potential = pme_potential(Sites(atoms.positions, atoms.cell.array, np.arange(3)), np.array([1.0, -1.0]))
    np.testing.assert_allclose(potential * 10 * nearest, [-constant, constant], atol=1e-7)


def test_a_lone_charge_has_the_potential_of_the_cubic_wigner_crystal():
    sites = Sites(np.zeros((1, 3)), 12 * np.eye(3), np.arange(2))
    assert 12 * pme_potential(sites, np.ones(1))[0] == pytest.approx(-2.837297479, abs=1e-7)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-7, 1e-9])
def test_charged_triclinic_cell_matches_a_plain_ewald_sum(tolerance):
    sites = random_sites(12, np.array([[13.0, 0, 0], [3, 14, 0], [-2, 4, -12]]))
    charges = np.random.default_rng(0).normal(0.1, 0.5, 12)
    np.testing.assert_allclose(
        pme_potential(sites, charges, tolerance), ewald_potential(sites, charges), atol=5 * tolerance
    )


def test_direct_sum():
    sites, charges = random_sites(9, None), np.arange(9.0) - 3
    r = np.linalg.norm(all_images(sites, 0)[:, :, 0], axis=-1) + np.diag([np.inf] * 9)
    np.testing.assert_allclose(DirectSum().potential(sites, charges), (1 / r) @ charges, rtol=1e-12)
