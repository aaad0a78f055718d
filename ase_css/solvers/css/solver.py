"""CSS behind the solvers' protocol."""

from typing import Any

import numpy as np

from ...geometry.sites import Sites
from ...runtime.accuracy import Settings
from ...runtime.checks import until_checks_pass
from ...runtime.ranks import Ranks
from ...runtime.timing import Timer
from ...sparse.matrix import Rows
from ..protocol import Density, Electrons, Matrices
from .algorithm import full_density
from .basis import Basis, Resources
from .control import Control
from .draft import draft_density

_MOST_HEATED = 12  # drafts; a gap that has not opened by then is not going to


class CSSSolver:
    name = "css"

    def __init__(self, settings: Settings, seed: int, resources: Resources, timer: Timer) -> None:
        self.dtype, self.drafts, self.lean = settings.dtype, settings.variant != "matrix", resources.lean
        self._control = Control.start(settings)
        self.basis = Basis(self._control, seed, resources, timer)

    def rows(self, size: int) -> tuple[Rows, Ranks]:
        everyone, domains, groups = self.basis.resources.grid
        return Rows(size, domains, groups), everyone

    def prepare(self, sites: Sites, matrices: Matrices) -> None:
        self.basis.prepare(sites, matrices)
        self._heated, self._control.excesses = 0, []

    def solve(self, potential: np.ndarray, electrons: Electrons, draft: bool, forces: bool) -> Density:
        basis, control, enforced = self.basis, self._control, self._control.settings.error_control
        if draft and control.variant == "scalar" and self._heated < _MOST_HEATED:
            density, heated = until_checks_pass(lambda: draft_density(basis, potential, electrons), enforced)
            self._heated += heated
        else:
            density = until_checks_pass(lambda: full_density(basis, potential, electrons, forces), enforced)
        control.survey, control.fermi = control.always_survey, float(density.levels.fermi)
        return density

    def release(self) -> None:
        self.basis.release()

    def learned(self) -> dict[str, Any]:
        return self._control.stored()

    def restore(self, learned: dict[str, Any]) -> None:
        self._control.restore(learned)
