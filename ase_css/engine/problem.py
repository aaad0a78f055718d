"""The map at one geometry from the input moments q_in, through their potential and a density, to the output q_out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..coulomb.long_waves import long_waves
from ..geometry.layout import Layout
from ..geometry.sites import Sites
from ..models.protocol import Model, System
from ..runtime.timing import Timer
from ..solvers.protocol import Demand, Density, Electrons, Solver
from .matrices import BandMatrices

_PER_RMS = 6  # The rms residual counts this many times. With strong screening, nearly all of it is error in the result.
_PER_FIELD = 15.0  # bohr²; a false field changes the forces about as much as a residual of this times the field.


@dataclass(frozen=True, eq=False)
class Iterate:
    """One pass from the moments `q_in` through their `potential` and the solver to the moments `q_out`."""

    q_in: np.ndarray
    potential: np.ndarray
    density: Density
    q_out: np.ndarray
    energy: float  # The Harris functional, whose error is of second order in the residual.
    residual: float  # e; how far the two sets of moments are apart


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    system: System
    solver: Solver
    electrons: Electrons
    timer: Timer
    repeated: Layout | None = None  # If the sites are copies of a cell, which stand for its k-points.

    def prepare(self, sites: Sites, stepping: bool = False) -> None:
        """Hand the solver this geometry's matrices. It colours `sites`, which need only lie near the atoms."""
        self.solver.prepare(sites, BandMatrices(self.model, self.system, self.solver, self.timer), stepping)

    def potential(self, moments: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the terms' energy of the moments, and its potential."""
        energy, potential = 0.0, np.zeros_like(moments)
        with self.timer("electrostatics"):
            for term in self.model.terms:
                term_energy, term_potential = term.evaluate(self.system, moments)
                energy += term_energy
                potential += term_potential
        return energy, self._centred(self._alike_in_all_copies(potential))

    def screening(self, change: np.ndarray) -> np.ndarray:
        """Return what a change of the moments adds to the potential of the terms that screen."""
        with self.timer("electrostatics"):
            parts = [term.screening(self.system, change) for term in self.model.terms if term.screens]
        return self._centred(sum(parts, np.zeros_like(change)))

    def _centred(self, potential: np.ndarray) -> np.ndarray:
        """A constant changes no state, but thresholds would feel it."""
        potential[:, : self.model.orbitals.charge_width] -= potential[:, 0].sum() / len(potential)
        return potential

    def iterate(self, q_in: np.ndarray, demand: Demand) -> Iterate:
        q_in = self._alike_in_all_copies(q_in)
        energy, potential = self.potential(q_in)
        density = self.solver.solve(potential, self.electrons, demand)
        neutral = self.model.orbitals.neutral[self.system.species]
        energy += density.band_energy - np.vdot(potential, q_in) - np.vdot(potential[:, : neutral.shape[1]], neutral)
        q_out = np.bincount(self.channels, density.populations, neutral.size).reshape(neutral.shape) - neutral
        q_out = np.hstack([q_out, density.multipoles])
        if density.spins is not None:
            q_out = np.column_stack([q_out, np.add.reduceat(density.spins, self.system.sites.first[:-1])])
        q_out = self._alike_in_all_copies(q_out)
        if (driving := self.model.driving) is not None:
            q_in = np.hstack([q_in[:, :driving], q_out[:, driving:]])
        return Iterate(q_in, potential, density, q_out, float(energy), self.size_of(q_out - q_in))

    def _alike_in_all_copies(self, by_site: np.ndarray) -> np.ndarray:
        """The noise of a solver or a mesh would start waves from copy to copy, which k-points forbid."""
        return by_site if self.repeated is None else self.repeated.restore(by_site)[self.repeated.order]

    @cached_property
    def channels(self) -> np.ndarray:
        """Each orbital's place in a flattened array (n, channels)."""
        return self.model.orbitals.channel_of_row(self.system)

    def size_of(self, difference: np.ndarray) -> float:
        """Return the largest difference of two sets of moments, or a multiple of the rms if that is more.

        In a long box a difference too small to see on any atom can have a strong field, so that counts too.
        """
        charges = difference[:, : self.model.orbitals.charge_width].sum(axis=1)
        rms = math.sqrt(max(np.vdot(difference, difference), charges @ charges) / len(charges))
        field = long_waves(self.system.sites, charges).field
        # The first is not a number if any moment is none, and `max` then keeps it.
        return float(max(np.abs(difference).max(), np.abs(charges).max(), _PER_RMS * rms, _PER_FIELD * field))
