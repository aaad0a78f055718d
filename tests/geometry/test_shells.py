import numpy as np
import pytest
from ase.units import Bohr
from systems import cubic_ice, dimer

from ase_css import water_box
from ase_css.geometry.shells import has_shells
from ase_css.geometry.sites import Sites


def shells(atoms):
    cell = atoms.cell.array / Bohr if atoms.pbc.all() else None
    return has_shells(Sites(atoms.positions / Bohr, cell, np.arange(len(atoms) + 1)))


@pytest.mark.parametrize("displacement", [0, 0.05, 0.1])
def test_ice_has_shells_even_when_warm(displacement):
    atoms = cubic_ice(3)
    atoms.rattle(displacement, seed=1)
    assert shells(atoms)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("molecules", [64, 512, 3000])
def test_water_has_none(molecules, periodic):
    atoms = water_box(molecules)
    atoms.pbc = periodic
    assert not shells(atoms)


def test_a_molecule_has_none():
    assert not shells(dimer())
