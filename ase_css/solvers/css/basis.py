"""One geometry's colourings and its orthogonal basis X = S^-1/2, kept in step with the budget's numbers."""

from dataclasses import dataclass

import numpy as np

from ...geometry.sites import Sites
from ...runtime.checks import Attempt, Estimate
from ...runtime.errors import AccuracyError
from ...runtime.ranks import Ranks
from ...runtime.timing import Timer
from ...sparse.blocks import Workspace
from ...sparse.cell_probing import CellProbes
from ...sparse.coloring import WORTHWHILE, Focus
from ...sparse.extraction import into_tiers, pruned
from ...sparse.matrix import TiledMatrix
from ...sparse.probing import Probes
from ..protocol import Matrices
from . import estimates
from .budget import ErrorBudget, Remedy
from .kept import Kept, SharedPlan
from .orthogonal import Operators, inverse_root, transform, transform_error

_MOST_COLORS = 12_000  # Thirty times water's. ρ then reaches over 60 bohr, and the cost is no longer linear.
_FEWEST_STEPS = 60  # Krylov steps that are allowed even where diagonalising would be cheaper. Water needs 40.
_DIFFUSE = 1.25  # An atom is diffuse if its orbitals reach this many times the median. In 3ob, Cl has 1.3 and Na 2.2.
_FOCUS = 1.6  # Diffuse atoms need this many times the colouring distance of the water round them.
_FINEST_TIER = 1 / 4  # The first steps of the series for X use the tiles of S down to this share of the threshold.


@dataclass(frozen=True)
class Resources:
    """What the solver may spend."""

    spare_memory: float  # bytes beyond what the scalar variant needs
    lean: bool  # Trade speed for memory.
    dense_flops: float  # What the SpMMs can do in the time of one diagonalisation.
    yields_to_exact: bool  # Give up as soon as diagonalising would be cheaper.
    grid: tuple[Ranks, Ranks, Ranks]  # All ranks, this one's domains, and its colour groups.


class Basis:
    """What every stage of a density works with. Colourings last while the `sites` stay the same object."""

    def __init__(self, budget: ErrorBudget, kept: Kept, seed: int, resources: Resources, timer: Timer) -> None:
        self.budget, self.resources, self.timer, self._seed = budget, resources, timer, seed
        self.workspace = Workspace(keep=not resources.lean)
        self.kept = kept
        self._probe_sets: dict[tuple[float, bool], Probes] = {}
        self._roots: dict[tuple[float, float], TiledMatrix] = {}  # At most one, by its distance and threshold.

    def prepare(self, sites: Sites, matrices: Matrices) -> None:
        self._probe_sets = {key: probes for key, probes in self._probe_sets.items() if probes.sites is sites}
        self.sites, self.matrices, self._roots = sites, matrices, {}
        self._diffuse: np.ndarray | None = None
        self._earlier_extent, self.shared = self.kept.overlap_extent, SharedPlan()

    def release(self) -> None:
        del self.matrices
        self._roots = {}

    def probes(self, remedy: Remedy) -> Probes:
        """Return the colouring whose distance this `remedy` changes: that of ρ, or that of X and H′."""
        distance = self.budget[remedy]
        focus = self._focus(distance) if remedy is Remedy.BASIS_COLORS else None
        if (key := (distance, focus is None)) not in self._probe_sets:
            settings, wanted = self.budget.settings, self.budget.distances
            self._probe_sets = {each: probes for each, probes in self._probe_sets.items() if each[0] in wanted}
            with self.timer("colouring"):
                probes = self._new_probes(distance, focus)
            if probes.count > _MOST_COLORS:
                raise AccuracyError(
                    f"The density matrix decays too slowly for CSS: {probes.count} colours ({distance:.0f} bohr) would "
                    f"be needed for accuracy='{settings.level}', so the gap is near zero. Raise "
                    "electronic_temperature, lower the accuracy or use solver='exact'."
                )
            self._probe_sets[key] = probes
        return self._probe_sets[key]

    def _new_probes(self, distance: float, focus: Focus | None) -> Probes:
        """Of a repeated cell, one copy's orbitals are probed instead unless colours would be far fewer."""
        sites, dtype = self.sites, self.budget.settings.dtype
        arguments = sites, self.matrices.rows, distance, dtype, self._seed, self.resources.lean
        colored = Probes(*arguments, focus)
        if sites.copies > 1 and colored.count * sites.copies > WORTHWHILE * sites.size:
            return CellProbes(*arguments)
        return colored

    def _focus(self, distance: float) -> Focus | None:
        """If X has needed a wider colouring, a few diffuse atoms such as ions are the likely cause."""
        start = self.budget.settings.overlap_distance
        if distance <= start:
            return None
        if self._diffuse is None:
            reaches = self.matrices.reaches()
            self._diffuse = np.flatnonzero(reaches > _DIFFUSE * np.median(reaches))
        return Focus(self._diffuse, max(start, distance / _FOCUS)) if len(self._diffuse) else None

    def inverse_root(self) -> Attempt[TiledMatrix]:
        """Return X = S^-1/2. It is built and checked once, unless the budget's numbers change."""
        _, threshold = key = self.budget[Remedy.BASIS_COLORS], self.budget[Remedy.THRESHOLD]
        if key not in self._roots:
            self._roots = {}
            root, estimate = self._checked_root(threshold)
            # If the spectrum of S has crept out of an earlier geometry's interval, more colours would not help.
            if estimate.excess > 1 and self.kept.overlap_extent is self._earlier_extent:
                del root
                self.kept.overlap_extent = None
                root, estimate = self._checked_root(threshold)
            yield estimate
            self._roots[key] = root
        return self._roots[key]

    def _checked_root(self, threshold: float) -> tuple[TiledMatrix, Estimate]:
        probes = self.probes(Remedy.BASIS_COLORS)
        with self.timer("inverse root"):
            overlap = into_tiers(self.matrices.overlap(), _FINEST_TIER * threshold)
            root, self.kept.overlap_extent = inverse_root(
                overlap, probes, threshold, self.workspace, self.kept.overlap_extent
            )
        return root, self._spare_probe("inverse root", overlap, 0.0, root, None)[1]

    def affordable_steps(
        self, matrix: TiledMatrix, probes: Probes, diagonalisations: float, least: int = _FEWEST_STEPS
    ) -> int:
        """Return the length of the polynomial that takes as long as so many diagonalisations.

        Late steps skip tiles, but the pilot and the rest cost as much as that saves.
        """
        flops = 2 * probes.rows.domains.sum(matrix.values.size) * probes.count
        return max(int(diagonalisations * self.resources.dense_flops / flops), least)

    @property
    def pruning(self) -> float:
        """The size below which the tiles of H are dropped, to save memory."""
        return self.budget[Remedy.THRESHOLD] if self.resources.lean else 0.0

    @property
    def transform_threshold(self) -> float:
        """The size below which the tiles of H′ are dropped. A draft's is coarser, but is tightened with that of X."""
        budget = self.budget
        return budget[Remedy.THRESHOLD] * max(budget.grade.least_threshold / budget.at_start(Remedy.THRESHOLD), 1.0)

    def operators(
        self, root: TiledMatrix, potential: np.ndarray, centre: float, forces: bool
    ) -> Attempt[tuple[Operators, float]]:
        """Return X, H′ and, for `forces`, H; and with those the error of H′ that a spare probe saw.

        The `potential` and H have been lowered by `centre`, which H′ gets back.
        """
        grade, threshold = self.budget.grade, self.transform_threshold
        probes = self.probes(grade.transform_colors)
        with self.timer("orthogonalisation"):
            orthogonal = transform(self._hamiltonian(potential), centre, root, probes, threshold, self.workspace)
        if "transform" in grade.waived:
            return Operators(root, orthogonal), 0.0
        hamiltonian = self._hamiltonian(potential)
        error, estimate = self._spare_probe("transform", hamiltonian, centre, root, orthogonal)
        yield estimate
        return Operators(root, orthogonal, hamiltonian if forces else None), error

    def _hamiltonian(self, potential: np.ndarray) -> TiledMatrix:
        hamiltonian = self.matrices.hamiltonian(potential)
        return pruned(hamiltonian, self.pruning) if self.pruning else hamiltonian

    def _spare_probe(
        self, name: str, matrix: TiledMatrix, centre: float, root: TiledMatrix, result: TiledMatrix | None
    ) -> tuple[float, Estimate]:
        probes = self.probes(Remedy.BASIS_COLORS)
        with self.timer("error estimate"):
            error = transform_error(matrix, centre, root, result, probes, self.workspace)
        return error, estimates.spare_probe(self.budget, name, error, probes.exact)
