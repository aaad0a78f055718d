"""The cell round a solute, and the room in it for a liquid. Å."""

from typing import NamedTuple

import numpy as np
from ase import Atoms

from ..chemistry.molecules import anchors, connected, contacts, shortest_links, whole_positions
from ..runtime.errors import InputError
from .volumes import volume_of

_SKIN = 0.5  # A partial molar volume reaches this far beyond the radii (Edward and Farrell, Can. J. Chem. 53, 2965).
_SURFACE = 1.3  # A liquid's volume begins so far from a slab's outermost atoms.
_LEAST_VACUUM = 4.0  # Layers of a crystal are closer than this.


class Room(NamedTuple):
    """The liquid is made in a rectangular box, which tiles space as the cell does."""

    solute: Atoms  # In its new cell.
    sides: np.ndarray
    axes: np.ndarray  # (3, 3), the directions of those sides
    origin: np.ndarray
    volume: float  # That the solute leaves.
    is_slab: bool

    def placed(self, positions: np.ndarray) -> np.ndarray:
        return self.origin + positions @ self.axes


def room_round(solute: Atoms, padding: float) -> Room:
    box, endless = solute.copy(), _endless_axes(solute)
    if solute.pbc.sum() == 2 or endless.sum() == 2:
        return _above_slab(box, int(np.argmin(solute.pbc if solute.pbc.sum() == 2 else endless)), padding)
    if endless.any():
        raise InputError(
            "The solute is bonded to its own periodic images, and is no slab, so a new box would cut it. "
            "Give a molecule, a cluster or a slab with vacuum; if it is a molecule, give it pbc=False."
        )
    if solute.pbc.any():
        box.positions = whole_positions(solute, anchors(shortest_links(solute), len(solute)))
    box.cell, box.pbc = np.ptp(box.positions, axis=0) + 2 * padding, True
    box.positions += padding - box.positions.min(axis=0)
    return Room(box, box.cell.lengths(), np.eye(3), np.zeros(3), box.cell.volume - volume_of(box, _SKIN), False)


def _endless_axes(solute: Atoms) -> np.ndarray:
    """Return the axes along which bonds lead from an atom to its own image: twice the cell has not twice the pieces."""

    def pieces(atoms: Atoms) -> int:
        return connected(contacts(atoms), len(atoms)).max() + 1

    bare = Atoms(solute.numbers, solute.positions, cell=solute.cell, pbc=solute.pbc)
    doublings = zip(solute.pbc, 1 + np.eye(3, dtype=int), strict=True)
    return np.array([periodic and pieces(bare * doubling) != 2 * pieces(bare) for periodic, doubling in doublings])


def _above_slab(box: Atoms, axis: int, padding: float) -> Room:
    """The slab keeps its place and its cell in the plane. The third vector is made longer if the padding needs that."""
    cell = box.cell.array.copy()
    first, second = cell[(axis + 1) % 3], cell[(axis + 2) % 3]
    normal = np.cross(first, second) / np.linalg.norm(np.cross(first, second))
    normal *= -1 if cell[axis] @ normal < 0 else 1
    height = cell[axis] @ normal * box.pbc[axis]
    if height:  # The slab may be cut by the cell's face.
        heights = np.sort(box.positions @ normal % height)
        spaces = np.diff(heights, append=heights[0] + height)
        if spaces.max() < _LEAST_VACUUM:
            raise InputError("The solute is a layered crystal, with no vacuum to fill. Give a slab.")
        shifts = np.floor((box.positions @ normal - heights[spaces.argmax()] - spaces.max() / 2) / height)
        box.positions -= np.outer(shifts - np.round(np.median(shifts)), cell[axis])
    thickness = np.ptp(box.positions @ normal)
    if height < thickness + 2 * padding:
        height = thickness + 2 * padding
        cell[axis] = height * normal
    box.cell, box.pbc, along = cell, True, first / np.linalg.norm(first)
    axes = np.array([along, np.cross(normal, along), normal])
    sides = np.array([first @ along, abs(second @ axes[1]), height])
    middle = (box.positions @ normal).min() + thickness / 2
    return Room(box, sides, axes, middle * normal, sides[0] * sides[1] * (height - thickness - 2 * _SURFACE), True)
