"""Fermi-Dirac filling of weighted levels."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit

from .protocol import Electrons, Levels

_COLDEST = 1e-8  # Hartree. At 0 K, levels closer than this share their electrons.


@dataclass(frozen=True)
class Filling:
    """f(ε) = 1 / (1 + exp((ε − fermi) / temperature))."""

    fermi: float
    temperature: float

    def __call__(self, energies: np.ndarray) -> np.ndarray:
        return expit((self.fermi - energies) / max(self.temperature, _COLDEST))

    def slope(self, energies: np.ndarray) -> np.ndarray:
        occupied = self(energies)
        return -occupied * (1 - occupied) / max(self.temperature, _COLDEST)

    def entropy(self, energies: np.ndarray, capacities: np.ndarray) -> float:
        occupied = self(energies)
        return float(capacities @ (entr(occupied) + entr(1 - occupied))) if self.temperature else 0.0


def fill(energies: np.ndarray, capacities: np.ndarray, electrons: Electrons, slack: float = 1e-11) -> Filling:
    """Return the filling that holds the electrons.

    In a gap, the count hardly depends on the Fermi level. It is put midway between the two energies at which the
    count is `slack` too low and too high.
    """
    width = max(electrons.temperature, _COLDEST)
    low, high = energies.min() - 60 * width - 0.1, energies.max() + 60 * width + 0.1

    def surplus(fermi: float, wanted: float) -> float:
        return float(capacities @ Filling(fermi, width)(energies)) - wanted

    def level(wanted: float) -> float:
        if surplus(low, wanted) >= 0 or surplus(high, wanted) <= 0:
            return low if surplus(low, wanted) >= 0 else high
        return brentq(surplus, low, high, (wanted,), xtol=1e-17, maxiter=300)

    return Filling((level(electrons.count - slack) + level(electrons.count + slack)) / 2, electrons.temperature)


def fill_levels(energies: np.ndarray, electrons: Electrons) -> tuple[np.ndarray, Filling, Levels]:
    """Fill ascending eigenvalues, two electrons to each; return the occupations from 0 to 2 as well."""
    capacities, highest = np.full(len(energies), 2.0), int(np.ceil(electrons.count / 2 - 1e-9)) - 1
    lowest = int(electrons.count / 2 + 1e-9)
    homo = energies[highest] if highest >= 0 else np.nan
    lumo = energies[lowest] if lowest < len(energies) else np.nan
    if lumo - homo > 80 * max(electrons.temperature, _COLDEST):
        filling = Filling((homo + lumo) / 2, electrons.temperature)
    else:
        filling = fill(energies, capacities, electrons)
    occupations = 2 * filling(energies)
    # Rounding of the Fermi level leaves a trace of the count unplaced; the partly filled levels take it.
    partial = occupations * (2 - occupations)
    if partial.sum() > 1e-3:
        occupations += (electrons.count - occupations.sum()) * partial / partial.sum()
    return occupations, filling, Levels(energies, capacities, filling.fermi, float(homo), float(lumo))
