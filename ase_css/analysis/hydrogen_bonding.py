"""Hydrogen bonds in one frame. Å."""

import numpy as np
from ase import Atoms

from ..geometry.cells import SELF, build_grid
from ..geometry.neighbours import close_pairs
from ..geometry.periodic import periodic_cell
from ..runtime.errors import InputError


def hydrogen_bonds(atoms: Atoms, distance: float = 3.5, angle: float = 30.0) -> float:
    """Return the hydrogen bonds per oxygen, donated plus accepted.

    The criterion is Luzar and Chandler's: O–O below `distance` (Å), and H–O···O below `angle` (degrees).
    """
    return 2 * len(bonded_pairs(atoms, distance, angle)) / int(np.sum(atoms.numbers == 8))


def bonded_pairs(atoms: Atoms, distance: float, angle: float) -> np.ndarray:
    """Return the hydrogen and the accepting oxygen of each bond, (bonds, 2)."""
    positions, oxygens = np.ascontiguousarray(atoms.positions), np.flatnonzero(atoms.numbers == 8)
    if not len(oxygens):
        raise InputError("Hydrogen bonds are counted between oxygens, and this frame has none.")
    grid = build_grid(positions, periodic_cell(atoms), oxygens)
    pairs = close_pairs(grid, positions, np.flatnonzero(atoms.numbers == 1), distance)
    pairs = pairs[np.lexsort((pairs[:, 5], pairs[:, 0]))]
    _, first, owner = np.unique(pairs[:, 0], return_index=True, return_inverse=True)
    bond = -pairs[first, 2:5][owner]  # From each hydrogen's nearest oxygen, the donor.
    axis = bond + pairs[:, 2:5]
    length, bond_length = np.linalg.norm(axis, axis=1), np.linalg.norm(bond, axis=1)
    aligned = np.sum(axis * bond, axis=1) > np.cos(np.radians(angle)) * length * bond_length
    return pairs[aligned & (length > SELF) & (length < distance) & (bond_length < 1.3), :2].astype(int)
