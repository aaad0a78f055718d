"""Shells as point-like sites of their own, so that a pair sum over atoms serves shell-resolved charges too."""

from typing import NamedTuple

import numpy as np

from ..geometry.pairs import Gradient, PairTable
from ..geometry.sites import Sites
from .protocol import System


class Shells:
    """Numbers the channels of all species in one list of **kinds**. `hardness` is (species, channels), 0 if absent."""

    def __init__(self, hardness: np.ndarray) -> None:
        self.present = hardness > 0
        self.species, self.hardness = np.nonzero(self.present)[0], hardness[self.present]
        self.kinds = np.where(self.present, np.cumsum(self.present).reshape(hardness.shape) - 1, -1)

    def of(self, system: System) -> "ShellSites":
        def build() -> ShellSites:
            mask, sites = self.present[system.species], system.sites
            atoms = np.nonzero(mask)[0]
            if len(atoms) > len(mask):
                sites = Sites(
                    sites.positions[atoms], sites.cell, np.arange(len(atoms) + 1), sites.slab, ranks=sites.ranks
                )
            return ShellSites(System(sites, self.kinds[system.species][mask]), atoms, mask)

        return system.once(self, build) if self.present.shape[1] > 1 else ShellSites(system, None, None)


class ShellSites(NamedTuple):
    """The shells of one geometry. With one channel per atom they are the atoms, and `atoms` and `mask` are None."""

    system: System
    atoms: np.ndarray | None  # (shells,)
    mask: np.ndarray | None  # (n, channels)

    def _listed(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values[:, 0] if self.mask is None else values[self.mask])

    def sums(self, table: PairTable, weights: np.ndarray) -> np.ndarray:
        """Return Σ T·weights over the shells of all other atoms and images; both are (n, channels)."""
        system = self.system
        listed = table.sums(system.sites, system.species, self._listed(weights), system.ranks)
        if self.mask is None:
            return listed[:, None]
        sums = np.zeros(self.mask.shape)
        sums[self.mask] = listed
        return sums

    def gradient(self, table: PairTable, left: np.ndarray, right: np.ndarray) -> Gradient:
        """Return the derivatives of Σ left·T·right by the atoms' positions."""
        system = self.system
        found = table.gradient(system.sites, system.species, self._listed(left), self._listed(right), system.ranks)
        if self.atoms is None:
            return found
        return Gradient(np.column_stack([np.bincount(self.atoms, axis) for axis in found.positions.T]), found.strain)
