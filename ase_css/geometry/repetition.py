"""The translations among the copies of a cell that is repeated to stand for its k-points."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Translations(NamedTuple):
    """Row `table[places[i] ± shifts[j]]` is row i, moved forth or back by the step from the first copy to row j's."""

    orbitals: np.ndarray  # (rows,), which of the cell's orbitals each row is
    table: np.ndarray
    places: np.ndarray  # (rows,)
    shifts: np.ndarray  # (rows,)


@dataclass(frozen=True, eq=False)
class Repetition:
    """Site i is the cell's atom `atoms[i]`, moved by `steps[i]` cell vectors. The copy with no step is the first."""

    repeats: tuple[int, int, int]
    atoms: np.ndarray  # (sites,)
    steps: np.ndarray  # (sites, 3)

    @property
    def copies(self) -> int:
        return math.prod(self.repeats)

    @property
    def first_copy(self) -> np.ndarray:
        """Its sites."""
        return np.flatnonzero(~self.steps.any(axis=1))

    def _orbitals(self, first: np.ndarray) -> np.ndarray:
        """Return which of the cell's orbitals each row is, if site i owns the rows `first[i]` to `first[i + 1]`."""
        sizes, of_atoms = np.diff(first), np.zeros(len(self.atoms) // self.copies, np.int64)
        of_atoms[self.atoms] = sizes
        starts = np.cumsum(of_atoms) - of_atoms
        return (np.repeat(starts[self.atoms] - first[:-1], sizes) + np.arange(first[-1])).astype(np.int32)

    def translations(self, first: np.ndarray) -> Translations:
        """The table holds the copies three times along each axis, so that no sum of steps need be wrapped."""
        orbitals, steps = self._orbitals(first), np.repeat(self.steps, np.diff(first), axis=0)
        rows = np.empty((*self.repeats, len(orbitals) // self.copies), np.int32)
        rows[(*steps.T, orbitals)] = np.arange(len(orbitals))
        table = np.tile(rows, (3, 3, 3, 1))
        places = np.ravel_multi_index((*(steps + self.repeats).T, orbitals), table.shape)
        return Translations(orbitals, table.ravel(), places, np.ravel_multi_index((*steps.T, 0), table.shape))
