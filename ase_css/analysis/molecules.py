"""Which atoms form a molecule, from one frame's distances (Å)."""

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from numba import get_num_threads
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..geometry.cells import build_grid, nearest_other
from ..geometry.neighbours import close_pairs

_BONDING = [atomic_numbers[symbol] for symbol in ("B", "C", "N", "O", "F", "Si", "P", "S", "Cl", "As", "Se", "Br", "I")]
_SLACK = 1.2


def molecule_labels(atoms: Atoms) -> np.ndarray:
    """Return one label per atom, equal within a molecule.

    A hydrogen belongs to its nearest non-metal, so a hydrogen bond joins nothing. Metal ions stay alone.
    """
    positions, cell = np.ascontiguousarray(atoms.positions), atoms.cell.array if atoms.pbc.any() else None
    heavy, hydrogens = np.flatnonzero(np.isin(atoms.numbers, _BONDING)), np.flatnonzero(atoms.numbers == 1)
    grid, radii = build_grid(positions, cell, heavy), _SLACK * covalent_radii[atoms.numbers]
    pairs = close_pairs(grid, positions, heavy, 2 * radii[heavy].max(initial=0.1))
    first, second = pairs[:, :2].T.astype(int)
    bonded = pairs[:, 5] < (radii[first] + radii[second]) ** 2
    hosts = nearest_other(grid, positions, 1.6, get_num_threads())[0][hydrogens]
    if (hosts < 0).any():  # H2
        partners = nearest_other(build_grid(positions, cell, hydrogens), positions, 0.95, get_num_threads())[0]
        hosts = np.where(hosts < 0, partners[hydrogens], hosts)
    bonds = np.r_[first[bonded], hydrogens[hosts >= 0]], np.r_[second[bonded], hosts[hosts >= 0]]
    return connected_components(coo_array((np.ones(len(bonds[0])), bonds), (len(atoms),) * 2), directed=False)[1]
