"""A run's constraints: the user's, the driver's own, and how they are stored."""

from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.constraints import FixAtoms, FixBondLengths, FixCom, dict2constraint
from ase.io.jsonio import decode, encode

from ..chemistry.selection import select
from ..runtime.errors import InputError
from .rigid import FixXHBonds

RIGID_KEY = "ase_css_rigid_xh"
"""In a frame's `info`: its bonds were held by the run's setting, not by a constraint of the user's."""


def users_constraints(atoms: Atoms, rigid_xh: bool = False) -> list[Any]:
    """Return the constraints less the driver's own, which come back with its trajectories.

    Those are a lone FixCom, and the last of the rigid bonds if the run has, or the frame had, `rigid_xh`.
    """
    kept = list(atoms.constraints)
    drivers = (FixXHBonds, FixBondLengths) if atoms.info.get(RIGID_KEY) else (FixXHBonds,) * rigid_xh
    if rigid := [constraint for constraint in kept if isinstance(constraint, drivers)]:
        kept.remove(rigid[-1])
    return [] if [type(constraint) for constraint in kept] == [FixCom] else kept


def drop_drivers_constraints(atoms: Atoms) -> None:
    """Leave a run's frame with the user's constraints alone, so that no later run takes the others for theirs."""
    atoms.set_constraint(users_constraints(atoms))
    atoms.info.pop(RIGID_KEY, None)


def with_fixed(constraints: list[Any], atoms: Atoms, selection: str | None) -> list[Any]:
    """Return the constraints, with one more for those of the selected atoms that they do not fix already."""
    if selection is None:
        return constraints
    chosen = select(atoms, selection)
    if chosen.all():
        raise InputError(f"The selection {selection!r} fixes every atom, so nothing could move. Narrow it.")
    for constraint in constraints:
        if isinstance(constraint, FixAtoms):
            chosen[constraint.index] = False
    return [*constraints, FixAtoms(mask=chosen)] if chosen.any() else constraints


def to_text(constraints: Sequence[Any]) -> str:
    """ASE's form of rigid bonds leaves out their lengths, so ours have one of their own."""
    return encode(
        [
            {"name": "FixXHBonds", "pairs": each.pairs, "lengths": each.lengths}
            if type(each) is FixXHBonds
            else each.todict()
            for each in constraints
        ]
    )


def from_text(text: str) -> list[Any]:
    return [
        FixXHBonds.of_pairs(entry["pairs"], entry["lengths"])
        if entry["name"] == "FixXHBonds"
        else dict2constraint(entry)
        for entry in decode(text)
    ]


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
