"""CSS behind the solvers' protocol."""

from dataclasses import replace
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
from .local import HardRegions

_MOST_HEATED = 12  # drafts; a gap that has not opened by then is not going to


class CSSSolver:
    name = "css"

    def __init__(self, settings: Settings, seed: int, resources: Resources, timer: Timer, local: bool = True) -> None:
        """With `local`, it looks for hard regions. The solver that it keeps for large ones does not."""
        self.dtype, self.drafts, self.lean = settings.dtype, settings.variant != "matrix", resources.lean
        self._control = Control.start(settings)
        self.basis = Basis(self._control, seed, resources, timer)
        everyone = resources.grid[0]  # The regions are small, so the ranks share their colours and not their rows.
        of_regions = replace(resources, yields_to_exact=False, grid=(everyone, Ranks(), everyone))
        local &= settings.error_control and not settings.krylov_steps
        self._hard = HardRegions(self.basis, CSSSolver(settings, seed, of_regions, timer, False)) if local else None

    def rows(self, size: int) -> tuple[Rows, Ranks]:
        everyone, domains, groups = self.basis.resources.grid
        return Rows(size, domains, groups), everyone

    def prepare(self, sites: Sites, matrices: Matrices, stepping: bool = False) -> None:
        self.basis.kept.advance(stepping)
        self.basis.prepare(sites, matrices)
        self._heated, self._control.excesses = 0, {}
        if self._hard:
            self._hard.prepare(stepping)

    def solve(self, potential: np.ndarray, electrons: Electrons, draft: bool, forces: bool) -> Density:
        basis, control, enforced = self.basis, self._control, self._control.settings.error_control
        if draft:  # The potential is still far from that of any earlier plan.
            basis.kept.plan = None
        drafted = None
        if draft and control.variant == "scalar" and self._heated < _MOST_HEATED:
            drafted = until_checks_pass(lambda: draft_density(basis, self._hard, potential, electrons), enforced)
        if drafted is not None:
            density, heated = drafted
            self._heated += heated
        else:
            density = until_checks_pass(lambda: full_density(basis, self._hard, potential, electrons, forces), enforced)
        control.survey, control.fermi = control.always_survey, float(density.levels.fermi)
        return density

    def release(self) -> None:
        self.basis.release()
        if self._hard:
            self._hard.release()

    def learned(self) -> dict[str, Any]:
        return self._control.stored() | {
            "kept": self.basis.kept.stored(),
            "regions": self._hard.stored() if self._hard else {},
        }

    def restore(self, learned: dict[str, Any]) -> None:
        self._control.restore(learned)
        self.basis.kept.restore(learned["kept"])
        if self._hard:
            self._hard.restore(learned["regions"])
