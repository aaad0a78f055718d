"""A run's constraints: the user's, the driver's own, and how they are stored."""

from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.constraints import FixCom, dict2constraint
from ase.io.jsonio import decode, encode

from ..runtime.errors import InputError


def users_constraints(atoms: Atoms) -> list[Any]:
    """Return the constraints less a lone FixCom. That one is the driver's, and comes back with its trajectories."""
    return [] if [type(constraint) for constraint in atoms.constraints] == [FixCom] else list(atoms.constraints)


def to_text(constraints: Sequence[Any]) -> str:
    return encode([constraint.todict() for constraint in constraints])


def from_text(text: str) -> list[Any]:
    return [dict2constraint(entry) for entry in decode(text)]


def check_storable(constraints: Sequence[Any]) -> None:
    """Refuse a constraint that would not come back from a checkpoint as it is."""
    for constraint in constraints:
        try:
            (restored,) = from_text(to_text([constraint]))
        except Exception:  # It has no todict, or one that ASE cannot write or read.
            restored = None
        if type(restored) is not type(constraint):
            raise InputError(
                f"The constraint {type(constraint).__name__} cannot be stored in a checkpoint, so the run could not be "
                "resumed. Use one of ASE's own constraints, or one of ASE's integrators inside "
                "`with atoms.calc.extended_dynamics():`."
            )
