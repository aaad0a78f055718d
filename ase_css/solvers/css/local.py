"""Paying for a solute only where it is.

Write f = p + (f − p), where the short polynomial p suits the solvent's bands. p is applied everywhere. f − p vanishes
except on the states in the solvent's gap, and those lie in the hard regions. So it is taken from the regions alone, as
if they were the whole system: by diagonalising if they are small, and by CSS with a long polynomial if not.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ase.units import Bohr, Hartree

from ...geometry.pairs import Gradient
from ...geometry.sites import Sites
from ...runtime.checks import Attempt
from ...runtime.errors import AccuracyError
from ..fermi import Filling
from ..protocol import BandForces, Density, Electrons, Levels, Matrices, Solver
from .basis import Basis
from .pilot import Pilot, Plan, Remainder, SolventPilot
from .regions import Regions, find_regions
from .window import window_density

_EASY = 5.0  # Krylov steps per factor e of the tolerance; water takes 3 to 4. Beyond this, regions are looked for.
_WORSE = 1.3  # If the solvent's polynomial grows by this, something has moved or reacted, and they are looked for anew.
_HARDEST_SOLVENT = 20.0  # in the unit of _EASY
_SHELL_SHARE, _SHELL_GROWTH = 0.5, 1.2  # The first shell, as a share of the level's colouring distance.
_LARGEST_DENSE = 2500  # orbitals in one region; about here, CSS becomes cheaper than diagonalising
_AT_FAULT = 0.5  # of a limit; such a fragment would probably be the next to exceed it
_FEW_AT_FAULT = 0.03  # of the rim's fragments; their shells then add about as much as thickening it all over
_MOST_THICKENINGS = 3  # If these do not help, a bond has probably changed, and the regions are looked for anew.
_MOST_FAILURES = 3  # A system that has been misjudged so often is treated as a whole, until it is put in order again.


class HardRegions:
    """The regions of one spatial order, and their share of each density."""

    def __init__(self, basis: Basis, large: Solver) -> None:
        """`large` is the solver for regions that are too large to diagonalise."""
        self._basis, self._large = basis, large
        self.shell = _SHELL_SHARE * basis.control.settings.density_distance
        self.regions: Regions | None = None
        self.failures, self._hardness = 0, np.inf
        self._stored: dict[str, Any] | None = None
        self._prepared: tuple[Regions, Matrices] | None = None
        self._sites: Sites | None = None

    def prepare(self, stepping: bool) -> None:
        """Take up the basis's new geometry."""
        sites, self._prepared, self._stepping = self._basis.sites, None, stepping
        if self._stored is not None:
            if self._stored["order"] == sites.digest and "fragments" in self._stored:
                fragments, cores, centre = (self._stored[name] for name in ("fragments", "cores", "centre"))
                self.regions = Regions(sites, fragments, cores, centre, self.shell)
            self.failures *= self._stored["order"] == sites.digest
        elif sites is not self._sites:
            self.regions, self.failures = None, 0
        self._sites, self._stored = sites, None
        if self.regions is None and (plan := self._basis.kept.plan) and plan.hidden is not None:
            self._basis.kept.plan = None

    def release(self) -> None:
        if self._prepared is not None and self._is_large(self._prepared[0]):
            self._large.release()
        self._prepared = None

    def plan(self, pilot: Pilot, steps: int, survey: bool) -> Plan | None:
        """Return a short polynomial: for the whole spectrum if that is easy, else for the solvent's; or None."""
        unit = np.log(1 / pilot.tolerance)
        if self.failures >= _MOST_FAILURES:
            return None
        if self.regions is not None:
            if plan := self._solvent_plan(pilot, steps, int(_WORSE * self._hardness * unit)):
                return plan
        elif pilot.may_suffice(steps, easy := int(_EASY * unit)):
            plan = replace(pilot, most_steps=min(easy, pilot.most_steps)).plan(steps, survey)
            if plan.expansion is not None:
                return plan
        basis = self._basis
        with basis.timer("hard regions"):
            self.regions = find_regions(pilot.matrix, basis.sites, basis.matrices.neutral_electrons(), self.shell)
        if self.regions is None:
            return None
        plan = self._solvent_plan(pilot, min(steps, int(_EASY * unit)), int(_HARDEST_SOLVENT * unit))
        if plan is None or plan.expansion is None:
            self.give_up()
            return None
        self._hardness = max(plan.expansion.steps / unit, _EASY / _WORSE)
        return plan

    def _solvent_plan(self, pilot: Pilot, steps: int, most_steps: int) -> Plan | None:
        assert self.regions is not None
        plan = SolventPilot.beside(pilot, self.regions.rows, self.regions.centre, most_steps).plan(steps, False)
        return None if plan.expansion is None else replace(plan, hidden=self.regions.rows)

    def give_up(self) -> None:
        self.regions, self._basis.kept.plan, self.failures = None, None, self.failures + 1

    def widen(self) -> None:
        """Look for the regions anew, since a bond may have changed, and give them a thicker shell."""
        self.regions, self._basis.kept.plan, self.shell = None, None, _SHELL_GROWTH * self.shell

    @staticmethod
    def _is_large(regions: Regions) -> bool:
        return bool(regions.blocks.sizes.max() > _LARGEST_DENSE)

    def corrected(
        self, density: Density, plan: Plan, potential: np.ndarray, electrons: Electrons, draft: bool
    ) -> Attempt[Density]:
        """Return the `density` of the solvent's polynomial plus the regions' f − p."""
        basis = self._basis
        try:
            with basis.timer("hard regions"):
                rim = self._correction(density, plan, potential, electrons, draft)
                for _ in range(0 if draft else _MOST_THICKENINGS):  # That needs no new density of the solvent.
                    if rim.excess() <= 1 or not (thicker := rim.thicker()).worthwhile:
                        break
                    self.regions, self.shell = thicker, thicker.shell
                    rim = self._correction(density, plan, potential, electrons, draft)
            regions, part = rim.regions, rim.part
        except AccuracyError:  # The whole system will say whether that is so.
            yield _Misjudged(self, np.inf)
            raise
        filling = Filling(part.levels.fermi, electrons.temperature)
        if not draft:
            top, bottom = filling(np.array(plan.window))
            yield _Misjudged(self, float(np.maximum(1 - top, bottom)) / basis.control.krylov_tolerance)
            yield rim
        errors = {name: error + part.errors.get(name, 0.0) for name, error in density.errors.items()}
        populations, multipoles = density.populations.copy(), density.multipoles.copy()
        multipoles[regions.members] += part.multipoles
        populations[regions.rows] += part.populations
        return replace(
            density,
            populations=populations,
            multipoles=multipoles,
            band_energy=density.band_energy + part.band_energy,
            entropy=part.entropy,
            levels=_joined(plan, part.levels),
            forces=_added(density.forces, part.forces, regions.members),
            errors=part.errors | errors | {"region": float(np.abs(rim.charges()).max(initial=0))},
            hard_sites=np.flatnonzero(regions.cores),
            approximation=part.approximation,
            settled=part.settled,
        )

    def _correction(
        self, density: Density, plan: Plan, potential: np.ndarray, electrons: Electrons, draft: bool
    ) -> "_Rim":
        """Return the density of f − p in the regions, inside the check of its edge."""
        regions, populations = self.regions, density.populations
        assert regions is not None and plan.expansion is not None
        remainder = Remainder(
            count=electrons.count - regions.electrons_outside(populations),
            temperature=electrons.temperature,
            polynomial=plan.expansion,
            window=plan.window,
            missing=electrons.count - float(populations.sum()),
            held=np.bincount(regions.blocks.groups, populations[regions.rows]),
            other_sites=len(regions.fragments) - len(regions.members),
        )
        part = self._solve(regions, potential[regions.members], remainder, draft, density.forces is not None)
        return _Rim(self, regions, part, self._basis)

    def _solve(
        self, regions: Regions, potential: np.ndarray, electrons: Remainder, draft: bool, forces: bool
    ) -> Density:
        basis, large = self._basis, self._is_large(regions)
        if self._prepared is None or self._prepared[0] is not regions:
            matrices = basis.matrices.part(regions.members, self._large if large else None)
            if large:
                self._large.prepare(regions.part, matrices, self._stepping)
            self._prepared = regions, matrices
        if large:
            return self._large.solve(potential, electrons, draft, forces)
        return window_density(regions, self._prepared[1], potential, electrons, forces, basis.resources.grid[0])

    def stored(self) -> dict[str, Any]:
        """Return what later results depend on. The names are part of the checkpoint's format."""
        if self._sites is None:  # Nothing has happened since it was restored.
            return self._stored or {}
        stored: dict[str, Any] = {"order": self._sites.digest, "shell": self.shell, "failures": self.failures}
        if (regions := self.regions) is not None:
            stored |= {"fragments": regions.fragments, "cores": regions.cores, "centre": regions.centre}
            stored["hardness"] = self._hardness
        return stored | {"large": self._large.learned()}

    def restore(self, stored: dict[str, Any]) -> None:
        if stored:
            self._stored, self.shell, self.failures = stored, stored["shell"], stored["failures"]
            self._hardness = stored.get("hardness", np.inf)
            self._large.restore(stored["large"])


def _joined(plan: Plan, part: Levels) -> Levels:
    """Return the whole system's spectrum, with the edges of the regions where they are the nearer."""
    whole = plan.levels
    return whole._replace(fermi=part.fermi, homo=np.fmax(whole.homo, part.homo), lumo=np.fmin(whole.lumo, part.lumo))


def _added(whole: BandForces | None, part: BandForces | None, members: np.ndarray) -> BandForces | None:
    if whole is None or part is None:
        return None
    slopes, samples = whole.gradient.positions.copy(), whole.samples.copy()
    slopes[members] += part.gradient.positions
    samples[members] += part.samples
    return BandForces(Gradient(slopes, whole.gradient.strain + part.gradient.strain), samples)


class _Misjudged(NamedTuple):
    """Measures how far the solvent's band edges are from full and empty, over the tolerance. Drops the regions."""

    owner: HardRegions
    measured: float

    def excess(self) -> float:
        return self.measured

    def tighten(self, excess: float) -> bool:
        self.owner.give_up()
        return True


class _Rim(NamedTuple):
    """Measures the correction in a shell's outermost layer. Allows the level's errors; thickens the shell.

    All of it may be error, since a molecule that has lost its neighbours can have a false level in the gap.
    """

    owner: HardRegions
    regions: Regions
    part: Density
    basis: Basis

    def charges(self) -> np.ndarray:
        return np.add.reduceat(self.part.populations, self.regions.part.first[:-1])[self.regions.rim]

    def _slopes(self) -> np.ndarray:
        forces, rim = self.part.forces, self.regions.rim
        return forces.gradient.positions[rim, :3] * Hartree / Bohr if forces else np.zeros((rim.sum(), 3))

    def _site_shares(self) -> np.ndarray:
        """Return the correction on each site of the rim, over the largest error that is allowed."""
        limits = self.basis.control.settings.limits
        return np.maximum(np.abs(self.charges()) / limits.charge_max, np.abs(self._slopes()).max(1) / limits.force_max)

    def excess(self) -> float:
        limits, charges = self.basis.control.settings.limits, np.abs(self.charges())
        per_electron, atoms = 0.4 * Hartree, len(self.regions.sites.positions)  # A misplaced electron's energy.
        shares = [self._site_shares().max(initial=0), per_electron * charges.sum() / atoms / limits.energy]
        shares.append(np.linalg.norm(charges) / np.sqrt(atoms) / limits.charge_rms)
        shares.append(np.linalg.norm(self._slopes()) / np.sqrt(3 * atoms) / limits.force_rms)
        return float(np.max(shares))

    def thicker(self) -> Regions:
        """Return the regions with a shell round the few fragments that are at fault, or else a thicker one all over."""
        regions, shares = self.regions, self._site_shares()
        on_rim = regions.fragments[regions.members[regions.rim]]
        at_fault = np.unique(on_rim[shares > _AT_FAULT])
        if np.any(shares > 1) and len(at_fault) < _FEW_AT_FAULT * len(np.unique(on_rim)):
            return replace(regions, cores=regions.cores | np.isin(regions.fragments, at_fault))
        return replace(regions, shell=_SHELL_GROWTH * regions.shell)

    def tighten(self, excess: float) -> bool:
        self.owner.widen()
        return True
