"""The self-consistent-charge loop."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase.units import Hartree

from ..coulomb.long_waves import long_waves
from ..geometry.sites import Sites
from ..runtime.errors import SCFError
from ..runtime.timing import Timer, logger
from ..solvers.protocol import Density, Electrons, Solver
from .matrices import BandMatrices
from .mixer import AndersonMixer
from .model import Model
from .term import System

_SCREENING_GAP = 0.25  # Hartree
_DRAFT_UNTIL = 1.5e-3  # e; about the least error of a draft
_MOST_DRAFTS = 25
_PER_FIELD = 15.0  # bohr²; a field changes forces about as much as a residual of so many times itself


class Convergence(NamedTuple):
    """The loop ends when the residual, in electrons, is at most `tolerance`."""

    tolerance: float
    most_iterations: int


@dataclass(frozen=True, eq=False)
class Iterate:
    """One pass from input charges through the solver to output charges (as excess electrons)."""

    given: np.ndarray
    density: Density
    excess: np.ndarray
    energy: float  # The Harris functional, whose error is of second order in the residual.
    field: float  # The smooth field of the residual, in atomic units.

    @property
    def screens(self) -> bool:
        """Whether the gap is so narrow that the charges answer a potential strongly, and a full step overshoots."""
        return bool(self.density.levels.lumo - self.density.levels.homo < _SCREENING_GAP)

    @property
    def residual(self) -> float:
        """The largest difference between output and input, or a multiple of the rms if that is more.

        In water the output errs by a fraction of the difference; with strong screening, by nearly all of it.
        In a long box a difference too small to see here can have a strong field, so that counts too.
        """
        difference, weight = self.excess - self.given, 8 if self.screens else 4
        return float(
            np.max([np.abs(difference).max(), weight * np.sqrt(np.mean(difference**2)), _PER_FIELD * self.field])
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """The map from input to output charges at one geometry."""

    model: Model
    system: System
    solver: Solver
    electrons: Electrons
    timer: Timer

    def prepare(self, sites: Sites) -> None:
        """Hand the solver this geometry's matrices. It colours `sites`, which need only lie near the atoms."""
        self.solver.prepare(sites, BandMatrices(self.model.band, self.system, self.solver, self.timer))

    def iterate(self, given: np.ndarray, draft: bool, forces: bool) -> Iterate:
        with self.timer("electrostatics"):
            energy, potential = self.model.electrostatics(self.system, given)
            # A constant changes no state, but thresholds would feel it.
            potential -= potential.mean()
        density = self.solver.solve(potential, self.electrons, draft, forces)
        neutral = self.model.parameters.valence[self.system.species]
        energy += density.band_energy - potential @ (neutral + given)
        excess = density.populations - neutral
        return Iterate(given, density, excess, float(energy), long_waves(self.system.sites, excess - given).field)


def converge(problem: Problem, guess: np.ndarray, near: bool, limits: Convergence) -> tuple[Iterate, list[float]]:
    """Return the converged iterate, with its forces, and the energy of each iteration.

    Unless the guess is known to be `near`, the first iterations are drafts.
    """
    draft, mixer = problem.solver.drafts and not near, AndersonMixer(0.7)
    given, energies, residual, expected = guess, [], np.inf, 0.0 if near else np.inf
    for iteration in range(1, limits.most_iterations + 1):
        # Forces are worth computing in vain now and then, but less often when lean, where they cost more.
        forces = not draft and expected < (2 if problem.solver.lean else 10) * limits.tolerance
        result = problem.iterate(given, draft, forces)
        if not (draft or forces) and result.residual <= limits.tolerance:
            del result
            result = problem.iterate(given, False, True)
        energies.append(result.energy)
        gain = min(result.residual / max(residual, 1e-300), 0.5) if iteration > 1 else 0.15
        residual = result.residual
        logger.info(
            "SCC %d%s: electronic energy %.6f eV, charge residual %.1e e",
            iteration, " (draft)" * draft, result.energy * Hartree, residual,
        )  # fmt: skip
        if not np.isfinite(residual):
            break
        if not draft and residual <= limits.tolerance:
            return result, energies
        if iteration == 1 and result.screens:
            mixer.damping = 0.25
        given, expected = mixer.propose(given, result.excess - given, result.density.approximation), residual * gain
        if draft:
            error = max(_DRAFT_UNTIL, result.density.errors.get("contamination", 0.0))
            draft = expected > error and iteration < min(_MOST_DRAFTS, limits.most_iterations // 2)
            expected = max(expected, error)
        gap = (result.density.levels.lumo - result.density.levels.homo) * Hartree
        del result
    else:
        advice = f"The gap is {gap:.2g} eV. " if np.isfinite(gap) else ""
        raise SCFError(
            f"The charges did not converge in {limits.most_iterations} SCC iterations: the residual is "
            f"{residual:.1e} e and the tolerance {limits.tolerance:.1e} e. {advice}Check the structure and the "
            "total charge, raise max_scc_iterations, or, if the gap is small, raise electronic_temperature."
        )
    raise SCFError("The SCC residual is not a number. Check the structure and the parameter files.")
