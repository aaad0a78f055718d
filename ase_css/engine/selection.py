"""Which solver serves a system, given its size, the memory and the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry.kpoints import GAMMA, KPoints
from ..models.protocol import Model, System
from ..runtime.errors import AccuracyError, InputError
from ..runtime.limits import free_bytes
from ..runtime.timing import Timer, logger
from ..solvers.bloch import BlochSolver, bloch_bytes
from ..solvers.css.basis import Resources
from ..solvers.css.budget import NeedsDouble, OutOfReach
from ..solvers.css.solver import CSSSolver
from ..solvers.exact import ExactSolver
from ..solvers.protocol import Solver
from ..solvers.sp2 import SP2Solver
from ..solvers.spins import TwoSpins
from ..sparse.pieces import coupled_sites
from .costs import affordable_flops, css_flops, network_factor
from .matrices import BandMatrices
from .memory import Needs, crowding, estimate, require, row_length
from .options import Options
from .sampling import LARGEST_BLOCH

SOLVERS = ("auto", "css", "exact", "sp2")

CROSSOVER = {"fast": 290, "normal": 250, "tight": 560}
"""Orbitals below which the overheads of CSS lose to diagonalising, whatever the system (benchmarks/crossover.py)."""

_BONDING = 0.25  # Covalent bonds have a larger overlap than this, and hydrogen bonds a smaller one.
_ROOMY = 5e8  # bytes; below the crossover a system needs far less, so its memory need not be estimated.
_ATOMS_PER_DOMAIN = 1500  # In a smaller domain the halo outweighs the interior, and colour groups do better.
_LEAST_BYTES = 2000  # per orbital; even the lean strategy needs more.
_FAST_ROUNDING = 3e-7  # Hartree, in each level. It then takes up to a fifth of `fast`'s limit on the energy.
_FEWER = "Use fewer k-points, or leave out kpts to have them chosen."


class SolverChoice:
    def __init__(self, model: Model, options: Options, timer: Timer) -> None:
        self._model, self._options, self._timer = model, options, timer
        self._settings, self._name, self._ranks = options.settings, options.solver, options.ranks
        self.needs_double = False  # Single precision has failed on this system.
        self.row_length: float | None = None  # Of S at the first geometry, which sets the numbers for a whole run.

    def _budget(self) -> float:
        """Return the least of all ranks' budgets in bytes, so that all choose alike."""
        return -self._ranks.max(-min(self._options.memory or np.inf, free_bytes() / self._ranks.on_this_machine()))

    def suits_bloch(self, size: int) -> bool:
        """Whether a cell of so many orbitals is small enough to be diagonalised at several k-points."""
        return size <= LARGEST_BLOCH and bloch_bytes(size, KPoints((2, 2, 2)), np.inf) <= self._budget()

    def repeats(self, kpoints: KPoints, size: int, chosen: str | None) -> tuple[int, int, int]:
        """Return how often the cell is repeated for these k-points. A solver that diagonalises needs no repeats."""
        name = chosen or self._name
        if kpoints == GAMMA or name == "exact" or (name == "auto" and (self.suits_bloch(size) or not kpoints.centred)):
            return GAMMA.size
        if not kpoints.centred:
            raise InputError(
                f"solver={name!r} has k-points by repeating the cell, which gives only meshes through Γ. Use odd "
                "numbers, or kpts={'size': …, 'gamma': True}, or solver='auto'."
            )
        require(_LEAST_BYTES * size * kpoints.count, self._budget(), f"The cell, repeated for {kpoints},", _FEWER)
        return kpoints.size

    def first(
        self, system: System, kpoints: KPoints, resumed: str | None = None, lessons: Sequence[Any] = ()
    ) -> Solver:
        """Return the solver to start with, or the one that a `resumed` run was using; refuse what cannot fit."""
        ranks, size, atoms = self._ranks, system.sites.size, len(system.species)
        spins = 2 if self._model.spin_polarised else 1  # Each has a solver, with matrices of its own.
        if kpoints != GAMMA:
            cells = np.prod(2 * np.sqrt(self._model.band.squared_cutoffs.max()) * system.sites.grid.per_length + 1)
            require(spins * bloch_bytes(size, kpoints, cells), self._budget(), f"Diagonalising at {kpoints}", _FEWER)
            return self._for_each_spin(lambda _: BlochSolver(kpoints, self._timer))
        is_tiny = size < CROSSOVER[self._settings.level] and (self._options.memory or np.inf) > _ROOMY
        if is_tiny and (resumed or self._name) in ("auto", "exact"):
            self._exact_fits = True
            return self._for_each_spin(lambda _: ExactSolver(self._timer))
        budget, (domains, groups) = self._budget(), ranks.grid(atoms // _ATOMS_PER_DOMAIN)
        length = self.row_length = self.row_length or row_length(self._model, system)
        settings = self._settings.for_system(size // system.sites.copies, length, self._options.structure.crystal)
        settings = replace(settings, precision="float64") if self.needs_double else settings
        needs = Needs(*(spins * need for need in estimate(self._model, system.sites, length, settings, domains.size)))
        self._exact_fits, self._exact_bytes = needs.exact <= budget, needs.exact
        name = resumed or self._name
        flops = css_flops(size, length, crowding(system.sites), settings)
        choosing = self._name == "auto" and self._exact_fits and size >= CROSSOVER[settings.level]
        affordable = affordable_flops(size, settings.dtype, ranks.size)
        if name == "auto":
            if (
                choosing
                and flops < affordable < flops * network_factor(size)
                and self._is_network(system, settings.dtype)
            ):
                flops = np.inf  # CSS would win in a liquid, but not in this covalent solid.
            name = "css" if not self._exact_fits or (choosing and flops < affordable) else "exact"
        what = f"The {name} solver, for {atoms} atoms ({size} orbitals),"
        if name == "exact":
            require(needs.exact, budget, what, "Use solver='css', whose memory is linear in size.")
            return self._diagonalising()
        if name == "sp2":
            require(needs.sp2, budget, what, "Use solver='css', which needs far less.")
            return self._for_each_spin(lambda own: SP2Solver(settings, self._timer, own), lessons)
        remedy = "Raise max_memory_gb if it is set, lower the accuracy, remove vacuum, or add machines with MPI."
        require(needs.lean_css, budget, what, remedy)
        yields = self._name == "auto" and self._exact_fits
        spare = (budget - needs.lean_css) / spins
        resources = Resources(spare, needs.css > budget, affordable, yields, (ranks, domains, groups))
        return self._for_each_spin(
            lambda own: CSSSolver(settings, self._options.seed, resources, self._timer, own), lessons
        )

    def _diagonalising(self) -> Solver:
        """Where it only stands in for CSS at `fast`, the exact solver may round as that does."""
        stands_in = self._name == "auto" and (self._settings.level, self._settings.precision) == ("fast", "float32")
        return self._for_each_spin(lambda _: ExactSolver(self._timer, _FAST_ROUNDING if stands_in else 0.0))

    def _is_network(self, system: System, dtype: type) -> bool:
        """Whether covalent bonds join most of the orbitals into one piece."""
        pattern = BandMatrices(self._model, system, None, self._timer).pattern()
        pieces = coupled_sites(self._model.band.overlap(system, pattern, dtype), system.sites, _BONDING)
        return bool(np.bincount(pieces[system.sites.site_of_row]).max() > system.sites.size / 2)

    def _for_each_spin(self, new: Callable[[Any], Solver], lessons: Sequence[Any] = ()) -> Solver:
        """`new` makes a solver from one spin's lessons, or from None."""
        up, *down = map(new, lessons or [None] * (1 + self._model.spin_polarised))
        return TwoSpins(up, down[0], self._model.orbitals.charge_width) if down else up

    def fallback(self, failed: Solver, error: AccuracyError, system: System) -> Solver:
        """Return the exact solver if the choice is ours and it fits, or CSS with more digits; else raise `error`."""
        can_diagonalise = self._name == "auto" and self._exact_fits
        last_resort = isinstance(error, OutOfReach) and failed.dtype == np.float32 and not can_diagonalise
        if last_resort or isinstance(error, NeedsDouble):
            logger.info("Changing to double precision.")
            self.needs_double = True
            return self.first(system, GAMMA, failed.name)
        if self._name != "auto" or failed.name == "exact":
            raise error
        if not self._exact_fits:
            raise AccuracyError(f"{error} (Diagonalising would need {self._exact_bytes / 1e9:.3g} GB.)") from None
        logger.info("Changing to the exact solver: CSS would be slower or could not hold the accuracy.")
        return self._diagonalising()
