"""The total charge and the parameter set of a structure, into our files and out of anyone's."""

from copy import copy
from numbers import Real

import numpy as np
from ase import Atoms

from ..calculator import Identity
from ..validation import CHARGE_ROUNDING, ORIGIN_KEY
from .source import Source


def set_total_charge(atoms: Atoms, charge: float) -> None:
    """Make the initial charges add up to `charge`. If they do not already, the first atom takes all of it."""
    if abs(atoms.get_initial_charges().sum() - charge) > CHARGE_ROUNDING:
        atoms.set_initial_charges(np.r_[charge, np.zeros(len(atoms) - 1)])


def as_output(atoms: Atoms, identity: Identity) -> Atoms:
    """Return a copy of computed atoms, with their results, that carries its charge, its spin and its parameter set."""
    output = atoms.copy()
    set_total_charge(output, identity.charge)
    output.set_initial_magnetic_moments(atoms.calc.results.get("magmoms"))
    output.info |= identity.info
    output.calc = copy(atoms.calc)  # A shallow copy holds the same results.
    output.calc.atoms = output.copy()
    return output


def take_up_statements(source: Source, atoms: Atoms) -> None:
    """Move a total charge that the file states, or that its computed charges imply, into the initial charges."""
    results, initial = getattr(atoms.calc, "results", {}), float(atoms.get_initial_charges().sum())
    stated = atoms.info.pop("charge", None)
    if isinstance(stated, Real) and np.isfinite(float(stated)):
        if atoms.get_initial_charges().any() and abs(initial - float(stated)) > CHARGE_ROUNDING:
            source.note(f"its total charge of {stated:g} replaces its atoms' charges, which add up to {initial:g}")
        set_total_charge(atoms, float(stated))
    elif "charges" in results and not atoms.get_initial_charges().any():
        total = float(np.sum(results["charges"]))
        if abs(total - round(total)) < CHARGE_ROUNDING:
            set_total_charge(atoms, round(total))
    if getattr(atoms.calc, "name", "") == "csscalculator":  # ASE stores the keywords that differ from the defaults.
        atoms.info.setdefault(ORIGIN_KEY, atoms.calc.parameters.get("parameters") or "water-1")
    if atoms.calc is not None and hasattr(atoms.calc, "atoms"):
        atoms.calc.atoms = atoms.copy()  # So that the stored results still count as those of these atoms.
