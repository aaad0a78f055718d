"""The paths of atoms through a trajectory, whether or not its writer has folded them back into the cell. Å."""

import numpy as np
from ase import Atoms

from ..geometry.periodic import periodic_cell
from ..io.formats.lammps import UNWRAPPED_KEY
from ..runtime.errors import InputError

_WIDEST_WRAPPED = 2.0  # cells; whole molecules stick out of theirs, but by less than half of it on each side
_LONGEST_STEP = 0.15  # rms, in cells; one step in a thousand then exceeds half a cell, and is folded wrongly


class Paths:
    """Takes frames one at a time, and gives the displacements of the `chosen` atoms from the first.

    A step is taken in the cell of its own frame, so that a changing cell does not move distant atoms (von Bülow,
    Bullerjahn and Hummer, J. Chem. Phys. 153, 021101). The centre of mass is held still.
    """

    def __init__(self, first: Atoms, chosen: np.ndarray) -> None:
        self._chosen, self._weights = chosen, first.get_masses() / first.get_masses().sum()
        self._inside, self._images, _ = self._split(first)
        self._as_written, self._folded = ([np.zeros((chosen.sum(), 3))] for _ in range(2))
        self._unwrapped = self._stated = bool(first.info.get(UNWRAPPED_KEY))
        self._squares = np.zeros(3)  # Of the folded steps, in cells.

    @staticmethod
    def _split(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the positions inside the cell, the numbers of the images that hold the atoms, and the cell."""
        if (cell := periodic_cell(atoms)) is None:
            return atoms.get_positions(), np.zeros((len(atoms), 3)), None
        images = np.floor(atoms.positions @ np.linalg.inv(cell))
        return atoms.positions - images @ cell, images, cell

    def add(self, atoms: Atoms) -> None:
        if len(atoms) != len(self._chosen):
            raise InputError("A frame has other atoms than the first. Analyse one system at a time.")
        inside, images, cell = self._split(atoms)
        as_written = folded = inside - self._inside
        if cell is not None:
            inverse = np.linalg.inv(cell)
            as_written, folded = folded + (images - self._images) @ cell, folded - np.rint(folded @ inverse) @ cell
            self._unwrapped |= np.ptp(atoms.positions @ inverse, axis=0).max() > _WIDEST_WRAPPED
            self._squares += np.mean((folded[self._chosen] @ inverse) ** 2, axis=0)
        for path, step in ((self._as_written, as_written), (self._folded, folded)):
            path.append(path[-1] + step[self._chosen] - self._weights @ step)
        self._inside, self._images = inside, images

    def displacements(self) -> np.ndarray:
        """Return (frames, chosen atoms, 3). Unless the file says otherwise, short steps are folded."""
        if self._squares.max() < _LONGEST_STEP**2 * len(self._folded):
            return np.array(self._as_written if self._stated else self._folded)
        if not self._unwrapped:
            raise InputError(
                "The frames are wrapped into the cell, and too far apart to tell how atoms crossed its faces. Use "
                "closer frames, unwrapped positions, or LAMMPS's image flags."
            )
        return np.array(self._as_written)
