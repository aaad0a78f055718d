"""The part of the response that comes from the states at the Fermi level.

Where the solver has those states, their small Hamiltonian is diagonalised and filled anew, so the model knows when
two levels cross. Elsewhere, each orbital has an equal share of the states at the Fermi level.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from ase.units import Hartree, kB

from ...solvers.fermi import Filling, fill_levels
from ...solvers.protocol import Electrons, States
from ..problem import Iterate, Problem

LEAST_HEAT = 300 * kB / Hartree
"""k_B T at 300 K. The model is never colder, so that it is smooth."""

_WIDE_GAP = 0.075  # Hartree; levels do not cross a wider gap,
_WHOLE_ELECTRON = 0.9  # e; unless an atom's charge is off by more than this, as when it becomes a distant ion.
_LINEAR = 0.1  # While the levels move by less than this share of the gap, the response is linear.
_SOFT = 1e-3  # electrons per Hartree and orbital; a lower density of states at the Fermi level screens nothing.


class Filled(NamedTuple):
    moments: np.ndarray  # Their change.
    slope: Callable[[np.ndarray], np.ndarray]  # Their linear answer to a further change of the potential.
    stiff: bool = True  # Some levels are partly filled.


class Frontier(Protocol):
    def filled(self, change: np.ndarray) -> Filled:
        """Return what a change of the potential does."""

    def bends(self, change: np.ndarray) -> bool:
        """Whether that is far from linear."""


def levels_may_cross(problem: Problem, at: Iterate, narrowest_gap: float) -> bool:
    """If they may not, the eigenstates would cost a small molecule half as much again, and spare few iterations."""
    moved = (at.q_out - at.q_in)[:, : problem.model.orbitals.charge_width].sum(axis=1)
    return bool(narrowest_gap < _WIDE_GAP or np.abs(moved).max() > _WHOLE_ELECTRON)


def frontiers_of(problem: Problem, at: Iterate, with_eigenstates: bool) -> list[Frontier]:
    density = at.density
    temperature = max(density.temperature, LEAST_HEAT)
    signs = (1, -1) if density.spin_levels else (0,)
    if density.frontier:
        of_spins = [(found(), sign) for found, sign in zip(density.frontier, signs, strict=True) if with_eigenstates]
        return [
            _FewStates(problem, states, sign, temperature)
            for states, sign in of_spins
            if 0 < states.electrons < 2 * len(states.energies) and len(states.energies) > 1
        ]
    frontiers: list[Frontier] = []
    for levels, sign in zip(density.spin_levels or (density.levels,), signs, strict=True):
        states = -levels.capacities @ Filling(levels.fermi, temperature).slope(levels.energies) / len(signs)
        if states > _SOFT * len(problem.channels):
            frontiers.append(_EvenStates(problem, states / len(problem.channels), sign))
    return frontiers


class _FewStates:
    """H = diag(ε) + Σ t δV, where t_ij are the moments of the product of states i and j."""

    def __init__(self, problem: Problem, states: States, spin: int, temperature: float) -> None:
        self._energies, self._electrons = states.energies, Electrons(states.electrons, temperature)
        sites, width = problem.system.sites, problem.model.orbitals.charge_width
        products = states.vectors[:, :, None] * states.duals[:, None, :]
        products = ((products + products.swapaxes(1, 2)) / 2).reshape(sites.size, -1)
        starts = np.flatnonzero(np.diff(problem.channels, prepend=-1))
        atoms, channels = np.divmod(problem.channels[starts], width)
        self._places, self._moments = atoms * problem.model.width + channels, np.add.reduceat(products, starts)
        if spin:
            self._places = np.r_[self._places, problem.model.width * np.arange(1, len(sites.positions) + 1) - 1]
            self._moments = np.vstack([self._moments, spin * np.add.reduceat(products, sites.first[:-1])])
        self._share = 0.5 if spin else 1.0
        occupations, _, levels = fill_levels(self._energies, self._electrons)
        self._start, self._gap = np.diag(occupations), levels.lumo - levels.homo

    def _hamiltonian(self, change: np.ndarray) -> np.ndarray:
        return (change.ravel()[self._places] @ self._moments).reshape(self._start.shape)

    def _moments_of(self, density: np.ndarray, like: np.ndarray) -> np.ndarray:
        moments = np.zeros_like(like)
        moments.ravel()[self._places] = self._share * (self._moments @ density.ravel())
        return moments

    def filled(self, change: np.ndarray) -> Filled:
        energies, vectors = np.linalg.eigh(np.diag(self._energies) + self._hamiltonian(change))
        occupations, filling, _ = fill_levels(energies, self._electrons)
        slopes, spacings = 2 * filling.slope(energies), np.subtract.outer(energies, energies)
        apart = np.abs(spacings) > 1e-3 * filling.temperature
        quotients = np.where(apart, np.subtract.outer(occupations, occupations) / np.where(apart, spacings, 1), slopes)

        def slope(further: np.ndarray) -> np.ndarray:
            density = quotients * (vectors.T @ self._hamiltonian(further) @ vectors)
            density -= np.diag(slopes * np.trace(density) / (slopes.sum() - 1e-300))  # The Fermi level moves along.
            return self._moments_of(vectors @ density @ vectors.T, further)

        moments = self._moments_of((vectors * occupations) @ vectors.T - self._start, change)
        return Filled(moments, slope, slopes.sum() < -_SOFT)

    def bends(self, change: np.ndarray) -> bool:
        return bool(np.abs(self._hamiltonian(change)).max() > _LINEAR * self._gap)


class _EvenStates:
    def __init__(self, problem: Problem, per_orbital: float, spin: int) -> None:
        shape = len(problem.system.species), problem.model.orbitals.charge_width
        self._softness = per_orbital * np.bincount(problem.channels, minlength=shape[0] * shape[1]).reshape(shape)
        self._spin = spin

    def _slope(self, change: np.ndarray) -> np.ndarray:
        moments, width = np.zeros_like(change), self._softness.shape[1]
        felt = change[:, :width] + self._spin * change[:, -1:]
        moments[:, :width] = self._softness * (np.average(felt, weights=self._softness) - felt)
        moments[:, -1] += self._spin * moments[:, :width].sum(axis=1)
        return moments

    def filled(self, change: np.ndarray) -> Filled:
        return Filled(self._slope(change), self._slope)

    def bends(self, change: np.ndarray) -> bool:
        return False
