"""The correction that lets a solute cost a long polynomial only in the **hard region** round it.

Write f = p + (f − p), where the short polynomial p suits the solvent's bands. p is applied everywhere. f − p vanishes
except on the states in the solvent's gap, and those lie in the hard regions. So it is taken from the regions alone, as
if they were the whole system: by diagonalising if they are small, and by CSS with a long polynomial if not.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....geometry.pairs import Gradient
from ....runtime.checks import Attempt, Estimate, until_checks_pass
from ....runtime.errors import AccuracyError
from ...fermi import Filling
from ...protocol import BandForces, Demand, Density, Electrons, Levels, Matrices, Solver
from .. import estimates
from ..basis import Basis
from ..budget import Remedy
from ..pilot import Pilot, Plan, Remainder, SolventPilot
from .finding import Cores, Regions, find_regions
from .window import window_density

# The hardness of a spectrum is the Krylov steps that it needs for each factor e of the tolerance. Water has 3 to 4.
_EASY = 5.0  # Up to this hardness, no regions are looked for.
_HARDEST = 20.0  # If the solvent alone is harder than this, regions do not help.
_STEPS_BY_GAP = 2.0  # Hartree; this over the gap gives the hardness of a peptide in water.
_WORSE = 1.3  # If the solvent's hardness grows by this factor, something has reacted, and regions are found anew.
_LARGEST_DENSE = 2500  # orbitals; for a larger region, CSS is cheaper than diagonalising.
_FEW_AT_FAULT = 0.03  # If a smaller share of the rim's fragments fails, the shell is thickened round those alone.
_MOST_FAILURES = 4  # After this many wrong choices of regions, none are used until the atoms are next put in order.


@dataclass
class RegionSearch:
    """What has been found out about the regions while the atoms had one spatial order."""

    order: str = ""  # The digest of its sites.
    failures: int = 0
    hardness: float = np.inf  # The solvent's.
    cores: Cores | None = None


class HardRegions:
    """The regions of one spatial order, and their share of each density."""

    def __init__(self, basis: Basis, search: RegionSearch, large: Solver) -> None:
        """It keeps the `search` up to date. `large` is the solver for regions that are too large to diagonalise."""
        self._basis, self._search, self._large = basis, search, large
        self._regions: Regions | None = None
        self._prepared: tuple[Regions, Matrices] | None = None
        self._at_fault = np.zeros(0, int)  # The rim's fragments whose error was too large.

    @property
    def regions(self) -> Regions | None:
        return self._regions

    @regions.setter
    def regions(self, regions: Regions | None) -> None:
        self._regions = regions
        self._search.cores = None if regions is None else Cores(*(getattr(regions, name) for name in Cores._fields))

    def prepare(self, stepping: bool) -> None:
        """Take up the basis's new geometry."""
        sites, search, self._prepared, self._stepping = self._basis.sites, self._search, None, stepping
        if search.order != sites.digest:
            search.order, search.failures, self.regions = sites.digest, 0, None
        elif search.cores is not None and (self._regions is None or self._regions.sites is not sites):
            self._regions = Regions(sites, *search.cores)

    def drop_if_asked(self) -> None:
        """Drop the regions if the budget asks for that; and a shared plan that was made for regions that are gone."""
        shared = self._basis.shared
        if self._basis.budget.take(Remedy.NEW_REGIONS):
            self.regions, self._search.failures = None, self._search.failures + 1
        if self.regions is None and shared.plan and shared.plan.hidden is not None:
            shared.plan = None

    def release(self) -> None:
        if self._prepared is not None and _is_large(self._prepared[0]):
            self._large.release()
        self._prepared = None

    def plan(self, pilot: Pilot, steps: int, thorough: bool) -> Plan | None:
        """Return a short polynomial: for the whole spectrum if that is easy, else for the solvent's; or None."""
        basis, unit = self._basis, np.log(1 / pilot.tolerance)
        easy = int(_EASY * unit)
        if self._search.failures >= _MOST_FAILURES:
            return None
        # First try what has served so far: the present regions, or none at all.
        if self.regions is not None and self._are_worth_diagonalising(self.regions, pilot):
            if plan := _solvent_plan(pilot, self.regions, steps, int(_WORSE * self._search.hardness * unit)):
                return plan
        elif self.regions is None and pilot.may_suffice(steps, easy):
            plan = replace(pilot, most_steps=min(easy, pilot.most_steps)).plan(steps, thorough)
            if plan.expansion is not None:
                return plan
        with basis.timer("hard regions"):  # That has failed, so the regions are found anew.
            shell = basis.budget[Remedy.SHELL]
            self.regions = find_regions(pilot.matrix, basis.sites, basis.matrices.neutral_electrons(), shell)
        if self.regions is not None and not self._are_worth_diagonalising(self.regions, pilot):
            self.regions, self._search.failures = None, _MOST_FAILURES
        plan = _solvent_plan(pilot, self.regions, min(steps, easy), int(_HARDEST * unit)) if self.regions else None
        if plan and plan.expansion:
            self._search.hardness = max(plan.expansion.steps / unit, _EASY / _WORSE)
            return plan
        self.regions, self._search.failures = None, self._search.failures + (self.regions is not None)
        return None

    def _are_worth_diagonalising(self, regions: Regions, pilot: Pilot) -> bool:
        """Whether to diagonalise the regions costs less than the steps that the last gap would need without them."""
        basis = self._basis
        if basis.kept.gap is None or _is_large(regions):
            return True
        share = np.sum((regions.blocks.sizes / basis.sites.size) ** 3)
        whole = _STEPS_BY_GAP * np.log(1 / pilot.tolerance) / basis.kept.gap
        return bool(basis.affordable_steps(pilot.matrix, pilot.probes, share, 0) < whole / 2)

    def corrected(
        self, density: Density, plan: Plan, potential: np.ndarray, centre: float, electrons: Electrons, demand: Demand
    ) -> Attempt[Density]:
        """Return the `density` of the solvent's polynomial plus the regions' f − p. Energies count from `centre`."""
        budget = self._basis.budget
        try:
            with self._basis.timer("hard regions"):  # A thicker shell needs no new density of the solvent.
                regions, part, on_rim = until_checks_pass(
                    lambda: self._correction(density, plan, potential, electrons, demand), budget.must_repeat
                )
        except AccuracyError:  # Without regions, the whole system may still be solvable.
            yield Estimate("regions", np.inf, (Remedy.NEW_REGIONS,))
            raise
        top, bottom = Filling(part.levels.fermi, electrons.temperature)(np.array(plan.window))
        yield Estimate("solvent's edges", max(1 - top, bottom) / budget[Remedy.STEPS], (Remedy.NEW_REGIONS,))
        errors = {name: error + part.errors.get(name, 0.0) for name, error in density.errors.items()}
        populations, multipoles = density.populations.copy(), density.multipoles.copy()
        multipoles[regions.members] += part.multipoles
        populations[regions.rows] += part.populations
        return replace(
            density,
            populations=populations,
            multipoles=multipoles,
            band_energy=density.band_energy + part.band_energy - centre * part.populations.sum(),
            entropy=part.entropy,
            levels=_all_levels(plan, part.levels, electrons.count, len(populations)),
            forces=_added(density.forces, part.forces, regions.members),
            errors=part.errors | errors | {"region": on_rim},
            entries=tuple(
                whole.plus(own, regions.rows) for whole, own in zip(density.entries, part.entries, strict=True)
            ),
        )

    def _correction(
        self, density: Density, plan: Plan, potential: np.ndarray, electrons: Electrons, demand: Demand
    ) -> Attempt[tuple[Regions, Density, float]]:
        """Return the regions, their density of f − p, and its largest charge on their rim."""
        budget, regions, populations = self._basis.budget, self.regions, density.populations
        assert regions is not None and plan.expansion is not None
        if budget.take(Remedy.MORE_CORES):
            regions = replace(regions, cores=regions.cores | np.isin(regions.fragments, self._at_fault))
        if budget[Remedy.SHELL] > regions.shell:
            regions = replace(regions, shell=budget[Remedy.SHELL])
        if not regions.worthwhile:
            raise AccuracyError("The hard regions would fill the system.")
        remainder = Remainder(
            count=electrons.count - regions.electrons_outside(populations),
            temperature=electrons.temperature,
            polynomial=plan.expansion,
            window=plan.window,
            missing=electrons.count - float(populations.sum()),
            held=np.bincount(regions.blocks.groups, populations[regions.rows]),
            other_sites=len(regions.fragments) - len(regions.members),
        )
        self.regions, part = regions, self._solve(regions, potential[regions.members], remainder, demand)
        charges = np.add.reduceat(part.populations, regions.part.first[:-1])
        excess, by_site = estimates.rim(budget, part, charges, regions.rim, len(regions.fragments))
        on_rim = regions.fragments[regions.members[regions.rim]]
        self._at_fault = np.unique(on_rim[by_site > 1 / 2])  # Those near the limit would be the next to fail.
        few = np.any(by_site > 1) and len(self._at_fault) < _FEW_AT_FAULT * len(np.unique(on_rim))
        yield Estimate("region", excess, (*[Remedy.MORE_CORES] * bool(few), Remedy.SHELL))
        return regions, part, float(np.abs(charges[regions.rim]).max(initial=0))

    def _solve(self, regions: Regions, potential: np.ndarray, electrons: Remainder, demand: Demand) -> Density:
        basis, large = self._basis, _is_large(regions)
        if self._prepared is None or self._prepared[0] is not regions:
            matrices = basis.matrices.part(regions.members, self._large if large else None)
            if large:
                self._large.prepare(regions.part, matrices, self._stepping)
            self._prepared = regions, matrices
        if large:
            return self._large.solve(potential, electrons, demand)
        return window_density(regions, self._prepared[1], potential, electrons, demand, basis.resources.grid[0])


def _is_large(regions: Regions) -> bool:
    return bool(regions.blocks.sizes.max() > _LARGEST_DENSE)


def _solvent_plan(pilot: Pilot, regions: Regions, steps: int, most_steps: int) -> Plan | None:
    plan = SolventPilot.beside(pilot, regions.rows, regions.centre, min(steps, most_steps), most_steps).plan(
        steps, False
    )
    return plan if plan.expansion else None


def _all_levels(plan: Plan, part: Levels, electrons: float, orbitals: int) -> Levels:
    """Return the plan's two bands, with the regions' levels in the gap between, and the nearer edges of both.

    A quadrature cannot tell on which side of a band's edge a state lies, so each band is scaled to its true count.
    """
    whole, (low, high) = plan.levels, plan.window
    inside = (low < part.energies) & (part.energies < high)
    energies, capacities = part.energies[inside], part.capacities[inside]
    in_lower = electrons - capacities[energies < part.fermi].sum()
    upper = (whole.energies >= high).astype(int)
    scales = np.array([in_lower, 2 * orbitals - in_lower - capacities.sum()]) / np.bincount(upper, whole.capacities, 2)
    edges = part.fermi, np.fmax(whole.homo, part.homo), np.fmin(whole.lumo, part.lumo)
    return Levels(whole.energies, whole.capacities * scales[upper], *edges).including(energies, capacities)


def _added(whole: BandForces | None, part: BandForces | None, members: np.ndarray) -> BandForces | None:
    if whole is None or part is None:
        return None
    slopes, samples = whole.gradient.positions.copy(), whole.samples.copy()
    slopes[members] += part.gradient.positions
    samples[members] += part.samples
    return BandForces(Gradient(slopes, whole.gradient.strain + part.gradient.strain), samples)
