"""From positions to energy, forces and charges. `Engine.compute` is one MD step's worth of work."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry.layout import Layout, shortest
from ..geometry.pairs import Gradient
from ..models.protocol import Model, System
from ..runtime.accuracy import Settings
from ..runtime.checks import Attempt, until_checks_pass
from ..runtime.errors import AccuracyError
from ..runtime.ranks import Ranks
from ..runtime.timing import Timer, logger
from ..solvers.protocol import Electrons, Levels, Solver
from .history import History
from .scc import Convergence, Iterate, Problem, converge, screens
from .selection import SolverChoice
from .state import Saved

# By how much of a move (bohr) the earlier geometries leave unexplained:
_NEAR = 0.01  # up to here, extrapolated moments are better than a draft;
_JUMP = 0.5  # from here on, older geometries say nothing;
_LEAP = 2.0  # and from here on, neutral atoms are a better guess than even the last geometry's moments.
_RESIDUAL_PER_MOVE = 0.3  # e/bohr; what such a move leaves in water

_LARGEST_LAG = 0.03  # e; thirty times the usual residual of extended-Lagrangian dynamics
_METALLIC_WINDOW, _METALLIC_SHARE = 0.1, 0.015  # Hartree from the Fermi level; share of states, on either side
_LONG_TAILS = 0.01  # of the integral tolerance; a hydrogen lattice needs this to hold the levels
_BONDED = 4.0  # bohr; up to here, the entries of ρ are large in any system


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
    slab: bool  # Every cell is one from geometry/slabs.py.
    crystal: bool  # The first geometry was one.
    magnetic_guess: np.ndarray | None  # (n,), to start from if the model has spin


@dataclass(frozen=True, eq=False)
class Result:
    """Atomic units, with the atoms in the user's order."""

    energy: float
    entropy_energy: float  # T·S, so the free energy is energy − entropy_energy.
    gradient: Gradient
    moments: np.ndarray
    levels: Levels
    solver: str
    scc_energies: list[float]
    colors: int
    krylov_steps: int
    errors: dict[str, float]
    timings: dict[str, float]


class Engine:
    """Serves one list of atoms with one model. `species` indexes the model's elements."""

    def __init__(self, model: Model, species: np.ndarray, options: Options) -> None:
        self.model, self.species, self.options = model, species, options
        self.lagging = False  # The last moments were propagated, not converged.
        self._stepping = False  # The last geometry was one of a series of time steps.
        self._timer, self._history = Timer(), History(len(species), model.width)
        self._choice = SolverChoice(
            model, options.settings, options.solver, options.seed, options.ranks, options.crystal, self._timer
        )
        self._layout: Layout | None = None
        self._solver: Solver | None = None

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
                    if self.options.settings.error_control and self._is_thin(self._layout.reference.cell):
                        self.keep_long_tails()
            layout = self._layout
            system = System(layout.sites(positions, cell), self.species[layout.order], stepping=extended)
            self._solver = self._solver or self._choice.first(system, self.options.memory)
            result = None
            while result is None:  # From single to double precision to the exact solver, after which `fallback` raises.
                try:
                    result = self._compute(layout, system, self._solver, positions)
                except AccuracyError as error:
                    self._solver = self._choice.fallback(self._solver, error, system, self.options.memory)
        return replace(result, timings=dict(self._timer.seconds))

    @property
    def provisional(self) -> bool:
        """Whether the last result was a time step's, which need not keep the level's promise."""
        return self._stepping

    def forget_path(self) -> None:
        """Keep the last geometry alone: those before it were not equal time steps."""
        self._history.keep(1)

    def _new_layout(self, positions: np.ndarray, cell: np.ndarray | None) -> Layout:
        return Layout(positions, cell, self.model.orbitals.counts[self.species], self.options.slab)

    def _is_thin(self, cell: np.ndarray | None) -> bool:
        """Whether an atom beyond the cutoff can be the image of a bonded one. At Γ, both have the same ρ."""
        cutoff = np.sqrt(self.model.band.squared_cutoffs.max())
        return cell is not None and bool(np.linalg.norm(cell, axis=1).min() < cutoff + _BONDED)

    def _compute(self, layout: Layout, system: System, solver: Solver, positions: np.ndarray) -> Result:
        ranks, history = solver.rows(system.sites.size)[1], self._history
        system = replace(system, ranks=ranks)
        guess, unexplained = self._guess(positions, system.sites.cell)
        if unexplained >= _JUMP:
            history.keep(0)

        energies: list[float] = []

        def attempt() -> Attempt[Iterate]:
            nonlocal guess, unexplained
            problem = Problem(self.model, system, solver, self.options.electrons, self._timer)
            problem.prepare(layout.reference, self._stepping and history.full)
            final, of_attempt = self._solve(problem, layout, guess, unexplained)
            energies.extend(of_attempt)
            guess, unexplained = layout.restore(final.given), 0.0  # Another attempt starts from here.
            yield _IntegralTails(self, final.density.levels)
            return final

        final = until_checks_pass(attempt, self.options.settings.error_control)
        solver.release()
        if screens(final.density):
            history.expect_screening()
        result, given = self._result(final, energies, system, layout), layout.restore(final.given)
        if ranks.size < self.options.ranks.size:  # Every rank solved alone; agree on one result.
            result, given = self.options.ranks.broadcast((result, given))
        history.add(positions, given, result.moments)
        return result

    def _guess(self, positions: np.ndarray, cell: np.ndarray | None) -> tuple[np.ndarray, float]:
        """Return the starting moments, and the size (bohr) of the move that they do not account for."""
        history, orbitals = self._history, self.model.orbitals
        if len(history):
            step = shortest(positions - history.positions[0], cell)
            guess, unexplained = history.extrapolate(step, shortest(history.positions[1:] - history.positions[0], cell))
            if unexplained < _LEAP:
                return guess, unexplained
        neutral, guess = orbitals.neutral[self.species], np.zeros((len(positions), self.model.width))
        guess[:, : orbitals.charge_width] = neutral * (self.options.electrons.count / neutral.sum() - 1)
        if self.options.magnetic_guess is not None:
            guess[:, -1] = self.options.magnetic_guess
        return guess, np.inf

    def _solve(
        self, problem: Problem, layout: Layout, guess: np.ndarray, unexplained: float
    ) -> tuple[Iterate, list[float]]:
        """Return the last iterate, and the energies of all: of one, if the moments can be propagated."""
        history = self._history
        self.lagging = self._stepping and history.full
        if self.lagging:
            final = problem.iterate(history.propagate()[layout.order], draft=False, forces=True)
            if final.residual < _LARGEST_LAG:
                return final, [final.energy]
            logger.info("The propagated charges lost track (%.1e e); converging them.", final.residual)
            history.soften()
            history.keep(0)
            self.lagging = False
            del final
        expected = _RESIDUAL_PER_MOVE * unexplained if unexplained < _NEAR else np.inf
        return converge(problem, guess[layout.order], expected, self.options.convergence)

    def _result(self, final: Iterate, energies: list[float], system: System, layout: Layout) -> Result:
        """Add the terms that need no density to those that the solver has given."""
        density, energy = final.density, final.energy
        assert density.forces is not None and self._solver is not None
        electric = np.ascontiguousarray(final.found[:, : self.model.orbitals.width])
        with self._timer("forces"):
            gradient = self.model.band.completed(system, density.forces.gradient)
            for moment_term in self.model.moment_terms.values():
                gradient = gradient.plus(moment_term.gradient(system, electric))
        for name, term in self.model.geometry_terms.items():
            with self._timer(name):
                term_energy, term_gradient = term.evaluate(system)
            energy, gradient = energy + term_energy, gradient.plus(term_gradient)
        # A mesh is not quite translation-invariant; the net force is its error.
        slopes = gradient.positions - gradient.positions.mean(axis=0)
        for external_term in self.model.external_terms.values():
            slopes += external_term.gradient(system, electric).positions
        lag = {"lag": float(np.abs(final.found - final.given).max())} if self.lagging else {}
        return Result(
            energy=energy,
            entropy_energy=self.options.electrons.temperature * density.entropy,
            gradient=Gradient(layout.restore(slopes), (gradient.strain + gradient.strain.T) / 2),
            moments=layout.restore(final.found),
            levels=density.levels,
            solver=self._solver.name,
            scc_energies=energies,
            colors=density.colors,
            krylov_steps=density.krylov_steps,
            errors=density.errors | lag,
            timings={},
        )

    def save(self) -> Saved:
        assert self._layout is not None and self._solver is not None
        history, layout, solver = self._history, self._layout, self._solver
        return Saved(
            history.positions, history.given, history.found, history.coupling, self.lagging,
            layout.positions, layout.cell, self.model.band.tolerance, solver.name, solver.learned(),
            self._choice.needs_double, self._choice.row_length, self.options.crystal,
        )  # fmt: skip

    def restore(self, saved: Saved) -> None:
        history = self._history
        history.positions, history.given, history.found = saved.positions, saved.given, saved.found
        history.coupling, self.lagging, self._stepping = saved.coupling, saved.lagging, True
        self._layout = self._new_layout(saved.ordered_positions, saved.ordered_cell)
        system = System(self._layout.reference, self.species[self._layout.order])
        self._choice.needs_double, self._choice.row_length = saved.needs_double, saved.row_length
        self._solver = self._choice.first(system, self.options.memory, saved.solver)
        self._solver.restore(saved.learned)
        self._cut_integrals_at(saved.integral_tolerance)

    def keep_long_tails(self) -> bool:
        """Cut the integrals off farther out, for a ρ that is large there; return whether that is a change."""
        before = self.model.band.tolerance
        self._cut_integrals_at(_LONG_TAILS * self.options.settings.integral_tolerance)
        return self.model.band.tolerance != before

    def _cut_integrals_at(self, tolerance: float) -> None:
        if tolerance != self.model.band.tolerance:
            self.model = replace(self.model, band=self.model.band.with_tolerance(tolerance))


class _IntegralTails(NamedTuple):
    """Measures the share of states near the Fermi level. With many, ρ reaches the integrals' tails; it keeps those."""

    engine: Engine
    levels: Levels

    def excess(self) -> float:
        levels = self.levels
        edges = levels.fermi + _METALLIC_WINDOW * np.array([-1, 0, 1])
        near = np.diff([levels.capacities[levels.energies < edge].sum() for edge in edges])
        return float(near.min() / (_METALLIC_SHARE * levels.capacities.sum())) if len(levels.energies) else 0.0

    def tighten(self, excess: float) -> bool:
        return self.engine.keep_long_tails()
