"""What the engine needs of a Hamiltonian. Hartree and bohr.

E = Tr ρH⁰ + Σ terms. The terms see ρ only through its **moments** (n, width): on each atom, the excess electrons in
each of its **channels** (the whole atom, or each shell), then any multipoles, and then any magnetic moment. Their
derivative by the moments is the **potential** (n, width), and H is H⁰ plus the operators that the potential multiplies.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ..geometry.pairs import Gradient
from ..geometry.sites import Sites
from ..runtime.ranks import Ranks
from ..sparse.matrix import Pattern, TiledMatrix

if TYPE_CHECKING:
    from .xtb.basis import GaussianBasis

T = TypeVar("T")

_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class System:
    """One geometry in spatial order. `species` indexes the model's elements."""

    sites: Sites
    species: np.ndarray
    within: "tuple[System, np.ndarray] | None" = None  # The whole of which this is a part, and its sites there.
    reference: "System | None" = None  # A geometry nearby, for which the atoms were put in order. Many steps share it.
    order: np.ndarray | None = None  # The user's number of each site, for messages.
    axes: np.ndarray | None = None  # The cell vectors as the user has them. k-points refer to these.
    lean: bool = False  # Memory is short, so nothing may be kept that is larger than a few numbers per atom.
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def ranks(self) -> Ranks:
        return self.sites.ranks

    def part(self, members: np.ndarray) -> "System":
        return System(self.sites.part(members), self.species[members], within=(self, members), lean=self.lean)

    def named(self, sites: np.ndarray, elements: Sequence[str]) -> str:
        """Return the first few of these sites as the user knows them, for a message."""
        numbers = sites if self.order is None else self.order[sites]
        atoms = sorted(set(zip(numbers.tolist(), self.species[sites].tolist(), strict=True)))
        more = f" and {len(atoms) - _MOST_NAMED:,} more" if len(atoms) > _MOST_NAMED else ""
        return ", ".join(f"{number} ({elements[kind]})" for number, kind in atoms[:_MOST_NAMED]) + more

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return what depends on the geometry alone, so that the SCC iterations need not compute it again."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]


Weights = Callable[[System], tuple[np.ndarray, Callable[[np.ndarray], Gradient]]]
"""It gives a weight w (n,) of each atom, and the function that takes ∂E/∂w to the gradient through the weights."""


class Moments(NamedTuple):
    """The moments by how they turn with the atoms, each (n, components, how many there are)."""

    numbers: np.ndarray  # The channels, and any magnetic moment.
    dipoles: np.ndarray
    quadrupoles: np.ndarray


class Orbitals(NamedTuple):
    """Which orbitals sit on each species, and which moments they give."""

    counts: np.ndarray  # (species,)
    channels: np.ndarray  # (species, 9), the channel that counts each orbital's electrons
    neutral: np.ndarray  # (species, channels), the electrons of the free atom
    multipoles: int = 0  # The moments after the channels.

    @property
    def charge_width(self) -> int:
        return self.neutral.shape[1]

    @property
    def width(self) -> int:
        return self.charge_width + self.multipoles

    def channel_of_row(self, system: System) -> np.ndarray:
        """Return each orbital's place (size,) in a flattened array (n, channels)."""
        sites = system.sites
        if self.charge_width == 1:
            return sites.site_of_row

        def places() -> np.ndarray:
            own = np.arange(sites.size) - sites.first[sites.site_of_row]
            return self.charge_width * sites.site_of_row + self.channels[system.species[sites.site_of_row], own]

        return system.once(self.channels.tobytes(), places)


class Band(Protocol):
    """The matrices. Each method works on one rank's rows, and on the columns that its pattern has chosen."""

    tolerance: float
    """Smaller integrals are left out."""

    @property
    def squared_cutoffs(self) -> np.ndarray:
        """(species, species), where that happens."""

    def with_tolerance(self, tolerance: float) -> "Band":
        """Return the same band with other cutoffs."""

    def overlap(self, system: System, pattern: Pattern, dtype: type) -> TiledMatrix:
        """Return S."""

    def hamiltonian(self, system: System, pattern: Pattern, potential: np.ndarray, dtype: type) -> TiledMatrix:
        """Return H."""

    def gradient(
        self, system: System, density: TiledMatrix, energy_density: TiledMatrix, potential: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return these tiles' part of the derivatives of Tr ρH − Tr ρ_E S, at fixed ρ, ρ_E and potential.

        The first is by position, (2, n, 3): the terms from an atom's rows, and those from its columns. The second is
        by strain, (3, 3). If H depends on the positions through other numbers of each atom too, the derivatives by
        those follow as more columns.
        """

    def completed(self, system: System, gradient: Gradient) -> Gradient:
        """Return the sum of all tiles' `gradient`, with any further columns turned into derivatives by position."""

    def multipoles(self, system: System, density: TiledMatrix) -> np.ndarray:
        """Return these tiles' part of the moments after the channels, (n, multipoles)."""


class Mesh(Protocol):
    def mesh_bytes(self, cell: np.ndarray | None) -> float:
        """Return the memory that its sums need in this cell."""


class Term:
    """One contribution to the energy, E(moments, positions) + E(positions). A term overrides the part that it has."""

    screens = False
    """The response uses its `screening`.

    GFN2's multipoles are left out: they would be half of a step's electrostatics, and spare one iteration in a hundred.
    """
    external = False
    """It acts from outside, and so may exert a net force."""
    phase = "forces"
    """The name under which `report.timings` has the time of its derivatives."""
    meshes: Sequence[Mesh | None] = ()
    """All that it needs beyond a few numbers per atom."""

    def evaluate(self, system: System, moments: np.ndarray) -> tuple[float, np.ndarray]:
        """Return E(moments, positions), and its potential in the shape of the moments."""
        return 0.0, np.zeros_like(moments)

    def screening(self, system: System, change: np.ndarray) -> np.ndarray:
        """Return the change of the potential that a `change` of the moments brings. It must be linear."""
        return self.evaluate(system, change)[1]

    def gradient(self, system: System, moments: np.ndarray) -> Gradient:
        """Return the derivatives of that energy at fixed moments."""
        return Gradient.zero(len(moments))

    def of_positions(self, system: System) -> tuple[float, Gradient]:
        """Return E(positions) and its derivatives."""
        return 0.0, Gradient.zero(len(system.species))

    def spread(self, system: System) -> float | None:
        """If E(positions) is the mean of several fits, return their standard deviation."""
        return None

    def solvation(self, system: System, moments: np.ndarray) -> float | None:
        """If it is a solvent's, return its whole energy."""
        return None

    def yielding_to(self, aqueous: Weights) -> "Term":
        """Return what is left of this term beside an aqueous correction, which acts with these weights."""
        return self


@dataclass(frozen=True, eq=False)
class Model:
    """A Hamiltonian for a list of elements. Nothing here depends on the positions."""

    orbitals: Orbitals
    band: Band
    terms: tuple[Term, ...]
    fingerprint: str
    """A digest of every parameter that enters a result."""
    spin_polarised: bool = False
    """Each atom's magnetic moment is the last of its moments."""
    driving: int | None = None
    """How many of the moments the potential depends on, if not all. The later ones need not converge."""
    shapes: "GaussianBasis | None" = None
    """The orbitals as functions in space, if the model has those."""
    files: tuple[Path, ...] = ()
    """Those that its numbers were read from."""
    without_repulsion: tuple[tuple[str, str], ...] = ()
    """Pairs of elements that nothing holds apart."""
    lacks_pressure: bool = False
    """It has a correction whose data could not tell the pressure."""
    boils_water: bool = False
    """Its liquid water does not hold together at 1 bar."""
    selections: tuple[np.ndarray, ...] = ()
    """For each correction that has a selection, whether each of the user's atoms is in it."""

    @property
    def width(self) -> int:
        return self.orbitals.width + self.spin_polarised

    def by_rank(self, moments: np.ndarray) -> Moments:
        start, stop, count = self.orbitals.charge_width, self.orbitals.width, len(moments)
        numbers, multipoles = np.delete(moments, slice(start, stop), axis=1), moments[:, start:stop]
        return Moments(
            numbers[:, None], multipoles[:, :3].reshape(count, 3, -1), multipoles[:, 3:].reshape(count, 6, -1)
        )

    def in_columns(self, moments: Moments) -> np.ndarray:
        """The reverse of `by_rank`."""
        (numbers, *multipoles), start = (each.reshape(len(each), -1) for each in moments), self.orbitals.charge_width
        return np.hstack([numbers[:, :start], *multipoles, numbers[:, start:]])

    def plus(self, term: Term) -> "Model":
        return replace(self, terms=(*self.terms, term))

    def mesh_bytes(self, cell: np.ndarray | None) -> float:
        return sum(mesh.mesh_bytes(cell) for term in self.terms for mesh in term.meshes if mesh)
