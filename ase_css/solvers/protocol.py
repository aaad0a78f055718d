"""What a density solver takes and gives. Hartree and bohr; ρ includes both spins."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..geometry.images import Images
from ..geometry.pairs import Gradient
from ..geometry.sites import Sites
from ..runtime.ranks import Ranks
from ..sparse.matrix import Pattern, Rows, TiledMatrix
from .entries import Entries

SMOOTHING_HEAT = 0.008
"""Hartree; k_B T at 2,500 K. With this much heat a few hundred Krylov steps do, even where there is no gap."""


class DraftDeclined(Exception):
    """A rough density would not be cheap, since the gap is too narrow for these electrons' temperature."""


class Matrices(Protocol):
    """Builds the matrices of one geometry. That is cheap, so a solver short of memory need not keep them."""

    rows: Rows
    dtype: type

    def part(self, members: np.ndarray, solver: "Solver | None") -> "Matrices":
        """Return the matrices between these sites alone, for another solver, or in float64 for dense work."""

    def by_image(self) -> "tuple[Matrices, Images]":
        """Return the matrices from the cell's own orbitals to those of each image, where no two images are added up."""

    def neutral_electrons(self) -> np.ndarray:
        """Return the electrons (n,) of each site when it is neutral."""

    def reaches(self) -> np.ndarray:
        """Return the distance (n,) up to which each site's orbitals would overlap those of its like."""

    def pattern(self, chosen: np.ndarray | None = None) -> Pattern:
        """Return the pattern of S, or its part in the `chosen` columns."""

    def overlap(self, pattern: Pattern | None = None) -> TiledMatrix:
        """Return S, whole or on a pattern from `pattern`."""

    def hamiltonian(self, potential: np.ndarray, pattern: Pattern | None = None) -> TiledMatrix:
        """Return H for the `potential` (n, …) on the sites, whole or on a pattern from `pattern`."""

    def lowered(self, potential: np.ndarray, energy: float) -> np.ndarray:
        """Return the potential whose H is less by `energy`·S."""

    def multipoles(self, density: TiledMatrix) -> np.ndarray:
        """Return these tiles' part of whatever else the model reads off ρ, (n, …)."""

    def gradient(
        self, density: TiledMatrix, energy_density: TiledMatrix, potential: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return these tiles' part of the band gradient: (2, n, 3 or more) by rows and columns; by strain."""


@dataclass(frozen=True)
class Electrons:
    count: float
    temperature: float  # k_B·T
    unpaired: float = field(default=0.0, kw_only=True)  # Those of spin up less those of spin down.

    @property
    def signature(self) -> list[float]:
        """Numbers that differ between any two that need different functions of H."""
        return [self.count, self.temperature]

    def among_all(self, samples: np.ndarray) -> np.ndarray:
        """Return samples of an error (n, …) as those of the whole system, over which the levels' limits hold."""
        return samples

    def restore_count(self, density: "Density", centre: float) -> tuple["Density", float]:
        """Return the density scaled to hold these electrons, and how many too many it had.

        Its energy is counted from the `centre`, and that of the result from zero.
        """
        found = float(density.populations.sum())
        scale = self.count / found if found > 0 else 0.0
        energy = density.band_energy * (1 if density.forces else scale)  # With ρ_E, it has lost this error already.
        energy += centre * self.count
        return replace(density, populations=density.populations * scale, band_energy=energy), found - self.count


class Levels(NamedTuple):
    """The spectrum: the electrons that fit at each energy, and the edges of the filled part."""

    energies: np.ndarray
    capacities: np.ndarray
    fermi: float
    homo: float
    lumo: float

    def including(self, energies: np.ndarray, capacities: np.ndarray) -> "Levels":
        energies, capacities = np.r_[self.energies, energies], np.r_[self.capacities, capacities]
        order = np.argsort(energies)
        return self._replace(energies=energies[order], capacities=capacities[order])


def effective_gap(levels: Levels, electrons: Electrons) -> float:
    """Return the energy by which an error of H is divided in ρ. With no level on one side, it is large."""
    narrowest = 1e-4  # Hartree; closer levels are as good as degenerate
    gap = levels.lumo - levels.homo
    return float(max(1.0 if np.isnan(gap) else gap, 2 * np.pi * electrons.temperature, narrowest))


class Demand(NamedTuple):
    """What is wanted of one density. Only with `forces` is the accuracy level held."""

    forces: bool = False
    tolerated: float = 0.0  # e; an error of the charges that would do no harm, if that is more than the level's
    least_overlap: float | None = None  # Keep the entries of ρ where |S| is above this.
    checked: bool = True  # If not, its errors are not even estimated.


class States(NamedTuple):
    """The eigenstates c nearest to the Fermi level, and the electrons that they hold."""

    energies: np.ndarray
    vectors: np.ndarray  # (size, states), c
    duals: np.ndarray  # S c
    electrons: float


class BandForces(NamedTuple):
    """The derivatives of Tr ρH − Tr ρ_E S at fixed ρ, ρ_E and potential."""

    gradient: Gradient
    samples: np.ndarray  # (n, 3), of the error of those by position


@dataclass(frozen=True, eq=False)
class Density:
    """The ground state of one Hamiltonian."""

    populations: np.ndarray  # Mulliken, per orbital
    multipoles: np.ndarray  # The sum of what `Matrices.multipoles` gave.
    band_energy: float  # Tr ρH
    entropy: float  # in units of k_B
    levels: Levels
    forces: BandForces | None
    colors: int = 0
    krylov_steps: int = 0
    errors: dict[str, float] = field(default_factory=dict)  # Estimates in the max-norm, by source.
    spins: np.ndarray | None = None  # The populations of spin up less those of spin down, if they may differ.
    temperature: float = 0.0  # k_B T
    # These two are for one spin after the other if those may differ, each as if its states held two electrons.
    entries: tuple[Entries, ...] = ()
    spin_levels: tuple[Levels, ...] = ()  # Of up and down, each with room for two electrons.
    # Only a solver that has eigenstates gives them, on request and until it is released.
    frontier: tuple[Callable[[], States], ...] = ()


class Solver(Protocol):
    """(H, S, electrons) → charges, band energy and its gradient."""

    name: str
    dtype: type
    lean: bool
    """Whether matrices are to be rebuilt rather than kept."""
    lessons: list[Any]
    """A dataclass for each spin, with what later results depend on. A new solver that is given a copy goes on alike."""

    def rows(self, size: int) -> tuple[Rows, Ranks]:
        """Return how the rows of the matrices are to be divided, and the ranks that take part."""

    def prepare(self, sites: Sites, matrices: Matrices, stepping: bool = False) -> None:
        """Do what depends on the geometry alone. `sites` stays the same object while the atoms have moved little.

        With `stepping`, the geometry is one time step after the last, and its levels need not be reported exactly.
        """

    def solve(self, potential: np.ndarray, electrons: Electrons, demand: Demand) -> Density:
        """Return the density in this potential."""

    def release(self) -> None:
        """Free what belongs to the current geometry."""
