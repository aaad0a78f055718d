"""From positions to energy, forces and charges, and the state that is carried from one geometry to the next."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from ..geometry.layout import Layout, shortest
from ..geometry.pairs import Gradient
from ..runtime.accuracy import Settings
from ..runtime.errors import AccuracyError
from ..runtime.ranks import Ranks
from ..runtime.timing import Timer, logger
from ..solvers.protocol import Electrons, Levels, Solver
from .band import BandTerm
from .history import ChargeHistory
from .model import Model
from .scc import Convergence, Problem, converge
from .selection import SolverChoice
from .term import System

_NEAR = 0.01  # bohr; extrapolated charges beat a draft if no more of a step than this is unexplained
_JUMP = 0.5  # bohr; after a larger move, older geometries say nothing
_LARGEST_RESIDUAL = 0.03  # e; beyond this, extended-Lagrangian charges have lost track
_METALLIC_WINDOW, _METALLIC_SHARE = 0.1, 0.015  # Hartree from the Fermi level; share of states, on either side


@dataclass(frozen=True)
class Options:
    """What the user chose, in atomic units."""

    settings: Settings
    solver: str
    electrons: Electrons
    convergence: Convergence
    memory: float | None
    seed: int
    ranks: Ranks


@dataclass(frozen=True, eq=False)
class Result:
    """Atomic units, with the atoms in the user's order."""

    energy: float
    entropy_energy: float  # T·S, so the free energy is energy − entropy_energy.
    gradient: Gradient
    excess: np.ndarray
    levels: Levels
    solver: str
    scc_energies: list[float]
    colors: int
    krylov_steps: int
    errors: dict[str, float]
    timings: dict[str, float]


class Engine:
    """Serves one list of atoms with one model. `species` indexes the model's parameter set."""

    def __init__(self, model: Model, species: np.ndarray, options: Options) -> None:
        self.model, self.species, self.options = model, species, options
        self._timer, self._history = Timer(), ChargeHistory(len(species))
        self._choice = SolverChoice(model, options.settings, options.solver, options.seed, options.ranks, self._timer)
        self._layout: Layout | None = None
        self._solver: Solver | None = None
        self.lagging = False  # The last charges were propagated, not converged.
        self._stepping = False  # The last geometry was one of a series of time steps.

    def compute(self, positions: np.ndarray, cell: np.ndarray | None, extended: bool = False) -> Result:
        """With `extended`, successive calls are equal MD time steps, and each takes one density instead of an SCC."""
        self._timer.seconds = {}
        if extended and not self._stepping:
            self.forget_path()
        self._stepping = extended
        with self._timer("other"):
            with self._timer("ordering"):
                if self._layout is None or not self._layout.suits(positions, cell):
                    self._layout = self._new_layout(positions, cell)
            layout = self._layout
            system = System(layout.sites(positions, cell), self.species[layout.order])
            self._solver = self._solver or self._choice.first(system, self.options.memory)
            try:
                result = self._compute(layout, system, self._solver, positions, extended)
            except AccuracyError as error:
                self._solver = self._choice.fallback(self._solver, error)
                result = self._compute(layout, system, self._solver, positions, extended)
        return replace(result, timings=dict(self._timer.seconds))

    def forget_path(self) -> None:
        """Keep the last geometry alone: those before it were not equal time steps."""
        self._history.keep(1)

    def _new_layout(self, positions: np.ndarray, cell: np.ndarray | None) -> Layout:
        return Layout(positions, cell, self.model.parameters.orbital_counts[self.species])

    def _compute(self, layout: Layout, system: System, solver: Solver, positions: np.ndarray, extended: bool) -> Result:
        options, timer, history = self.options, self._timer, self._history
        ranks = solver.rows(system.sites.size)[1]
        system = replace(system, ranks=ranks)
        problem = Problem(self.model, system, solver, options.electrons, timer)
        problem.prepare(layout.reference)
        guess, unexplained = self._guess(positions, system.sites.cell)
        continuous = unexplained < _JUMP
        extended &= continuous and history.full
        given = (history.propagate() if extended else guess)[layout.order]
        near, energies = unexplained < _NEAR, []
        while True:
            if extended:
                final = problem.iterate(given, False, True)
                energies.append(final.energy)
                if not final.residual < _LARGEST_RESIDUAL:
                    logger.info("The propagated charges lost track (%.1e e); converging them.", final.residual)
                    extended = continuous = False
                    history.soften()
                    del final
                    continue
            else:
                final, more = converge(problem, given, near, options.convergence)
                energies += more
            assert final.density.forces is not None
            gradient, samples = final.density.forces
            force_error, excess = self._force_error(samples)
            refined = excess > 1 and solver.refine(excess)
            extended_range = self._extend_integrals(final.density.levels)
            if not (refined or extended_range):
                break
            given, near = final.given, True
            del final, gradient, samples
            if extended_range:
                problem.prepare(layout.reference)
        solver.release()
        if final.screens:
            history.expect_screening()
        density, given, charges, energy = final.density, final.given, final.excess, final.energy
        summary = density.levels, solver.name, energies, density.colors, density.krylov_steps
        errors = {**density.errors, "force": force_error} if density.errors else {}
        self.lagging = extended
        if extended:
            errors["lag"] = float(np.abs(charges - given).max())
        entropy_energy = options.electrons.temperature * density.entropy
        del final, density, samples
        with timer("forces"):
            gradient = gradient.plus(self.model.electrostatic_gradient(system, charges))
        for name, term in self.model.geometry_terms.items():
            with timer(name):
                term_energy, term_gradient = term.evaluate(system)
            energy, gradient = energy + term_energy, gradient.plus(term_gradient)
        # A mesh is not quite translation-invariant; the net force is its error.
        slopes = layout.restore(gradient.positions - gradient.positions.mean(axis=0))
        gradient = Gradient(slopes, (gradient.strain + gradient.strain.T) / 2)
        result = Result(energy, entropy_energy, gradient, layout.restore(charges), *summary, errors, {})
        if ranks.size < options.ranks.size:  # Every rank solved alone; agree on one result.
            result, given = options.ranks.broadcast((result, given))
        history.add(positions, layout.restore(given), result.excess, *(() if continuous else (0,)))
        return result

    def _guess(self, positions: np.ndarray, cell: np.ndarray | None) -> tuple[np.ndarray, float]:
        """Return the starting charges, and the size (bohr) of the move that they do not account for."""
        history = self._history
        if len(history):
            step = shortest(positions - history.positions[0], cell)
            guess, unexplained = history.extrapolate(step, shortest(history.positions[1:] - history.positions[0], cell))
            if unexplained < 4 * _JUMP:
                return guess, unexplained
        neutral = self.model.parameters.valence[self.species]
        return neutral * (self.options.electrons.count / neutral.sum() - 1), np.inf

    def _force_error(self, samples: np.ndarray) -> tuple[float, float]:
        """Return the largest sampled error of the band term's gradient, and the error over what the level allows."""
        limits = self.options.settings.limits
        largest, rms = float(np.abs(samples).max()), float(np.sqrt(np.mean(samples**2)))
        return largest, 1.2 * Hartree / Bohr * max(largest / limits.force_max, rms / limits.force_rms)

    def _extend_integrals(self, levels: Levels) -> bool:
        """With many states near the Fermi level, ρ reaches the integrals' tails; keep those, and say if that is new."""
        settings, edges = self.options.settings, levels.fermi + _METALLIC_WINDOW * np.array([-1, 0, 1])
        near = np.diff([levels.capacities[levels.energies < edge].sum() for edge in edges])
        metallic = near.min() > _METALLIC_SHARE * levels.capacities.sum()
        if not (settings.error_control and metallic and self.model.band.tolerance == settings.integral_tolerance):
            return False
        self.model.band = BandTerm(self.model.parameters, settings.integral_tolerance / 100)
        return True

    def save(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return all that later results depend on, as JSON-safe values and arrays."""
        assert self._layout is not None and self._solver is not None
        history, layout = self._history, self._layout
        arrays = {name: getattr(history, name) for name in ("positions", "given", "excess")}
        arrays |= {"reference": layout.positions} | ({} if layout.cell is None else {"cell": layout.cell})
        values = {"solver": self._solver.name, "learned": self._solver.learned()}
        return values | {
            "integral_tolerance": self.model.band.tolerance,
            "kernel": history.kernel,
            "lagging": self.lagging,
        }, arrays

    def restore(self, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Continue from what `save` returned."""
        history = self._history
        history.positions, history.given, history.excess = arrays["positions"], arrays["given"], arrays["excess"]
        history.kernel, self._stepping = values["kernel"], True
        self.lagging = values.get("lagging", True)
        self._layout = self._new_layout(arrays["reference"], arrays.get("cell"))
        system = System(self._layout.reference, self.species[self._layout.order])
        self._solver = self._choice.first(system, self.options.memory, values["solver"])
        self._solver.restore(values["learned"])
        if values["integral_tolerance"] != self.model.band.tolerance:
            self.model.band = BandTerm(self.model.parameters, values["integral_tolerance"])
