"""The colourings and S^-1/2 of one geometry, kept in step with the error control, and H′ from them."""

import numpy as np

from ..geometry.sites import Sites
from ..runtime.accuracy import Settings
from ..runtime.errors import AccuracyError
from ..runtime.timing import Timer
from ..sparse.blocks import Workspace
from ..sparse.extraction import into_tiers, pruned
from ..sparse.matrix import TiledMatrix
from ..sparse.probing import Probes
from .control import Control, out_of_reach
from .orthogonal import Operators, inverse_root, transform, transform_error
from .protocol import Matrices

_MOST_COLORS = 12_000
_SPARE_PROBE_ALLOWANCE = 40.0  # thresholds; up to here, the errors of ρ itself were measured to dominate


class Basis:
    """Colourings outlive a geometry for as long as the `sites` stay the same object."""

    def __init__(
        self, settings: Settings, control: Control, seed: int, lean: bool, workspace: Workspace, timer: Timer
    ) -> None:
        self._settings, self._control, self._seed, self._lean = settings, control, seed, lean
        self._workspace, self._timer = workspace, timer
        self._probe_sets: dict[float, Probes] = {}
        self._root: TiledMatrix | None = None

    def prepare(self, sites: Sites, matrices: Matrices) -> None:
        self._probe_sets = {key: probes for key, probes in self._probe_sets.items() if probes.sites is sites}
        self.sites, self.matrices, self._root = sites, matrices, None

    def release(self) -> None:
        del self.matrices
        self._root = None

    def probes(self, distance: float) -> Probes:
        if distance not in self._probe_sets:
            control, settings = self._control, self._settings
            wanted = (control.density_distance, control.overlap_distance, control.draft_distance)
            self._probe_sets = {key: probes for key, probes in self._probe_sets.items() if key in wanted}
            with self._timer("colouring"):
                probes = Probes(self.sites, self.matrices.rows, distance, settings.dtype, self._seed, self._lean)
            if probes.count > _MOST_COLORS:
                raise AccuracyError(
                    f"The density matrix decays too slowly for CSS: {probes.count} colours ({distance:.0f} bohr) would "
                    f"be needed for accuracy='{settings.level}', so the gap is near zero. Raise "
                    "electronic_temperature, lower the accuracy or use solver='exact'."
                )
            self._probe_sets[distance] = probes
        return self._probe_sets[distance]

    def inverse_root(self) -> TiledMatrix:
        """Return S^-1/2, widening its colouring until a spare probe accepts it."""
        control = self._control
        while self._root is None or self._root.threshold != control.threshold:
            self._root = None
            probes = self.probes(control.overlap_distance)
            with self._timer("inverse root"):
                overlap = into_tiers(self.matrices.overlap(), control.threshold / 4)
                self._root = inverse_root(overlap, probes, control.threshold, self._workspace)
            self._checked_error(overlap, self._root, None)
            del overlap
        return self._root

    @property
    def pruning(self) -> float:
        """The size below which the tiles of H are dropped, to save memory."""
        return self._control.threshold if self._lean else 0.0

    def transformed(self, potential: np.ndarray, distance: float, threshold: float) -> Operators:
        """Return X and H′, probed at `distance`, with no check."""
        root, probes = self.inverse_root(), self.probes(distance)
        with self._timer("orthogonalisation"):
            return Operators(root, transform(self._hamiltonian(potential), root, probes, threshold, self._workspace))

    def checked(self, potential: np.ndarray, forces: bool) -> tuple[Operators, float]:
        """Return X, H′ and, for `forces`, H, once a spare probe accepts them; and the error that it saw."""
        control = self._control
        while True:
            self.inverse_root()  # First, as it may widen the colouring.
            root, orthogonal, _ = self.transformed(potential, control.overlap_distance, control.threshold)
            hamiltonian = self._hamiltonian(potential)
            error = self._checked_error(hamiltonian, root, orthogonal)
            if self._root is not None:
                return Operators(root, orthogonal, hamiltonian if forces else None), error
            del root, orthogonal, hamiltonian

    def _hamiltonian(self, potential: np.ndarray) -> TiledMatrix:
        hamiltonian = self.matrices.hamiltonian(potential)
        return pruned(hamiltonian, self.pruning) if self.pruning else hamiltonian

    def _checked_error(self, matrix: TiledMatrix, root: TiledMatrix, result: TiledMatrix | None) -> float:
        """Return the error of X M X. If it is too large, widen the colouring and drop X."""
        control, settings = self._control, self._settings
        probes = self.probes(control.overlap_distance)
        with self._timer("error estimate"):
            error = transform_error(matrix, root, result, probes, self._workspace)
        excess = error / (_SPARE_PROBE_ALLOWANCE * control.threshold + 50 * np.finfo(settings.dtype).eps)
        if settings.error_control and not excess <= 1:
            if probes.exact or not np.isfinite(excess):
                raise out_of_reach(settings)
            control.widen_overlap(excess)
            self._root = None
        return error
