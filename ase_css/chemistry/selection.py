"""Choosing atoms by a short text, such as "solute O", "not H" or "0-11,20". docs/preparing.md lists the words."""

import re
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ..runtime.errors import InputError
from .molecules import in_water, molecule_labels

_ARRAYS = {"name": "atomtypes", "resname": "residuenames"}
_WORDS = (
    "an element, water, solute, hydronium, hydroxide, all, an index or a range like 0-11, name=OW, resname=ALA, "
    "or z<5.2"
)


IONS = {"hydronium": 1, "hydroxide": -1}


def follows_ions(*texts: str) -> bool:
    """Whether selections name an ion that hops, so that they must be made anew in each frame."""
    return any(name in str(text) for name in IONS for text in texts)


def select(atoms: Atoms, text: str, may_be_empty: bool = False) -> np.ndarray:
    """Return which atoms (n,) fit every word. A word may list alternatives with commas, and `not` negates the next."""
    if not isinstance(text, str):
        raise InputError(f"A selection is a text, like 'solute O' or '0-11'; not {text!r}.")
    chosen, negated, terms = np.ones(len(atoms), bool), False, _Terms(atoms)
    words = re.sub(r"\s*([,<>=-])\s*", r"\1", text).split()
    for word in words:
        if word == "not":
            negated = not negated
        elif word != "and":
            chosen &= np.any([terms.mask(term) for term in word.split(",")], axis=0) != negated
            negated = False
    if negated or not words:
        raise InputError(f"The selection {text!r} is incomplete. Its words can be {_WORDS}.")
    if not (chosen.any() or may_be_empty):
        raise InputError(f"The selection {text!r} fits no atom of {atoms.get_chemical_formula()}. Check its words.")
    return chosen


class _Terms:
    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms

    @cached_property
    def _labels(self) -> np.ndarray:
        return molecule_labels(self._atoms)

    def mask(self, term: str) -> np.ndarray:
        atoms, indices = self._atoms, np.arange(len(self._atoms))
        if term in ("water", "solute"):
            return in_water(atoms, self._labels) == (term == "water")
        if term in IONS:
            return in_water(atoms, self._labels, IONS[term])
        if term == "all":
            return indices >= 0
        if term in atomic_numbers:
            return atoms.numbers == atomic_numbers[term]
        if match := re.fullmatch(r"(\d+)(?:-(\d+))?", term):
            first, last = int(match[1]), int(match[2] or match[1])
            if not first <= last < len(atoms):
                raise InputError(f"There are no atoms {term}: they are numbered from 0 to {len(atoms) - 1}.")
            return (first <= indices) & (indices <= last)
        if match := re.fullmatch(r"([xyz])([<>])([-+]?(?:\d+\.?\d*|\.\d+))", term):
            heights = atoms.positions[:, "xyz".index(match[1])] - float(match[3])
            return heights < 0 if match[2] == "<" else heights > 0
        if match := re.fullmatch(r"(name|resname)=(.+)", term):
            if not atoms.has(_ARRAYS[match[1]]):
                raise InputError(f"{term} needs names, and these atoms have none. Select by element or by index.")
            return np.char.strip(atoms.arrays[_ARRAYS[match[1]]].astype(str)) == match[2]
        raise InputError(f"{term!r} in a selection is unknown. A word can be {_WORDS}.")
