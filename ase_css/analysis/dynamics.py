"""Diffusion and hydrogen bonds from frames of a trajectory. Å and fs."""

from collections.abc import Iterable

import numpy as np
from ase import Atoms
from scipy import fft

from ..geometry.cells import SELF, build_grid
from ..geometry.layout import shortest
from ..geometry.neighbours import close_pairs
from ..runtime.errors import InputError
from .frames import frame_time


def mean_square_displacement(frames: Iterable[Atoms], element: str = "O") -> tuple[np.ndarray, np.ndarray]:
    """Return lag times (fs) and ⟨|r(t + lag) − r(t)|²⟩ (Å²) over all origins t and all atoms of `element`.

    Wrapping is undone and the centre of mass is held still. The frames must be evenly spaced.
    """
    times, paths, last = [], [], None
    for atoms in frames:
        chosen, masses = atoms.symbols == element, atoms.get_masses()
        if last is None:
            paths.append(np.zeros((chosen.sum(), 3)))
        else:
            step = shortest(atoms.positions - last, atoms.cell.array if atoms.pbc.all() else None)
            paths.append(paths[-1] + step[chosen] - masses @ step / masses.sum())
        times.append(frame_time(atoms))
        last = atoms.get_positions()
    if len(times) > 2 and times[-1] - times[-2] < times[1] - times[0] - 1e-6:  # A run's last frame may come early.
        del times[-1], paths[-1]
    if len(times) < 2 or not len(paths[0]) or np.ptp(np.diff(times)) > 1e-6:
        raise InputError(f"A mean-square displacement needs two or more evenly spaced frames with {element} atoms.")
    path, count = np.reshape(paths, (len(paths), -1)), len(paths)
    products = fft.irfft(np.sum(np.abs(fft.rfft(path, 2 * count, axis=0)) ** 2, axis=1))[:count]
    squares = np.sum(path**2, axis=1)
    ends = np.cumsum(squares)[::-1] + np.cumsum(squares[::-1])[::-1]
    return np.array(times) - times[0], (ends - 2 * products) / (np.arange(count, 0, -1) * len(paths[0]))


def hydrogen_bonds(atoms: Atoms, distance: float = 3.5, angle: float = 30.0) -> float:
    """Return the hydrogen bonds per oxygen, donated plus accepted.

    The criterion is Luzar and Chandler's: O–O below `distance` (Å), and H–O···O below `angle` (degrees).
    """
    positions, oxygens = np.ascontiguousarray(atoms.positions), np.flatnonzero(atoms.numbers == 8)
    if not len(oxygens):
        raise InputError("Hydrogen bonds are counted between oxygens, and this frame has none.")
    grid = build_grid(positions, atoms.cell.array if atoms.pbc.any() else None, oxygens)
    pairs = close_pairs(grid, positions, np.flatnonzero(atoms.numbers == 1), distance)
    pairs = pairs[np.lexsort((pairs[:, 5], pairs[:, 0]))]
    _, first, owner = np.unique(pairs[:, 0], return_index=True, return_inverse=True)
    bond = -pairs[first, 2:5][owner]  # From each hydrogen's nearest oxygen, the donor.
    axis = bond + pairs[:, 2:5]
    length, bond_length = np.linalg.norm(axis, axis=1), np.linalg.norm(bond, axis=1)
    aligned = np.sum(axis * bond, axis=1) > np.cos(np.radians(angle)) * length * bond_length
    return 2 * float(np.sum(aligned & (length > SELF) & (length < distance) & (bond_length < 1.3))) / len(oxygens)
