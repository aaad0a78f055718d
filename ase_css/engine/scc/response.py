"""How the moments answer a change of the potential: a cheap model, made from one density.

It has two parts. Charge flows along bonds: δq = −χ δV, where χ is the graph Laplacian with weights W_ab/√(Δ_A Δ_B),
W is a bond order and Δ an atom's local gap. And the states at the Fermi level fill and empty (frontier.py).
γ stands for the terms that screen: it turns a change of the moments into one of the potential.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...runtime.jit import kernel
from ...solvers.entries import Entries
from ..problem import Iterate, Problem
from .frontier import Filled, frontiers_of, levels_may_cross

LEAST_OVERLAP = 0.03
"""Orbitals that overlap less carry no charge between them worth modelling."""

_LEAST_GAP = 0.15  # Hartree; the least local gap. States nearer to the Fermi level are left to frontier.py.
_ACCURACY = 0.05  # The relative error to which the model is solved. The model itself is no better than this.
_FAR_OFF = 3  # χ is rescaled only if it is wrong by more than this factor, since the mixer makes up for less.
_NUDGE = 1e-6  # e; the step of a finite difference.
_MOST_STEPS = 30  # The limit of each loop in this file. A metal takes ten steps.


class _Bonds(NamedTuple):
    """χ's weights between channels, which are given by their places in the flattened moments. Pairs may repeat."""

    weights: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Response:
    def __init__(self, problem: Problem, at: Iterate, earlier: "Response | None" = None) -> None:
        """The bonds come from the density's entries, or from an `earlier` response if it has kept none."""
        self._problem, self._at = problem, replace(at, density=replace(at.density, entries=()))  # They are large.
        if at.density.entries or earlier is None:
            self._bonds: _Bonds = _bond_weights(problem, at.density.entries)
        else:
            self._bonds = earlier._bonds
        self._scale: float = earlier._scale if earlier else 1.0
        # A gap that has closed once in a loop can do so again, however wide it is now.
        gap = at.density.levels.lumo - at.density.levels.homo
        self._narrowest_gap: float = min(gap, earlier._narrowest_gap) if earlier else gap
        self.has_eigenstates = bool(at.density.frontier) and levels_may_cross(problem, at, self._narrowest_gap)
        self._frontiers = frontiers_of(problem, at, self.has_eigenstates)

    def _flow(self, change: np.ndarray) -> np.ndarray:
        """Return −χ·`change`."""
        _add_flows(*self._bonds, change.ravel(), flow := np.zeros(change.size))
        return self._scale * flow.reshape(change.shape)

    def _filled(self, change: np.ndarray) -> list[Filled]:
        return [frontier.filled(change) for frontier in self._frontiers]

    def moments(self, potential: np.ndarray) -> np.ndarray:
        """Return the moments that the model expects in this potential."""
        change = potential - self._at.potential
        return self._at.q_out + self._flow(change) + sum(each.moments for each in self._filled(change))

    def calibrate(self, potential: np.ndarray, q_out: np.ndarray) -> None:
        """Scale χ if the moments `q_out` from another potential show it to be far too weak, or no longer so.

        Along a conjugated chain charge flows further than bonds tell. Eigenstates, where there are any, tell that.
        """
        change = potential - self._at.potential
        change[:, self._problem.model.orbitals.charge_width :] = 0  # χ is not to blame for what the multipoles do.
        modelled = np.vdot(change, self.moments(potential) - self._at.q_out)
        if not self.has_eigenstates and modelled < 0:
            ratio = max(float(np.vdot(change, q_out - self._at.q_out) / modelled), 0.0)
            self._scale = max(self._scale * (ratio if ratio > _FAR_OFF else min(_FAR_OFF * ratio + 1 / 2, 1)), 1.0)

    def mean_moments(self, weighted: Iterable[tuple[float, np.ndarray]], potential: np.ndarray) -> np.ndarray:
        """Return the weighted mean of `moments` over several potentials, whose own mean is `potential`."""
        mean = self._at.q_out + self._flow(potential - self._at.potential)
        for weight, each in weighted if self._frontiers else ():
            if (change := each - self._at.potential).any():
                mean += weight * sum(filled.moments for filled in self._filled(change))
        return mean

    def consistent(self, q_in: np.ndarray, potential: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the moments x = model(V(x)) + `offset`, where V(x) = `potential` + γ (x − `q_in`).

        One Newton step does it, unless the frontier's fillings change much. That step is K = (1 + χγ)⁻¹ times the
        residual. Where whole electrons move, the third order may outweigh γ, and the true V(x) is used instead.
        """
        moments, solved = self._newton(q_in, potential, offset, False)
        return moments if solved else self._newton(q_in, self._problem.potential(q_in)[1], offset, True)[0]

    def refined(self, moments: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return what `consistent` gave, corrected for the terms that γ leaves out."""
        return self.consistent(moments, self._problem.potential(moments)[1], offset)

    def _newton(
        self, q_in: np.ndarray, potential: np.ndarray, offset: np.ndarray | float, exact: bool
    ) -> tuple[np.ndarray, bool]:
        """Return the moments, and whether they solve the model. With `exact`, the true potential replaces γ."""
        residual = self.moments(potential) + offset - q_in
        wanted = _ACCURACY * np.linalg.norm(residual)
        for _ in range(_MOST_STEPS):
            step, shift = self._step(residual, potential, q_in if exact else None)
            change = potential - self._at.potential
            if not any(frontier.bends(each) for frontier in self._frontiers for each in (change + shift, change)):
                return q_in + step, True
            # Along the step, residual·shift is the slope of a concave energy, as long as γ is positive.
            if not (exact or np.vdot(residual, shift) > 0):
                break
            # The step may overshoot where levels cross, so its length is found by bisection.
            measure, low, high, length = residual if exact else shift, 0.0, 1.0, 1.0
            start = np.vdot(residual, measure)
            for _ in range(_MOST_STEPS):
                moved = q_in + length * step
                felt = self._problem.potential(moved)[1] if exact else potential + length * shift
                residual = self.moments(felt) + offset - moved
                slope = np.vdot(residual, measure)
                if abs(slope) <= _ACCURACY * start or (slope > 0 and length == 1):
                    break
                low, high = (length, high) if slope > 0 else (low, length)
                length = (low + high) / 2
            q_in, potential = moved, felt
            if np.linalg.norm(residual) <= (wanted := min(wanted, np.linalg.norm(step))):
                return q_in, True
        return q_in, False

    def _step(
        self, residual: np.ndarray, potential: np.ndarray, exact_at: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's step, and what it adds to the potential: by γ, or by the slope of the true one."""
        filled = self._filled(potential - self._at.potential)

        def screened(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if exact_at is None:
                shift = self._problem.screening(step)
            else:
                nudge = _NUDGE / np.abs(step).max()
                shift = (self._problem.potential(exact_at + nudge * step)[1] - potential) / nudge
            return step - self._flow(shift) - sum(each.slope(shift) for each in filled), shift

        return _least_residual(screened, residual, _ACCURACY**2 if any(each.stiff for each in filled) else _ACCURACY)


def _least_residual(
    operator: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], target: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Solve A x = `target` by generalised conjugate residuals. `operator` gives A x and γ x; return x and γ x.

    SciPy's solvers spend one more product, which here is a Coulomb sum, and would not give γ x.
    """
    found, residual = np.zeros((3, *target.shape)), target  # x, A x and γ x
    directions: list[np.ndarray] = []
    wanted = accuracy**2 * np.vdot(target, target)
    while len(directions) < _MOST_STEPS and np.vdot(residual, residual) > wanted:
        direction = np.array([residual, *operator(residual)])
        for earlier in directions:
            direction -= np.vdot(direction[1], earlier[1]) * earlier
        direction /= math.sqrt(np.vdot(direction[1], direction[1])) + 1e-300
        directions.append(direction)
        found += np.vdot(residual, direction[1]) * direction
        residual = target - found[1]
    return found[0], found[2]


def _bond_weights(problem: Problem, spins: tuple[Entries, ...]) -> _Bonds:
    """ρ and H are made orthogonal to first order in S."""
    site_of_row, atoms, weights = problem.system.sites.site_of_row, len(problem.system.species), []
    places = problem.model.width * site_of_row.astype(np.int64) + problem.channels % problem.model.orbitals.charge_width
    for entries in spins:
        between = site_of_row[entries.rows] != site_of_row[entries.columns]
        rows, columns, density, overlap, hamiltonian = (array[between] for array in entries)
        fillings, levels = entries.diagonal(entries.density), entries.diagonal(entries.hamiltonian)
        order = density + overlap * (fillings[rows] + fillings[columns]) / 2
        hopping = hamiltonian - overlap * (levels[rows] + levels[columns]) / 2
        first, second = site_of_row[rows], site_of_row[columns]
        orders, energies = (
            np.bincount(first, each, atoms) + np.bincount(second, each, atoms) for each in (order**2, -order * hopping)
        )
        gaps = np.maximum(2 * energies / (orders + 1e-300), _LEAST_GAP)
        weights.append((order**2 / np.sqrt(gaps[first] * gaps[second]) / len(spins), places[rows], places[columns]))
    return _Bonds(*map(np.concatenate, zip(*weights, strict=True)))


@kernel()
def _add_flows(
    weights: np.ndarray, first: np.ndarray, second: np.ndarray, potential: np.ndarray, flow: np.ndarray
) -> None:
    for n in range(len(weights)):
        moved = weights[n] * (potential[second[n]] - potential[first[n]])
        flow[first[n]] += moved
        flow[second[n]] -= moved
