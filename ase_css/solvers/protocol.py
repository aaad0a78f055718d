"""What a density solver takes and gives. Hartree and bohr; ρ includes both spins."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..geometry.sites import Sites
from ..runtime.ranks import Ranks
from ..sparse.matrix import Rows, TiledMatrix, product_sums

Overlap = Callable[[], TiledMatrix]
"""Builds S. That is cheap, so a solver short of memory need not keep it."""


@dataclass(frozen=True)
class Electrons:
    count: float
    temperature: float  # k_B·T


class Levels(NamedTuple):
    """The spectrum: the electrons that fit at each energy, and the edges of the filled part."""

    energies: np.ndarray
    capacities: np.ndarray
    fermi: float
    homo: float
    lumo: float


@dataclass(frozen=True, eq=False)
class Density:
    """The ground state of one Hamiltonian. The matrices are on the pattern of S."""

    populations: np.ndarray  # Mulliken, per site
    band_energy: float  # Tr ρH
    entropy: float  # in units of k_B
    levels: Levels
    matrix: TiledMatrix
    energy_matrix: TiledMatrix | None  # ρ_E, for forces
    colors: int = 0
    krylov_steps: int = 0
    errors: dict[str, float] = field(default_factory=dict)  # Estimates in the max-norm, by source.
    approximation: Hashable = None  # Tells drafts of different kinds apart; None for a full density.


class Solver(Protocol):
    """(H, S, electrons) → charges, ρ and ρ_E."""

    name: str
    dtype: type
    drafts: bool
    """Whether a draft is cheaper than a full solve."""

    def rows(self, size: int) -> tuple[Rows, Ranks]:
        """Return how the rows of the matrices are to be divided, and the ranks that take part."""

    def prepare(self, sites: Sites, overlap: Overlap) -> None:
        """Do what depends on the geometry alone. `sites` stays the same object while the atoms have moved little."""

    def solve(self, hamiltonian: TiledMatrix, electrons: Electrons, draft: bool, forces: bool) -> Density:
        """Return the density, with ρ_E if `forces`. Only then is the level held; a `draft` may be far off."""

    def refine(self, excess: float) -> bool:
        """Become more accurate, as the forces' estimated error was `excess` times too large; False if it cannot."""

    def release(self) -> None:
        """Free what belongs to the current geometry."""

    def learned(self) -> dict[str, Any]:
        """Return, as JSON-safe values, what later results depend on."""

    def restore(self, learned: dict[str, Any]) -> None:
        """Take up what `learned` returned."""


def mulliken(density: TiledMatrix, overlap: TiledMatrix, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Return the populations Σ_{m on site} ½ (ρS + Sρ)_mm, and half the difference of those two terms.

    The difference vanishes for a symmetric ρ, so it is a sample of the populations' error.
    """
    by_row, by_column = (np.add.reduceat(sums, sites.first[:-1]) for sums in product_sums(density, overlap))
    return (by_row + by_column) / 2, (by_row - by_column) / 2


def band_energy(
    density: TiledMatrix, energy_density: TiledMatrix | None, hamiltonian: TiledMatrix, overlap: TiledMatrix
) -> float:
    """Return Tr ρH. With ρ_E at hand, the error of an inexact X = S^-1/2 is removed to first order.

    Where X S X is not quite 1, Tr ρH errs once and Tr ρ_E S twice by the same amount.
    """
    energy = float(product_sums(density, hamiltonian)[0].sum())
    return energy if energy_density is None else 2 * energy - float(product_sums(energy_density, overlap)[0].sum())
