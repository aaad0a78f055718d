"""From positions to energy, forces and charges. `Engine.compute` is one MD step's worth of work."""

import warnings
from copy import deepcopy
from dataclasses import replace

import numpy as np

from ..geometry.kpoints import GAMMA, KPoints
from ..geometry.layout import Layout, shortest
from ..models.protocol import Model, System
from ..runtime.errors import AccuracyError, SCFError
from ..runtime.timing import Timer, logger
from ..solvers.protocol import Electrons, Levels, Solver
from . import dynamics
from .bands import Bands
from .history import History
from .options import Options
from .problem import Problem
from .result import Result, completed
from .sampling import MeshChoice
from .scc.heating import converge
from .scc.loop import Solution, failure
from .selection import SolverChoice
from .state import EngineState

# Two limits on the part of an atom's move that extrapolation from the earlier geometries does not explain:
_JUMP = 0.5  # bohr; beyond this, all geometries but the last are forgotten.
_LEAP = 2.0  # bohr; beyond this, neutral atoms are a better guess than even the last geometry's moments.
_RESIDUAL_PER_MOVE = 0.3  # e/bohr; the residual of the charges that such a move leaves in water.
_METALLIC_WINDOW = 0.1  # Hartree; a system counts as a metal if, within this on each side of the Fermi level,
_METALLIC_SHARE = 0.015  # it has this share of its states.
_LONG_TAILS = 0.01  # A metal's integrals are cut at this share of the usual tolerance, as a hydrogen lattice needs.
_BONDED = 4.0  # bohr; up to this distance, the entries of ρ are large in any system.
_SMALL = 500  # orbitals; a smaller molecule always keeps the tails of its integrals, since they cost little.
_FEW_ATOMS = 50  # Among fewer atoms, searching for neighbours anew is cheaper than keeping a list of them.
_FADED_SPIN = 0.01  # Below this share of the first magnetic moments, the two spins would never separate again.
_SHRUNK = 0.85  # A mesh of k-points no longer serves once the cell has shrunk to this share in some direction.


class Engine:
    """Serves one list of atoms with one model. `species` indexes the model's elements."""

    def __init__(self, model: Model, species: np.ndarray, options: Options) -> None:
        self.model, self.species, self.options = model, species, options
        self._first_model = model
        self._stepping = False  # The last geometry was one of a series of time steps.
        self.temperature = options.electrons.temperature  # k_B T. If a geometry needs more, the later ones keep that.
        self._failed = False  # The last geometry's charges did not converge.
        self._timer, self._history = Timer(), History.empty(len(species), model.width)
        self._choice = SolverChoice(model, options, self._timer)
        self.kpoints = options.kpoints or GAMMA
        self._chosen_for: np.ndarray | None = None  # The cell for which the engine has chosen its k-points.
        self._size = int(model.orbitals.counts[species].sum())
        self._layout: Layout | None = None
        self._solver: Solver | None = None
        self._energies: list[float] = []  # Of this geometry's densities so far,
        self._restart: np.ndarray | None = None  # and the moments that they have led to.
        self.predicted: np.ndarray | None = None  # Moments for the next geometry, in place of the engine's own guess.

    def compute(self, positions: np.ndarray, cell: np.ndarray | None, extended: bool = False) -> Result:
        """With `extended`, successive calls are equal MD time steps, and each takes a density or two, not an SCC."""
        self._timer.seconds, self._energies, self._restart = {}, [], None
        if extended and not self._stepping:
            self.forget_path()
        self._stepping = extended
        with self._timer("other"):
            if self._layout is None and self.options.kpoints is None and cell is not None:
                result = self._compute_on_chosen_mesh(positions, cell)
            else:
                result = self._compute(positions, cell)
        self.predicted = None
        return replace(result, timings=dict(self._timer.seconds))

    def _compute(self, positions: np.ndarray, cell: np.ndarray | None) -> Result:
        with self._timer("ordering"):
            if self._layout is None or not self._layout.suits(positions, cell):
                self._reorder(positions, cell, self._solver.name if self._solver else None)
                if self.options.settings.error_control and self._needs_tails(self._reference.sites.cell):
                    self.keep_long_tails()
        while (result := self._attempt(positions, cell)) is None:
            logger.debug("Solving again, with another solver or with longer integrals.")
        return result

    def _compute_on_chosen_mesh(self, positions: np.ndarray, cell: np.ndarray) -> Result:
        """Solve the first geometry, on denser meshes of k-points until one holds for its own solution."""

        def bands() -> Bands:
            self.keep_long_tails()  # With k-points ρ is known at any distance, and cut tails could spoil S(k).
            moments = self._guess(positions, cell)[0] if self._restart is None else self._restart
            return self.bands(positions, cell, moments)

        may_try = self._choice.suits_bloch(self._size)
        choice, self._chosen_for = MeshChoice(cell, self.options, may_try, bands), cell
        with self._timer("k-points"):
            choice.begin()
        while True:
            self._sample_at(choice.mesh)
            result = self._compute(positions, cell)
            with self._timer("k-points"):
                if not choice.improve(result.levels):
                    return replace(result, errors=result.errors | choice.errors)

    def _sample_at(self, kpoints: KPoints) -> None:
        """Forget what was learned with other k-points."""
        if kpoints != GAMMA:
            logger.info("Sampling the cell at %s.", kpoints)
        self.kpoints, self.temperature = kpoints, self.options.electrons.temperature
        self._layout = self._solver = self._choice.row_length = None
        self._history.keep(0)

    def mesh_suits(self, cell: np.ndarray | None) -> bool:
        """Whether k-points that the engine has chosen are still dense enough in this cell."""
        if self._chosen_for is None or cell is None:
            return True
        axes = slice(2 if self.options.slab else 3)  # A slab's height is not the user's.
        return bool(np.linalg.svd(np.linalg.pinv(self._chosen_for[axes]) @ cell[axes])[1][axes].min() > _SHRUNK)

    def bands(self, positions: np.ndarray, cell: np.ndarray, moments: np.ndarray) -> Bands:
        layout = Layout(positions, cell, self.model.orbitals.counts[self.species], self.options.slab)
        electrons = replace(self.options.electrons, temperature=self.temperature)
        return Bands(self.model, self.species, layout, moments, electrons)

    @property
    def provisional(self) -> bool:
        """Whether the last result was a time step's, which need not keep the level's promise."""
        return self._stepping

    def renewed(self) -> "Engine":
        """Return an engine for the same atoms and model that has learned nothing yet."""
        return Engine(self._first_model, self.species, self.options)

    def revisit(self, cell: np.ndarray | None) -> tuple[Problem, np.ndarray]:
        """Return the last geometry, with its solver prepared, and its moments."""
        assert self._layout is not None
        problem = self._problem(self._history.positions[0], cell)
        problem.prepare(self._layout.reference)
        return problem, self._history.best[0][self._layout.order]

    @property
    def best_moments(self) -> np.ndarray:
        """The last geometry's that are nearest to self-consistency."""
        return self._history.best[0]

    def forget_path(self) -> None:
        """Keep the last geometry alone: those before it were not equal time steps."""
        self._history.keep(1)

    def _reorder(self, positions: np.ndarray, cell: np.ndarray | None, solver: str | None) -> None:
        """Unless the `solver` diagonalises, it has the k-points as a repeated cell."""
        sizes, repeats = (
            self.model.orbitals.counts[self.species],
            self._choice.repeats(self.kpoints, self._size, solver),
        )
        self._layout = layout = Layout(positions, cell, sizes, self.options.slab, repeats)
        self._reference = System(layout.reference, self.species[layout.order])

    def _needs_tails(self, cell: np.ndarray | None) -> bool:
        """Whether an atom beyond the cutoff can be the image of a bonded one. At Γ, ρ is as large for both."""
        if cell is None:  # In a small molecule the tails cost less than to find out whether they are needed.
            return self._reference.sites.size < _SMALL
        cutoff = np.sqrt(self.model.band.squared_cutoffs.max())
        return bool(np.linalg.norm(cell, axis=1).min() < cutoff + _BONDED)

    def _problem(self, positions: np.ndarray, cell: np.ndarray | None) -> Problem:
        assert self._layout is not None
        system = System(
            self._layout.sites(positions, cell),
            self._reference.species,
            reference=self._reference,
            order=self._layout.order,
            axes=cell,
        )
        self._solver = solver = self._solver or self._choice.first(system, self._unrepeated_kpoints)
        if solver.name == "exact" and self._layout.copies > 1:  # Diagonalising is cheaper at each k-point.
            self._reorder(positions, cell, solver.name)
            self._solver = self._choice.first(self._reference, self.kpoints, solver.name)
            return self._problem(positions, cell)
        listed_at = None if solver.lean or len(system.species) < _FEW_ATOMS else self._reference.sites
        sites = replace(system.sites, reference=listed_at, ranks=solver.rows(system.sites.size)[1])
        system = replace(system, sites=sites, lean=solver.lean)
        in_cell, copies = self.options.electrons, self._layout.copies
        electrons = Electrons(copies * in_cell.count, self.temperature, unpaired=copies * in_cell.unpaired)
        return Problem(self.model, system, solver, electrons, self._timer, self._layout if copies > 1 else None)

    @property
    def _unrepeated_kpoints(self) -> KPoints:
        """Those that are left to the solver."""
        assert self._layout is not None
        return self.kpoints if self._layout.copies == 1 else GAMMA

    def _attempt(self, positions: np.ndarray, cell: np.ndarray | None) -> Result | None:
        """Return the result, or None if the solver or the integrals' cutoffs have had to change."""
        problem, layout, history = self._problem(positions, cell), self._layout, self._history
        assert layout is not None
        try:
            solution, auxiliary = self._solve(problem, layout, positions)
        except AccuracyError as error:  # It changes to double precision or to the exact solver, or raises.
            self._solver = self._choice.fallback(problem.solver, error, problem.system)
            return None
        self._restart = layout.restore(solution.best)
        if self.options.settings.error_control and _is_metal(solution.final.density.levels) and self.keep_long_tails():
            return None
        problem.solver.release()
        outcome = completed(problem, layout, solution, self._energies, auxiliary is not None), self._restart
        if problem.system.ranks.size < self.options.ranks.size:  # Every rank solved alone; agree on one result.
            shared = self.options.ranks.broadcast((*outcome, history.double_steps, history.coupling))
            outcome, (history.double_steps, history.coupling) = shared[:2], shared[2:]
        result, best = outcome
        history.add(positions, best if auxiliary is None else auxiliary, best)
        self.temperature = result.temperature
        return result

    def _guess(self, positions: np.ndarray, cell: np.ndarray | None) -> tuple[np.ndarray, float]:
        """Return the starting moments, and the size (bohr) of the move that they do not account for."""
        history, orbitals = self._history, self.model.orbitals
        if len(history):
            step = shortest(positions - history.positions[0], cell)
            guess, unexplained = history.extrapolate(step, shortest(history.positions[1:] - history.positions[0], cell))
            if unexplained < _LEAP and not self._has_lost_its_spin(guess):
                return guess, unexplained
        neutral, guess = orbitals.neutral[self.species], np.zeros((len(positions), self.model.width))
        guess[:, : orbitals.charge_width] = neutral * (self.options.electrons.count / neutral.sum() - 1)
        if self.options.magnetic_guess is not None:
            guess[:, -1] = self.options.magnetic_guess
        return guess, np.inf

    def _has_lost_its_spin(self, moments: np.ndarray) -> bool:
        """Opposed moments vanish at a short bond. They must be given anew if they are to return as it stretches."""
        first = self.options.magnetic_guess
        if first is None or self._stepping:
            return False
        return bool(np.abs(moments[:, -1]).max() < _FADED_SPIN * np.abs(first).max())

    def _solve(self, problem: Problem, layout: Layout, positions: np.ndarray) -> tuple[Solution, np.ndarray | None]:
        """Return the solution, and the auxiliary moments if it is a time step's and not converged."""
        history, limits, running = self._history, self.options.convergence, len(self._history) > 0
        known = self.predicted if self._restart is None else self._restart
        guess, unexplained = self._guess(positions, problem.system.sites.cell) if known is None else (known, 0.0)
        if unexplained >= _JUMP or self.predicted is not None:
            history.keep(0)
        is_step = self._stepping and (history.full or self.predicted is not None)
        problem.prepare(layout.reference, is_step)
        if is_step:
            if history.full:
                solution, start = dynamics.step(problem, history, layout), history.propagate()
            else:
                solution, start = dynamics.from_prediction(problem, guess[layout.order]), guess
            self._energies += [energy / layout.copies for energy in solution.energies]
            if solution.converged:
                self._failed = False
                return solution, start
            logger.info("The propagated charges lost track (%.1e e); converging them.", solution.final.residual)
            guess, unexplained = history.best[0] if history.full else guess, _JUMP
            history.keep(0)
            del solution
        solution = converge(problem, guess[layout.order], _RESIDUAL_PER_MOVE * unexplained, limits)
        self._energies += [energy / layout.copies for energy in solution.energies]
        # A run that is under way survives one step whose charges do not converge, but not two in a row.
        survivable = self._stepping and running and not self._failed
        self._failed = not solution.converged
        if self._failed and not survivable:
            raise SCFError(failure(solution, limits))
        if self._failed:
            warnings.warn(
                f"One time step has inexact forces; a second would end the run. {failure(solution, limits)}",
                stacklevel=2,
            )
        return solution, None

    def save(self) -> EngineState:
        assert self._layout is not None and self._solver is not None
        return EngineState(
            history=replace(self._history),
            temperature=self.temperature,
            ordered_positions=self._layout.positions,
            ordered_cell=self._layout.cell,
            integral_tolerance=self.model.band.tolerance,
            solver=self._solver.name,
            needs_double=self._choice.needs_double,
            row_length=self._choice.row_length,
            crystal=self.options.structure.crystal,
            network=self.options.structure.network,
            kpoints=self.kpoints,
            selections=self.model.selections,
            lessons=deepcopy(self._solver.lessons),
        )

    def restore(self, state: EngineState) -> None:
        self._history, self._stepping = replace(state.history), True
        self.temperature = max(state.temperature, self.options.electrons.temperature)
        self.kpoints, self._chosen_for = state.kpoints, None if self.options.kpoints else state.ordered_cell
        self._reorder(state.ordered_positions, state.ordered_cell, state.solver)
        self._choice.needs_double, self._choice.row_length = state.needs_double, state.row_length
        self._solver = self._choice.first(
            self._reference, self._unrepeated_kpoints, state.solver, deepcopy(state.lessons)
        )
        self._cut_integrals_at(state.integral_tolerance)

    def keep_long_tails(self) -> bool:
        """Cut the integrals off farther out, for a ρ that is large there; return whether that is a change."""
        before = self.model.band.tolerance
        self._cut_integrals_at(_LONG_TAILS * self.options.settings.integral_tolerance)
        return self.model.band.tolerance != before

    def _cut_integrals_at(self, tolerance: float) -> None:
        if tolerance != self.model.band.tolerance:
            self.model = replace(self.model, band=self.model.band.with_tolerance(tolerance))


def _is_metal(levels: Levels) -> bool:
    """Whether so many states lie near the Fermi level that ρ reaches the tails of the integrals."""
    edges = levels.fermi + _METALLIC_WINDOW * np.array([-1, 0, 1])
    near = np.diff([levels.capacities[levels.energies < edge].sum() for edge in edges])
    return bool(near.min() > _METALLIC_SHARE * levels.capacities.sum())
