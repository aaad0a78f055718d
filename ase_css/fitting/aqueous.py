"""The features of an aqueous correction, which acts through the weights of models/learned/aqueous.py. eV and Å."""

from collections.abc import Callable
from functools import cache

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ..geometry.pairs import Gradient
from ..models.learned.aqueous import IONS, Aqueous
from ..models.learned.features import Features, FeatureSet, Form, system_of

_WHOLE = 1e-9  # A weight that is this near to 0 or 1 does not change.


class AqueousFeatures(FeatureSet):
    """The offsets of H and O come last. They are fitted, since they come and go with the weights.

    Ions have none, and no term among themselves, so that salt gets nothing until water is near it.
    """

    aqueous = True

    def __init__(self, elements: list[str], form: Form) -> None:
        super().__init__(elements, form)
        self._plain, ion = FeatureSet(elements, form), np.isin(elements, IONS)
        self._of_water = np.flatnonzero(~ion)
        pairs, triples = self._plain.unpacked(np.arange(self._plain.size))
        channels = np.repeat(ion, self.functions)
        dry_pairs = np.outer(channels, channels)[np.triu_indices(len(channels))]
        dry = np.r_[pairs[np.outer(ion, ion)].ravel(), triples[np.outer(ion, dry_pairs)].ravel()]
        self._kept = np.setdiff1d(np.arange(self._plain.size), dry)
        self.size = len(self._kept) + len(self._of_water)

    @property
    def roughness(self) -> np.ndarray:
        return np.r_[self._plain.roughness[self._kept], np.full(len(self._of_water), self._plain.roughness.min())]

    def unpacked(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        every = np.zeros(self._plain.size)
        every[self._kept] = coefficients[: len(self._kept)]
        return self._plain.unpacked(every)

    def offsets(self, coefficients: np.ndarray, frames: list[Atoms], energies: np.ndarray) -> np.ndarray:
        return np.bincount(self._of_water, coefficients[len(self._kept) :], len(self.elements))

    def counted(self, atoms: Atoms) -> Atoms:
        return atoms[_weights_of(atoms)[0] > _WHOLE]

    def of(self, atoms: Atoms) -> Features:
        weights, through_weights = _weights_of(atoms)
        members = np.flatnonzero(weights > _WHOLE)
        counted, own = atoms[members], weights[members]
        energy, of_members, strain, crowding = self.weighted(counted, own)
        gradient = np.zeros((len(atoms), 3, self.size))
        gradient[members] = of_members
        for k in np.flatnonzero(own < 1 - _WHOLE):
            # The features are quadratic in a weight, so three values give their slope exactly.
            once, twice = (self.weighted(counted, own + step * (members == members[k])).energy for step in (1, 2))
            by_weight = (4 * once - twice - 3 * energy) / 2
            of_weight = through_weights(1.0 * (np.arange(len(atoms)) == members[k]))
            gradient += of_weight.positions[..., None] / Bohr * by_weight
            strain += of_weight.strain[..., None] * by_weight
        return Features(energy, gradient, strain, crowding)

    def weighted(self, atoms: Atoms, weights: np.ndarray) -> Features:
        *sums, crowding = self._plain.weighted(atoms, weights)
        energy, gradient, strain = (each[..., np.r_[self._kept, self._of_water]] for each in sums)
        energy[len(self._kept) :] = np.bincount(self.species(atoms), weights, len(self.elements))[self._of_water]
        gradient[..., len(self._kept) :] = strain[..., len(self._kept) :] = 0.0
        return Features(energy, gradient, strain, crowding)


def _weights_of(atoms: Atoms) -> tuple[np.ndarray, Callable[[np.ndarray], Gradient]]:
    elements, species = np.unique(atoms.get_chemical_symbols(), return_inverse=True)
    return _aqueous(tuple(elements.tolist())).weights(system_of(atoms, species))


_aqueous = cache(Aqueous)
