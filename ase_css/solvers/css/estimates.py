"""Every estimate of CSS's error, in the order in which a density meets them. They only measure.

The allowances were set against diagonalisation, on the systems of benchmarks/estimates.py.
"""

import numpy as np
from ase.units import Bohr, Hartree

from ...coulomb.long_waves import LongWaves
from ...runtime.checks import Estimate
from ..errors import force_excess, rms
from ..protocol import Density
from .budget import SMALLEST_THRESHOLD, ErrorBudget, Remedy

COUNTABLE = 1.0
"""With a larger bias, in electrons, the count cannot tell that a state is filled wrongly."""

_SPARE_THRESHOLDS = 40  # The error allowed in X and H′, in thresholds. Up to here, that of ρ was measured to dominate.
_WATER_GAP = 0.4  # Hartree; the gap for which the accuracy levels were set.
_SLACK = 1.5  # A number may exceed its ideal by this factor, or each small shift of the spectrum would force a repeat.
_BROAD = 5.0  # per Hartree; bands are narrow if one holds a larger share of the electrons. Water has half of this.
_SINGLE_NARROWNESS = 2.5  # Bands this many times as narrow, as in rock salt, need double precision.
_MOST_NARROWNESS = 6.7  # That of neon. Narrower bands are treated like those.
_LAST_TERMS = 4  # The last two terms of a converged series are up to this many times its error.
_GROSS = 10  # A larger excess does not come from too few steps, but from a state that the pilot run has missed.
_SAFETY = 1.5  # The true errors of the charges have been up to this many times their samples.
_FEW_SAMPLES, _FEW_SAFETY = 8, 3.5  # With fewer samples, polyacetylene's largest error has been 4 times theirs.
_ENERGY_SAFETY = 1.2  # The true deviation of the energy has been 0.6 to 1 times what its samples give.
# Hartree per electron. With too few colours, ρ_E's asymmetry is 0.02 to 0.22 times ρ's in water, diamond and a protein.
_PER_CONTAMINATION = 0.25
_ROUNDING_PER_EPSILON = 8.0  # eV per atom and machine epsilon; single precision biases water's energy by up to 1e-6.
_NOISE_ROOM = 1 / 3  # The energy's noise may always take this share of the limit. Beyond that, the bias must fall,
_BIAS_ROOM = 1 / 4  # down to this share. Halving the threshold leaves a quarter, and costs less than more colours.
_PER_ELECTRON = 0.4 * Hartree  # eV; the energy of a misplaced electron.
_LARGEST_WAVE = 0.2 / Hartree  # 0.2 V; a larger false potential makes the charges slosh.
_FORCE_PER_FIELD = 2.5  # e; an atom has about 0.3 e in each component, and the estimate may be low by 3 to 5 times.
_COUNT_NOISE = 0.7  # electrons; the count may be off by this, which is far below the 2 of a wrongly filled state.
_HARMLESS = 0.1  # A miscount per electron is harmless below this share of the level's rms charge error.


def spare_probe(budget: ErrorBudget, name: str, error: float, exact: bool) -> Estimate:
    """X S X − 1 or X H X − H′, on a vector unrelated to the colours.

    With an `exact` colouring, the error is that of the dropped entries. So the threshold must fall, and the allowance
    must not fall with it.
    """
    threshold = budget.at_start(Remedy.THRESHOLD) if exact else budget[Remedy.THRESHOLD]
    allowed = _SPARE_THRESHOLDS * (threshold + np.finfo(budget.settings.dtype).eps)
    remedy = Remedy.THRESHOLD if exact else Remedy.BASIS_COLORS
    return Estimate(name, error / allowed, (remedy,) if np.isfinite(error) else ())


def threshold_over_gap(budget: ErrorBudget, gap: float) -> Estimate:
    """An error δ of H′ changes ρ by δ/gap. Allows what water has, or a quarter of the limit."""
    settings = budget.settings
    wanted = max(settings.threshold / _WATER_GAP, settings.limits.charge_max / 4) * gap
    wanted = max(wanted, SMALLEST_THRESHOLD[settings.precision])
    return Estimate("threshold", budget[Remedy.THRESHOLD] / (_SLACK * wanted), (Remedy.THRESHOLD,))


def narrow_bands(budget: ErrorBudget, crowding: float) -> Estimate:
    """`crowding` is the largest share of the electrons per Hartree in any band.

    Across a wide band, the polynomial's errors and its rounding cancel in the energy. In a gas or an ionic solid, most
    electrons have nearly the same energy, and so the same error.
    """
    narrowness = min(crowding / _BROAD, _MOST_NARROWNESS)
    if narrowness > _SINGLE_NARROWNESS and budget.settings.precision == "float32":
        return Estimate("rounding", narrowness / _SINGLE_NARROWNESS, (Remedy.DIGITS,))
    wanted = budget.settings.krylov_tolerance / narrowness**3
    return Estimate("narrow bands", budget[Remedy.STEPS] / (_SLACK * wanted), (Remedy.STEPS,))


def truncation(budget: ErrorBudget, change: float, regions: bool = False) -> Estimate:
    """What the last two steps added to any entry. With `regions`, a gap state's tail may lie outside them."""
    excess = change / (_LAST_TERMS * budget.at_start(Remedy.STEPS))
    remedies = (Remedy.STEPS, *[Remedy.SHELL | Remedy.NEW_REGIONS] * regions)
    if excess < _GROSS:
        return Estimate("krylov", excess, remedies, spoils=False)
    return Estimate("missed state", excess, (Remedy.THOROUGH_LOOK, *remedies))


def truncation_field(budget: ErrorBudget, waves: LongWaves) -> Estimate:
    """A finite polynomial misplaces a little charge. In a large box, the field of that charge adds up."""
    force, sloshing = _FORCE_PER_FIELD * waves.field * Hartree / Bohr, waves.potential / _LARGEST_WAVE
    return Estimate(
        "field", max(force / budget.limits.force_rms, sloshing), (Remedy.STEPS,), spoils=sloshing > _SLACK**2
    )


def _more_colors(exact: bool) -> tuple[Remedy, ...]:
    """If every orbital has its own colour, or more have not helped, the thresholds are at fault.

    With a lower one, the spare probe asks for more colours for X if those are needed.
    """
    return (Remedy.COLORS, Remedy.THRESHOLD | Remedy.STEPS)[exact:]


def contamination(budget: ErrorBudget, samples: np.ndarray, exact: bool) -> Estimate:
    """What orbitals of one colour add to each other's charges. It shows as an asymmetry of ρ.

    The samples come from other pairs of orbitals than the errors do. If a few pairs make up all of them, as along a
    chain, the largest sample can be far below the largest error. Their effective number is (Σ s²)² / Σ s⁴.
    """
    typical, largest = rms(samples) / budget.limits.charge_rms, np.abs(samples).max() / budget.limits.charge_max
    squares = np.square(samples, dtype=float)
    fewness = _FEW_SAMPLES * (squares @ squares) / (squares.sum() ** 2 + 1e-300)
    excess = np.maximum(_SAFETY * typical, np.cbrt(_SAFETY) * min(1 + fewness**2, _FEW_SAFETY) * largest)
    return Estimate("contamination", float(excess), _more_colors(exact), spoils=False)


def energy_noise(
    budget: ErrorBudget, energies: np.ndarray, charges: np.ndarray, bias: float, exact: bool
) -> list[Estimate]:
    """The asymmetry of ρ_E, as the atoms' `energies`. Three deviations of their mean must fit in beside the `bias`.

    Contamination shows in the asymmetry of the `charges` too. What ρ_E has beyond that is the error of X, which the
    energy is corrected for. Colours lower the noise, and the threshold lowers the bias. So each is judged alone,
    against what the other leaves.
    """
    of_an_atom = min(rms(energies), _PER_CONTAMINATION * rms(charges))
    noise = 3 * _ENERGY_SAFETY * Hartree * of_an_atom / np.sqrt(len(energies))
    limit = budget.limits.energy
    shared = limit - _ROUNDING_PER_EPSILON * np.finfo(budget.settings.dtype).eps
    for_noise = max(shared - min(bias * Hartree, _BIAS_ROOM * limit), _NOISE_ROOM * limit)
    for_bias = limit if noise <= _NOISE_ROOM * limit else max(shared - noise, _BIAS_ROOM * limit)
    return [
        Estimate("energy noise", noise / for_noise, _more_colors(exact)),
        Estimate("energy beside noise", np.sqrt(bias * Hartree / for_bias), (Remedy.THRESHOLD,)),
    ]


def force_asymmetry(budget: ErrorBudget, samples: np.ndarray, exact: bool) -> Estimate:
    """An atom's rows of ρ and its columns must give the same force. Their difference samples the error."""
    return Estimate("force", force_excess(samples, budget.limits), _more_colors(exact))


def energy_bias(budget: ErrorBudget, bias: float) -> Estimate:
    """What the dropped entries of H′ take from the energy of an atom, in Hartree. It has one sign, so it adds up.

    It grows as the square of the threshold, so the excess is its root.
    """
    return Estimate("energy", np.sqrt(bias * Hartree / budget.limits.energy), (Remedy.THRESHOLD,), spoils=False)


def rim(
    budget: ErrorBudget, part: Density, charges: np.ndarray, outermost: np.ndarray, atoms: int
) -> tuple[float, np.ndarray]:
    """Return the excess of the regions' correction on their `outermost` sites, and that of each of those sites.

    All of it may be error, since a molecule that has lost its neighbours can have a false level in the gap.
    """
    limits, charges = budget.limits, np.abs(charges[outermost])
    forces = (
        part.forces.gradient.positions[outermost, :3] * Hartree / Bohr if part.forces else np.zeros((len(charges), 3))
    )
    by_site = np.maximum(charges / limits.charge_max, np.abs(forces).max(axis=1) / limits.force_max)
    shares = [by_site.max(initial=0), _PER_ELECTRON * charges.sum() / atoms / limits.energy]
    shares.append(np.linalg.norm(charges) / np.sqrt(atoms) / limits.charge_rms)
    shares.append(np.linalg.norm(forces) / np.sqrt(3 * atoms) / limits.force_rms)
    return float(np.max(shares)), by_site


def electron_count(budget: ErrorBudget, miscount: float, electrons: float, regions: bool) -> Estimate:
    """Tr ρS − N, which shows a Fermi level in the wrong gap.

    Probing and thresholds bias the count in proportion to size. Once a thorough look has counted the states, a small
    remainder is that bias, and is allowed from then on.
    """
    harmless = _HARMLESS * budget.limits.charge_rms * electrons
    bias = budget[Remedy.COUNT_BIAS] * electrons
    allowed = _COUNT_NOISE + bias
    if bias <= COUNTABLE:  # The bias could also hide a wrongly filled state.
        allowed = min(allowed, 2 - bias)
    if regions:
        return Estimate("count", abs(miscount) / allowed, (Remedy.NEW_REGIONS,))
    last = Remedy.COUNT_BIAS if abs(miscount) <= harmless else Remedy.STEPS
    return Estimate("count", abs(miscount) / allowed, (Remedy.THOROUGH_LOOK, last))
