"""The self-consistent-charge loop: from given moments to a potential, a density and new moments, until they agree."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase.units import Hartree

from ..coulomb.long_waves import long_waves
from ..geometry.sites import Sites
from ..models.protocol import Model, System
from ..runtime.errors import SCFError
from ..runtime.timing import Timer, logger
from ..solvers.protocol import Density, Electrons, Solver
from .matrices import BandMatrices
from .mixer import AndersonMixer

_SCREENING_GAP = 0.25  # Hartree; below this gap the charges answer a potential so strongly that a full step overshoots
_DAMPING, _SCREENED_DAMPING = 0.7, 0.25  # The best first steps for water and for a protein.
_POLAR = 0.5  # e; the first residual of a carbonyl group or an ion is larger, and a hydrocarbon's is smaller

# The output errs by a fraction of the residual in water, and by nearly all of it with strong screening. These
# multiples of the rms residual then hold the levels' limits on the rms charge.
_PER_RMS, _PER_SCREENED_RMS = 4, 8
_PER_FIELD = 15.0  # bohr²; a field changes forces about as much as a residual of so many times itself

_DRAFT_ERROR = 1.5e-3  # e; about the least error of a draft, so that drafts cannot converge further
_MOST_DRAFTS = 25
_FIRST_GAIN, _WORST_GAIN = 0.15, 0.5  # By which the next iteration is expected to shrink the residual.
# Forces are computed once the expected residual is within so many tolerances. Computing them in vain costs less than
# repeating a density for them, though not by as much when the solver is lean.
_FORCES_FROM, _LEAN_FORCES_FROM = 4, 2


class Convergence(NamedTuple):
    """The loop ends when the residual, in electrons, is at most `tolerance`."""

    tolerance: float
    most_iterations: int


@dataclass(frozen=True, eq=False)
class Iterate:
    """One pass from the `given` moments through the solver to the `found` ones."""

    given: np.ndarray
    density: Density
    found: np.ndarray
    energy: float  # The Harris functional, whose error is of second order in the residual.
    residual: float  # e; how far the two sets of moments are apart


def screens(density: Density) -> bool:
    return bool(density.levels.lumo - density.levels.homo < _SCREENING_GAP)


@dataclass(frozen=True, eq=False)
class Problem:
    """The map from given to found moments at one geometry."""

    model: Model
    system: System
    solver: Solver
    electrons: Electrons
    timer: Timer

    def prepare(self, sites: Sites, stepping: bool = False) -> None:
        """Hand the solver this geometry's matrices. It colours `sites`, which need only lie near the atoms."""
        self.solver.prepare(sites, BandMatrices(self.model, self.system, self.solver, self.timer), stepping)

    def potential(self, moments: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the energy of the moment terms, and their potential."""
        model, width = self.model, self.model.orbitals.width
        energy, potential, electric = 0.0, np.zeros_like(moments), np.ascontiguousarray(moments[:, :width])
        with self.timer("electrostatics"):
            for term in (model.moment_terms | model.external_terms).values():
                term_energy, term_potential = term.evaluate(self.system, electric)
                energy += term_energy
                potential[:, :width] += term_potential
        if model.spin_term is not None:
            spin_energy, potential[:, width:] = model.spin_term.evaluate(self.system, moments[:, width:])
            energy += spin_energy
        # A constant changes no state, but thresholds would feel it.
        potential[:, : self.model.orbitals.charge_width] -= potential[:, 0].mean()
        return energy, potential

    def iterate(self, given: np.ndarray, draft: bool, forces: bool) -> Iterate:
        energy, potential = self.potential(given)
        density = self.solver.solve(potential, self.electrons, draft, forces)
        neutral = self._neutral
        energy += density.band_energy - np.vdot(potential, given) - np.vdot(potential[:, : neutral.shape[1]], neutral)
        found = np.bincount(self._channels, density.populations, neutral.size).reshape(neutral.shape) - neutral
        found = np.hstack([found, density.multipoles])
        if density.spins is not None:
            found = np.column_stack([found, np.add.reduceat(density.spins, self.system.sites.first[:-1])])
        return Iterate(given, density, found, float(energy), self._residual(found - given, screens(density)))

    @cached_property
    def _neutral(self) -> np.ndarray:
        return self.model.orbitals.neutral[self.system.species]

    @cached_property
    def _channels(self) -> np.ndarray:
        return self.model.orbitals.channel_of_row(self.system)

    def _residual(self, difference: np.ndarray, screened: bool) -> float:
        """Return the largest difference, or a multiple of the rms if that is more.

        In a long box a difference too small to see on any atom can have a strong field, so that counts too.
        """
        charges = difference[:, : self.model.orbitals.charge_width].sum(axis=1)
        largest = np.maximum(np.abs(difference).max(), np.abs(charges).max())
        rms = np.sqrt(np.maximum(np.vdot(difference, difference), charges @ charges) / len(charges))
        field = long_waves(self.system.sites, charges).field
        return float(np.max([largest, (_PER_SCREENED_RMS if screened else _PER_RMS) * rms, _PER_FIELD * field]))


def _is_converged(result: Iterate, last_residual: float, tolerance: float) -> bool:
    """Slow progress shows strong screening where the gap does not, as along a very long cell."""
    overlooked = result.residual > _WORST_GAIN * last_residual and not screens(result.density)
    return result.residual * (_PER_SCREENED_RMS / _PER_RMS if overlooked else 1.0) <= tolerance


def _screened_mixer(first: Iterate, draft: bool) -> AndersonMixer:
    """Return a mixer that takes shorter steps where the gap is narrow.

    Charging polar groups and their solvent out of step would close the gap on the way, and drafts need it open.
    """
    hard = slice(None) if first.density.hard_sites is None else first.density.hard_sites
    damping = np.full(first.given.shape, _DAMPING)
    damping[hard] = _SCREENED_DAMPING
    polar = np.abs(first.found - first.given)[hard].max() > _POLAR
    return AndersonMixer(damping.ravel(), wary=draft and bool(polar))


def converge(problem: Problem, guess: np.ndarray, expected: float, limits: Convergence) -> tuple[Iterate, list[float]]:
    """Return the converged iterate, with its forces, and the energy of each iteration.

    `expected` is the guess's likely residual. If that is infinite, the first iterations are drafts: cheap densities
    that need not be accurate.
    """
    draft, mixer = problem.solver.drafts and expected == np.inf, AndersonMixer(_DAMPING)
    forces_from = (_LEAN_FORCES_FROM if problem.solver.lean else _FORCES_FROM) * limits.tolerance
    given, energies, residual, last_full = guess, [], np.inf, np.inf
    for iteration in range(1, limits.most_iterations + 1):
        forces = not draft and expected < forces_from
        result = problem.iterate(given, draft, forces)
        if not (draft or forces) and _is_converged(result, last_full, limits.tolerance):
            del result
            result = problem.iterate(given, False, True)
        energies.append(result.energy)
        gain = min(result.residual / max(residual, 1e-300), _WORST_GAIN) if iteration > 1 else _FIRST_GAIN
        residual = result.residual
        logger.info(
            "SCC %d%s: electronic energy %.6f eV, charge residual %.1e e",
            iteration, " (draft)" * draft, result.energy * Hartree, residual,
        )  # fmt: skip
        if not np.isfinite(residual):
            raise SCFError("The SCC residual is not a number. Check the structure and the parameter files.")
        if not draft and _is_converged(result, last_full, limits.tolerance):
            return result, energies
        last_full = np.inf if draft else residual
        if iteration == 1 and screens(result.density):
            mixer = _screened_mixer(result, draft)
        if draft and mixer.wary:  # Bounded steps gain at random, and one good one must not end the drafts.
            gain = _WORST_GAIN
        proposal = mixer.propose(given.ravel(), (result.found - given).ravel(), result.density.approximation)
        given, expected = proposal.reshape(given.shape), residual * gain
        if draft:
            weight = _PER_SCREENED_RMS / _PER_RMS if screens(result.density) else 1.0  # As the residual will count it.
            error = max(_DRAFT_ERROR, weight * result.density.errors.get("contamination", 0.0))
            draft = expected > error and iteration < min(_MOST_DRAFTS, limits.most_iterations // 2)
            expected = max(expected, error)
        elif not result.density.settled:
            expected = np.inf
        gap = (result.density.levels.lumo - result.density.levels.homo) * Hartree
        del result
    advice = f"The gap is {gap:.2g} eV. " if np.isfinite(gap) else ""
    raise SCFError(
        f"The charges did not converge in {limits.most_iterations} SCC iterations: the residual is "
        f"{residual:.1e} e and the tolerance {limits.tolerance:.1e} e. {advice}Check the structure and the "
        "total charge, raise max_scc_iterations, or, if the gap is small, raise electronic_temperature."
    )
