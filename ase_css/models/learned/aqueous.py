"""Which atoms belong to water and its ions, as smooth weights from 0 to 1.

An oxygen does if it holds a hydrogen, and is bonded to no other non-metal. A hydrogen does if it is on such an oxygen.
Na, and Cl that is bonded to no non-metal, do if such an oxygen is near.
"""

from collections.abc import Callable, Sequence

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from ...geometry.pairs import Gradient, PairTable
from ..protocol import System

_NON_METALS = ("B", "C", "N", "O", "F", "Si", "P", "S", "Cl", "As", "Se", "Br", "I")
_IONS = ("Na", "Cl")
_BOND = 1.15, 1.45  # times the covalent radii; a bond counts in full up to the first, and not at all from the second
_HELD = 1.25, 1.75  # Å; the same for a proton and an oxygen. Midway in a long hydrogen bond, two halves make one.
_NEAR = 4.0, 6.0  # Å; and for an ion and a water
_SURE = 0.2, 0.8  # A count below the first is none, and above the second one.


def _rise(x: np.ndarray, start: np.ndarray | float, stop: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return a smooth step from 0 to 1, and its slope."""
    t = np.clip((x - start) / (stop - start), 0, 1)
    return t**3 * (10 - 15 * t + 6 * t * t), 30 * (t * (1 - t)) ** 2 / (stop - start)


def _counter(pairs: np.ndarray, start: np.ndarray | float, stop: np.ndarray | float) -> PairTable:
    starts, stops = (np.broadcast_to(each, pairs.shape)[..., None] / Bohr for each in (start, stop))
    return PairTable(lambda r: pairs[..., None] * (1 - _rise(r, starts, stops)[0]), np.where(pairs, stops[..., 0], 1.0))


class Aqueous:
    def __init__(self, elements: Sequence[str]) -> None:
        self._oxygen, self._hydrogen, self._ion, covalent = (
            np.isin(elements, each) for each in ("O", "H", _IONS, _NON_METALS)
        )
        lengths = np.add.outer(*[covalent_radii[[atomic_numbers[name] for name in elements]]] * 2)
        self._bonds = _counter(np.outer(covalent, covalent), _BOND[0] * lengths, _BOND[1] * lengths)
        with_oxygen = np.outer(self._oxygen, self._hydrogen | self._ion)
        to_ion = np.logical_or.outer(self._ion, self._ion)
        self._protons = _counter(np.outer(self._oxygen, self._hydrogen), *_HELD)
        self._waters = _counter(
            with_oxygen | with_oxygen.T, *(np.where(to_ion, *each) for each in zip(_NEAR, _HELD, strict=True))
        )

    def weights(self, system: System) -> tuple[np.ndarray, Callable[[np.ndarray], Gradient]]:
        """Return the weights w (n,), and the function that takes ∂E/∂w to the gradient through them."""
        where, ranks, ones = (system.sites, system.species), system.ranks, np.ones(len(system.species))
        oxygen, other = self._oxygen[system.species], (self._hydrogen | self._ion)[system.species]
        bonded, per_bond = _rise(self._bonds.sums(*where, ones, ranks), *_SURE)
        holds, per_proton = _rise(self._protons.sums(*where, ones, ranks), *_SURE)
        of_oxygen = oxygen * (1 - bonded) * holds
        wet, per_water = _rise(self._waters.sums(*where, of_oxygen, ranks), *_SURE)

        def gradient(slopes: np.ndarray) -> Gradient:
            by_water = slopes * other * (1 - bonded) * per_water
            by_oxygen = oxygen * (slopes + self._waters.sums(*where, by_water, ranks))
            parts = (
                (self._waters, by_water, of_oxygen),
                (self._protons, by_oxygen * (1 - bonded) * per_proton, ones),
                (self._bonds, -(by_oxygen * holds + slopes * other * wet) * per_bond, ones),
            )
            total = Gradient.zero(len(ones))
            for table, left, right in (part for part in parts if part[1].any()):  # Mostly, no atom is in between.
                total = total.plus(table.gradient(*where, left, right, ranks))
            return total

        return of_oxygen + other * (1 - bonded) * wet, gradient
