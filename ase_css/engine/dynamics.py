"""The moments in a time step: one density if they follow the atoms closely, and two if not.

Auxiliary moments n move by extended-Lagrangian dynamics, pulled towards the self-consistent ones q*. While the **lag**
q* − n is small, one density at n gives the forces. Otherwise that density has no forces; the response
corrects n, and a second density gives them.
"""

import numpy as np

from ..solvers.protocol import Demand
from .history import LARGEST_COUPLING, History
from .problem import Iterate, Problem
from .scc.loop import Solution
from .scc.mixer import AndersonMixer
from .scc.response import LEAST_OVERLAP, Response

_LAG_RMS, _LAG_MAX = 2.5e-3, 1.5e-2  # e; beyond either, one density per step heats by 100 µeV/atom/ps
_LAG_ATOMS = 600  # The second limit is for the largest lag among so many.
_RECOVERED, _CALM_STEPS = 0.7, 10  # To go back takes so many steps within this share; each change heats a little.
_LOST = 0.03  # e; with this residual, a step's forces are not to be used
_SAFE_COUPLING, _RECOVERY = 1.3, 1.02  # times the measured one, and the last; a mode grows from 2.2 times its own
_DRAFT = 0.01  # e; the error that the first of two densities may have


def step(problem: Problem, history: History, order: np.ndarray) -> Solution:
    """Take one time step from a full history, whose atoms are put in this `order`. It is not converged if lost."""
    auxiliary, width = history.propagate()[order], problem.model.orbitals.charge_width
    if history.correcting:
        first = problem.iterate(auxiliary, Demand(False, _DRAFT, LEAST_OVERLAP))
    else:
        first = problem.iterate(auxiliary, Demand(forces=True))
        if _excess((first.found - auxiliary)[:, :width]) <= 1:
            best = first.given + history.coupling * (first.found - first.given)
            return Solution(first, [first.energy], best, first.residual < _LOST)
    mixer, response = AndersonMixer(), Response(problem, first) if first.density.entries else None
    residual = first.found - first.given
    grown = None if response else history.growing_mode(residual[np.argsort(order)])
    # With no response yet, a plain step shows how strongly the charges are screened.
    change = (
        mixer.propose(first, 0.0, response) - first.given if response else (grown or history.coupling / 2) * residual
    )
    if history.coupling < LARGEST_COUPLING:  # It has been measured. A fullerene screens twice what its bonds tell.
        change /= max(np.vdot(change, residual) / (history.coupling * np.vdot(residual, residual) + 1e-300), 1.0)
    corrected = first.given + change
    second = problem.iterate(corrected, Demand(True, 0.0, None if response else LEAST_OVERLAP))
    best = mixer.propose(second, 0.0, Response(problem, second, response))
    if grown:  # The coupling was at fault, and not the time step, so one density may well do from here on.
        history.remove_mode(grown)
    history.coupling = min(_SAFE_COUPLING * _secant(first, second), _RECOVERY * history.coupling, LARGEST_COUPLING)
    calm = response and _excess((best - auxiliary)[:, :width] / history.coupling) < _RECOVERED
    history.correcting = history.correcting - 1 if calm else 0 if grown else _CALM_STEPS
    return Solution(second, [first.energy, second.energy], best, second.residual < _LOST)


def _excess(residual: np.ndarray) -> float:
    """Return the residual of the charges that one density has, or would have had, over what is allowed.

    In a liquid the lags have an exponential tail, so the largest of N grows as rms·ln N, with no atom the worse for it.
    """
    rms = np.linalg.norm(residual) / np.sqrt(len(residual))
    by_chance = rms * np.log(max(len(residual) / _LAG_ATOMS, 1.0))
    return float(max(rms / _LAG_RMS, (np.abs(residual).max() - by_chance) / _LAG_MAX))


def _secant(first: Iterate, second: Iterate) -> float:
    """Return the number c for which a step of c times the residual would best have removed it."""
    moved = second.given - first.given
    removed = first.found - second.found + moved
    return abs(float(np.vdot(moved, removed))) / (float(np.vdot(removed, removed)) + 1e-300) or 1.0
