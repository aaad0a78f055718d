"""From a short Lanczos run on H′, the **pilot**, to the Fermi level and the polynomial that every probe then gets.

A **quick look** at the spectrum starts from a few vectors, and counts the states below a gap only roughly. A **thorough
look** starts from all probes, and counts them exactly. The result of either is a **plan**.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from ase.units import Hartree, kB

from ...runtime.errors import AccuracyError
from ...sparse.blocks import Workspace
from ...sparse.lanczos import Spectrum, look_at_spectrum
from ...sparse.matrix import TiledMatrix
from ...sparse.polynomial import Expansion, expand
from ...sparse.probing import Probes
from ..fermi import Filling, fill
from ..protocol import Density, Electrons, Levels

_PILOT_PER_STEP = 1.4  # A pilot this much longer than the expansion has found the gap's edges well enough.
_LONGEST_GUESS = 600  # Lanczos steps; if a quick look has shown no gap by then, a thorough one is taken.
_STEPS_PER_PILOT = 4  # A pilot run can serve a polynomial up to this many times its own length.
_LEAST_CHANGE = 1.15  # A pilot's length changes by at least this factor.
_COUNT_SLACK = 0.4  # states; the error with which a thorough look counts those below a gap.
# A quick look may err by this times the square root of the number of orbitals more. In a protein half of it was seen.
_QUICK_NOISE = 0.3
# A run of m steps resolves about 1/m of the spectrum, so it can drop the tiles below a constant over m.
_COLD_DETAIL = 0.02  # Hartree; that constant, if only the gap is to be found,
_WARM_DETAIL = 0.005  # Hartree; and if the levels within k_B T of the Fermi level matter.
_USUAL_WIDTH = 1.0  # Hartree; the width that a spectrum is taken to have before it has been seen.


def no_gap(levels: Levels, electrons: Electrons, steps: int, level: str) -> AccuracyError:
    return AccuracyError(
        f"The gap is at most {(levels.lumo - levels.homo) * Hartree:.2g} eV, which at "
        f"{electrons.temperature * Hartree / kB:.0f} K needs more than {steps} Krylov steps for accuracy="
        f"'{level}'. Check the total charge; for a metal or a radical, raise electronic_temperature "
        "(1000 K or more) or use solver='exact'."
    )


@dataclass(frozen=True)
class Remainder(Electrons):
    """The electrons of the hard regions, of which the density of a `polynomial` holds all but `missing`."""

    polynomial: Expansion
    window: tuple[float, float]  # The gap in which it is not the Fermi function.
    missing: float
    held: np.ndarray  # What it holds in each region.
    other_sites: int  # How many lie outside the regions.

    def among_all(self, samples: np.ndarray) -> np.ndarray:
        """Only half the others count, since their own errors take up part of the limits."""
        return np.concatenate([samples, np.zeros((self.other_sites // 2, *samples.shape[1:]))])

    @property
    def signature(self) -> list[float]:
        return [*super().signature, *self.polynomial.coefficients.tolist()]

    def restore_count(self, density: Density, centre: float) -> tuple[Density, float]:
        """A difference of two densities cannot be scaled. Their sum will be."""
        found = float(density.populations.sum())
        return replace(density, band_energy=density.band_energy + centre * found), found - self.missing


@dataclass(frozen=True)
class Plan:
    """The spectrum, its filling, and the polynomial for that. `expansion` is None if it would be too long."""

    levels: Levels
    bands: np.ndarray
    filling: Filling
    expansion: Expansion | None
    gapped: bool  # Every state is full or empty.
    pilot_steps: int  # A good length for the next pilot.
    crowding: float = 1.0  # The largest share of the electrons per Hartree in any band.
    ambiguous: bool = False  # Another gap might hold the Fermi level.
    hidden: np.ndarray | None = None  # The rows whose states it leaves to the hard regions.

    @property
    def window(self) -> tuple[float, float]:
        """The gap between the solvent's two bands."""
        return float(self.bands[0, 1]), float(self.bands[1, 0])


@dataclass(frozen=True)
class Pilot:
    """Looks at the spectrum of `matrix`, thoroughly wherever a quick look leaves doubt."""

    matrix: TiledMatrix
    probes: Probes
    workspace: Workspace
    electrons: Electrons
    tolerance: float
    most_steps: int
    last_fermi: float | None  # Of the gaps that a quick look cannot tell apart, the one that holds this is taken.
    fixed_steps: int | None = field(default=None, kw_only=True)  # However accurate that length is.

    def plan(self, steps: int, thorough: bool) -> Plan:
        """Lengthen the run, from `steps`, until the Fermi function is matched within the tolerance.

        Heat changes nothing across a wide gap. So the finer look that it needs is taken only once no such gap shows,
        or if the last run was long enough to resolve the heat.
        """
        longest, warm = int(_PILOT_PER_STEP * self.most_steps), self._resolves_heat(_USUAL_WIDTH, steps)
        while True:
            steps = min(steps, longest)
            spectrum = self._look(steps, thorough, warm=warm)
            # A run ends early once it has found every distinct level, as in a small molecule.
            exhausted = max(len(run.alpha) for run in spectrum.runs) < steps
            plan = self._filled(spectrum, steps, thorough)
            resolved = self._resolves_heat(np.ptp(spectrum.bands), np.inf if exhausted else steps)
            # If no gap shows, the most detailed look is tried before the run is made any longer.
            finest = thorough and (warm or not resolved)
            if not (finest or plan.gapped) and (resolved or exhausted or steps > _LONGEST_GUESS):
                thorough, warm = True, warm or resolved
                continue
            last, wanted = exhausted or steps == longest, 2 * steps
            if plan.gapped or resolved:  # The Fermi level is known, so a polynomial can be fitted.
                expansion = self._expand(
                    spectrum, plan.filling, self.tolerance, min(self.most_steps, _STEPS_PER_PILOT * steps)
                )
                matched = expansion.error <= self.tolerance
                wanted = int(_PILOT_PER_STEP * expansion.steps) if plan.gapped or not matched else steps
                if matched and (wanted <= steps or last):
                    if self.fixed_steps:
                        expansion = self._expand(spectrum, plan.filling, 0.0, self.fixed_steps)
                    shorter = int(np.sqrt(_LEAST_CHANGE) * wanted) + 1  # With a margin, or it would soon need a rerun.
                    return replace(
                        plan, expansion=expansion, pilot_steps=shorter if _LEAST_CHANGE * shorter < steps else steps
                    )
                last |= not plan.gapped and expansion.steps == self.most_steps
            if last:
                return plan
            steps = max(min(wanted, 2 * steps), int(_LEAST_CHANGE * steps))

    def _filled(self, spectrum: Spectrum, steps: int, thorough: bool) -> Plan:
        """Return a plan that has its Fermi level, but no expansion yet."""
        gaps, temperature = self._gaps(spectrum, thorough), self.electrons.temperature
        low, high = self._likeliest(gaps)
        # At both edges, f is within a third of the tolerance of 0 or 1.
        gapped = high - low > 2 * temperature * np.log(3 / self.tolerance)
        energies, capacities = spectrum.levels, 2 * spectrum.weights
        filling = Filling((low + high) / 2, 0.0) if gapped else fill(energies, capacities, self.electrons, 1e-6)
        levels = Levels(energies, capacities, filling.fermi, *spectrum.edges(filling.fermi))
        electrons, bands = capacities * filling(energies), spectrum.own_bands
        per_hartree = np.histogram(energies, bands.ravel(), weights=electrons)[0][::2] / np.diff(bands).ravel()
        crowding = max(float(per_hartree.max()) / max(electrons.sum(), 1.0), 1.0)
        return Plan(levels, spectrum.bands, filling, None, gapped, steps, crowding, len(gaps) > 1)

    def _resolves_heat(self, width: float, steps: float) -> bool:
        """A Gauss quadrature converges twice as fast as the expansion of the same function over this `width`."""
        temperature, digits = self.electrons.temperature, np.log(1 / self.tolerance)
        return temperature > 0 and np.pi * temperature * _STEPS_PER_PILOT * steps > width * digits

    @staticmethod
    def may_suffice(pilot_steps: int, most_steps: int) -> bool:
        """Whether the last pilot was short enough that a polynomial of `most_steps` steps is worth trying."""
        return pilot_steps <= _PILOT_PER_STEP * most_steps

    def confirms(self, plan: Plan) -> bool:
        """Return whether a thorough look counts the right number of states below the plan's gap.

        It need not find the gap, so it is short: at the length of the expansion, its error is tolerance² per state.
        """
        if plan.expansion is None or not plan.gapped:
            return False
        states = self.electrons.count / 2
        spectrum = self._look(int(plan.expansion.steps * np.log(3 * states) / np.log(self.tolerance**-2)) + 1, True)
        return bool(abs(spectrum.count_below(np.array(plan.filling.fermi)) - states) < _COUNT_SLACK)

    def _expand(self, spectrum: Spectrum, filling: Filling, tolerance: float, most_steps: int) -> Expansion:
        done = self.electrons.polynomial if isinstance(self.electrons, Remainder) else None
        function = filling if done is None else lambda energies: filling(energies) - done(energies)
        slopes = filling.slope(spectrum.levels) - (0 if done is None else done.slope(spectrum.levels))
        expansion = expand(function, spectrum.bands, tolerance, most_steps, spectrum)
        return expansion.conserving(spectrum, function, float(spectrum.weights @ slopes), self.matrix.values.dtype)

    def _look(self, steps: int, thorough: bool, hidden: np.ndarray | None = None, warm: bool = False) -> Spectrum:
        threshold = max(self.matrix.threshold, (_WARM_DETAIL if warm else _COLD_DETAIL) / steps)
        if thorough:  # Dropped tiles miscount by about 0.1·threshold² states per row.
            threshold = 0.0 if warm else min(threshold, 0.5 / np.sqrt(self.probes.sites.size))
        return look_at_spectrum(self.matrix, self.probes, self.workspace, steps, threshold, thorough, hidden)

    def _likeliest(self, gaps: np.ndarray) -> tuple[float, float]:
        known = [gap for gap in gaps.tolist() if self.last_fermi is not None and gap[0] < self.last_fermi < gap[1]]
        return max(known or gaps.tolist(), key=lambda gap: gap[1] - gap[0], default=(0.0, 0.0))

    def _gaps(self, spectrum: Spectrum, thorough: bool) -> np.ndarray:
        """Return the gaps (n, 2) below which the right number of states may lie."""
        states, bands = self.electrons.count / 2, spectrum.bands
        if abs(states - round(states)) > 1e-9:
            return np.empty((0, 2))
        gaps = np.column_stack([np.r_[bands[0, 0] - 1, bands[:, 1]], np.r_[bands[:, 0], bands[-1, 1] + 1]])
        noise = _COUNT_SLACK + (0 if thorough else _QUICK_NOISE * np.sqrt(self.probes.sites.size))
        return gaps[np.abs(spectrum.count_below(gaps.mean(axis=1)) - states) < noise]


@dataclass(frozen=True)
class SolventPilot(Pilot):
    """Plans for the gap, round `last_fermi`, of the states outside the `hidden` rows.

    The polynomial must still be right above and below that gap, as far as the whole spectrum reaches.
    """

    hidden: np.ndarray
    within: Spectrum  # As the hidden rows see it.

    @classmethod
    def beside(cls, pilot: Pilot, hidden: np.ndarray, centre: float, steps: int, most_steps: int) -> "SolventPilot":
        others = np.delete(np.arange(pilot.probes.sites.size), hidden)
        return cls(
            pilot.matrix, pilot.probes, pilot.workspace, Electrons(pilot.electrons.count, 0.0), pilot.tolerance,
            most_steps, centre, hidden, pilot._look(steps, False, others),
        )  # fmt: skip

    def plan(self, steps: int, thorough: bool) -> Plan:
        """Its levels are those of all rows, outside the gap."""
        plan = super().plan(steps, thorough)
        if plan.expansion is None:
            return plan
        outside = self.within.confined(plan.bands)
        return replace(plan, hidden=self.hidden, levels=plan.levels.including(outside.levels, 2 * outside.weights))

    def _look(self, steps: int, thorough: bool, hidden: np.ndarray | None = None, warm: bool = False) -> Spectrum:
        spectrum = super()._look(steps, thorough, self.hidden)
        edges = spectrum.bands.ravel()
        above = int(np.searchsorted(edges, self.last_fermi or 0.0))
        if above % 2 or above in (0, len(edges)):
            return spectrum
        low, high = min(edges[0], self.within.bands[0, 0]), max(edges[-1], self.within.bands[-1, 1])
        return spectrum.confined(np.array([(low, edges[above - 1]), (edges[above], high)]))

    def _gaps(self, spectrum: Spectrum, thorough: bool) -> np.ndarray:
        gap = spectrum.bands.ravel()[1:3]
        return gap[None] if len(spectrum.bands) == 2 and gap[0] < self.last_fermi < gap[1] else np.empty((0, 2))
