"""Whether a run's motion is the true one, as diffusion coefficients, lifetimes and rates need."""

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from ..io.log import FRICTION_KEY
from ..runtime.errors import InputError

_MOST_FRICTION = 0.5  # 1/ps; water's own is about 10, so this slows its diffusion by 5%
_HYDROGEN_SLACK = 0.05  # u; a hydrogen whose mass is farther from 1, 2 or 3 is no isotope
_LEAST_LOSS = 0.4  # u; no common isotope of C, N or O is so much lighter than its element


def spoilt_by(atoms: Atoms) -> str:
    """Return what in this frame shows that its run's motion is artificial, with the remedy; or nothing."""
    if (friction := atoms.info.get(FRICTION_KEY, 0.0)) > _MOST_FRICTION:
        return (
            f"the run's thermostat has a friction of {friction:.3g} per ps, which slows all motion. Run with the "
            "default thermostat"
        )
    masses, donors = atoms.get_masses(), np.isin(atoms.numbers, (6, 7, 8))
    hydrogens = masses[atoms.numbers == 1]
    no_isotope = np.abs(hydrogens - np.clip(np.rint(hydrogens), 1, 3)) > _HYDROGEN_SLACK
    repartitioned = np.any(atomic_masses[atoms.numbers[donors]] - masses[donors] > _LEAST_LOSS)
    if no_isotope.any() or repartitioned and hydrogens.max(initial=0) > 1 + _HYDROGEN_SLACK:
        return (
            f"the run's hydrogens have an artificial mass of {hydrogens.max():.3g}, which changes all motion. Run with "
            "real masses"
        )
    return ""


def withhold(what: str, reason: str, insist: bool) -> None:
    if reason and not insist:
        raise InputError(f"{what} is withheld: {reason}, or pass insist=True (--insist) to have it anyway.")
