"""The self-consistent-charge loop: from the moments q_in to a potential, a density and q_out, until the two agree."""

from typing import NamedTuple

import numpy as np
from ase.units import Hartree

from ...runtime.errors import SCFError
from ...runtime.timing import logger
from ...solvers.protocol import Demand
from ..problem import Iterate, Problem
from .mixer import AndersonMixer
from .response import LEAST_OVERLAP, Response

_FIRST_GAIN = 0.1  # The factor by which the first iteration is expected to shrink the residual.
_WORST_GAIN = 0.5  # Later ones are expected to do as well as the last did, and no worse than this.
# Forces that turn out not to be needed cost less than a density that is repeated for them. So they are computed once
_FORCES_FROM = 3  # the expected residual is below this many tolerances.
NEW_BONDS = 0.005  # e; with a larger expected residual, the response's bond orders are computed anew.
_PROGRESS = 0.8  # An iteration makes progress if it brings the residual below this share of the best so far.
_PATIENCE = 8  # After this many iterations without progress, the loop has stalled.


class Convergence(NamedTuple):
    """The loop ends when the residual, in electrons, is at most `tolerance`."""

    tolerance: float
    most_iterations: int
    rough: bool = False  # The result is only a start for another loop, so no density is checked or has forces.


class Solution(NamedTuple):
    final: Iterate  # It has forces, unless the loop has stalled.
    energies: list[float]  # Of each density.
    best: np.ndarray  # The nearest moments to self-consistency that are known.
    converged: bool


class _Progress:
    """Notes whether the residual still falls."""

    def __init__(self) -> None:
        self.gain, self._last, self._record, self._idle = _FIRST_GAIN, np.inf, np.inf, 0

    def stalls_at(self, residual: float) -> bool:
        if self._last < np.inf:
            self.gain = min(residual / self._last, _WORST_GAIN)
        self._record, self._idle = (
            (residual, 0) if residual < _PROGRESS * self._record else (self._record, self._idle + 1)
        )
        self._last = residual
        return self._idle >= _PATIENCE


def settle(
    problem: Problem, q_in: np.ndarray, expected: float, limits: Convergence, energies: list[float], tolerated: float
) -> Solution:
    """Iterate until the charges converge, the loop stalls, or `energies` has as many entries as are allowed.

    `expected` is the likely residual of the starting moments `q_in`. At first the solver may err by `tolerated`.
    """
    mixer, progress, response = AndersonMixer(), _Progress(), None
    while True:
        ending = len(energies) + 1 >= limits.most_iterations
        forces = not limits.rough and (ending or expected < _FORCES_FROM * limits.tolerance)
        bonds = LEAST_OVERLAP if response is None or expected > NEW_BONDS else None
        result = problem.iterate(q_in, Demand(forces, tolerated, bonds, checked=not limits.rough))
        converged = result.residual <= limits.tolerance
        if converged and not (forces or limits.rough):
            del result  # Its matrices are large.
            result = problem.iterate(q_in, Demand(True, 0.0, bonds))
            converged = result.residual <= limits.tolerance
        energies.append(result.energy)
        _log(len(energies), result)
        if ending or converged:
            return Solution(result, energies, result.q_out, converged)
        response = Response(problem, result, response)
        q_in = mixer.propose(result, _noise(problem, result), response)
        if progress.stalls_at(result.residual):
            return Solution(result, energies, q_in, False)
        expected = result.residual * progress.gain
        # The tolerated error never grows, or the solver's own error would keep the residual up.
        tolerated = 0.0 if forces else min(tolerated, expected)
        del result


def _log(iteration: int, result: Iterate) -> None:
    logger.info(
        "SCC %d: electronic energy %.6f eV, charge residual %.1e e", iteration, result.energy * Hartree, result.residual
    )
    if not np.isfinite(result.residual):
        raise SCFError("The SCC residual is not a number. Check the structure and the parameter files.")


def _noise(problem: Problem, result: Iterate) -> float:
    """Return the norm of the solver's error in the moments. Its own estimate is of the largest, a few times the rms."""
    largest = max(result.density.errors.get(source, 0.0) for source in ("contamination", "threshold"))
    return largest * np.sqrt(len(problem.system.species)) / 3


def failure(solution: Solution, limits: Convergence) -> str:
    levels = solution.final.density.levels
    gap = (
        f"The gap is {(levels.lumo - levels.homo) * Hartree:.2g} eV. " if np.isfinite(levels.lumo - levels.homo) else ""
    )
    return (
        f"The charges did not converge in {limits.most_iterations} SCC iterations: the residual is "
        f"{solution.final.residual:.1e} e and the tolerance {limits.tolerance:.1e} e. {gap}Check the structure and the "
        "total charge, raise max_scc_iterations, or, if the gap is small, raise electronic_temperature."
    )
