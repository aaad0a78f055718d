"""The one resolver of elements, for every format: from what a file calls an atom to what it can be."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from ..chemistry.molecules import WATER_RESIDUES

VIRTUAL = "X"
"""A site that is no atom, such as the fourth of TIP4P water."""
ISOTOPES = {"D": 2.01410178, "T": 3.01604928}
"""Masses of the hydrogens that have symbols of their own."""


def isotope_mass(atomic_number: int, mass_number: int) -> float:
    """Return the mass in u. Beyond hydrogen it is the mass number, which is right to 0.25%."""
    of_hydrogen = {1: 1.00782503, 2: ISOTOPES["D"], 3: ISOTOPES["T"]} if atomic_number == 1 else {}
    return of_hydrogen.get(mass_number, float(mass_number))


_VIRTUAL_NAME = re.compile(r"X+|MW|M|EPW?|LP[A-Z]?|DUM?|VS|BQ")
_ION_NAMES = {
    "SOD": "Na", "CLA": "Cl", "POT": "K", "CAL": "Ca", "LIT": "Li", "RUB": "Rb", "CES": "Cs", "BAR": "Ba",  # CHARMM
    "IP": "Na", "IM": "Cl",  # Amber
}  # fmt: skip
_ORGANIC = "HCNOSP"  # The first letters that force fields follow with a position: CA, HG, NE.
_UNMISTAKABLE = ("CL", "BR", "FE", "ZN", "MG", "MN", "CU", "SI", "SE", "LI", "AL")
_BIOLOGICAL = re.compile(
    r"[NC]?(ALA|ARG|AS[NPH]|CY[SXM2]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR|VAL)[A-Z12]?"
    r"|ACE|NME|[DR][ACGTU][35N]?|[ACGU][35]?|ADE|CYT|GUA|THY|URA|[AG][TDM]P|NA[DP]|FAD|HEME?|HEC"
)
_MASS_WINDOW = 0.03  # u; force fields round masses to this, and cobalt and nickel are 0.24 apart
_MOST_MOVED_MASS = 13  # u; a force field may move up to 12 from a carbon to its hydrogens
_UNITED = {
    f"{symbol}H{count if count > 1 else ''}": atomic_masses[atomic_numbers[symbol]] + count * atomic_masses[1]
    for symbol, most in (("C", 4), ("N", 3), ("O", 2), ("S", 1))
    for count in range(1, most + 1)
}
_UNITED_WINDOW = 0.008  # u; CH is 0.016 from carbon-13
_DRUDE_MASS = 0.9  # u; such particles have 0.4, or 0.8


class Label(NamedTuple):
    """All that a file says about one atom."""

    name: str
    residue: str = ""
    stated: str = ""  # A field that is meant for the element.
    letters: int = 0  # How many letters the element has by the PDB's column alignment; 0 if unknown.
    alone: bool = False  # It is the only atom of its residue.
    mass: float | None = None  # A force field's, which need not be the element's own.


class Reading(NamedTuple):
    """An element, isotope or VIRTUAL; None if there is no telling.

    A name like NA has a `rival`, and then the distance to the nearest atom is asked. If the file has `hinted` at
    `symbol`, the distance can only raise a doubt.
    """

    symbol: str | None
    rival: str | None = None
    hinted: bool = False


def symbol_of(text: str) -> str | None:
    """Return the element or isotope for its symbol in any case, or for its atomic number."""
    if text.isascii() and text.isdigit():
        return chemical_symbols[int(text)] if int(text) < len(chemical_symbols) else None
    symbol = text.capitalize()
    return symbol if symbol in atomic_numbers or symbol in ISOTOPES else None


def united_group(mass: float) -> str | None:
    """Return "CH2" for 14.027: the group of an atom and its hydrogens that has this mass, if no element is nearer."""
    name = min(_UNITED, key=lambda group: abs(_UNITED[group] - mass))
    miss = abs(_UNITED[name] - mass)
    return name if miss < min(_UNITED_WINDOW, np.abs(atomic_masses[1:] - mass).min()) else None


def symbol_of_mass(mass: float) -> str | None:
    """A Drude particle is VIRTUAL, and a united atom has the symbol of its centre."""
    if mass < _DRUDE_MASS:
        return VIRTUAL
    if group := united_group(mass):
        return group[0]
    masses = dict(zip(chemical_symbols[1:87], atomic_masses[1:87], strict=True)) | ISOTOPES
    nearest = min(masses, key=lambda symbol: abs(masses[symbol] - mass))
    return nearest if np.abs(masses[nearest] - mass) < _MASS_WINDOW + 1e-3 * mass else None


def is_water(residue: str) -> bool:
    return residue.upper() in WATER_RESIDUES


def is_biological(residue: str) -> bool:
    """Whether the residue is water or part of a biomolecule, whose atoms' names start with their element."""
    return is_water(residue) or bool(_BIOLOGICAL.fullmatch(residue.upper()))


def _letters(name: str) -> str:
    """Return the first run of letters: HD for 1HD1, C for C1L."""
    match = re.search("[A-Za-z]+", name)
    return match[0] if match else ""


@lru_cache(maxsize=100_000)
def read_label(label: Label) -> Reading:
    """Return what the names suggest, less what the mass rules out."""
    if label.mass is not None and label.mass < _DRUDE_MASS:
        return Reading(VIRTUAL)
    reading = _from_words(label)
    if label.mass is None or label.stated or reading.symbol in (None, VIRTUAL):
        return reading
    mass, first_letter = label.mass, symbol_of(_letters(label.name)[:1])

    def fits(symbol: str | None) -> bool:
        return symbol is not None and abs(atomic_masses[atomic_numbers.get(symbol, 1)] - mass) < _MOST_MOVED_MASS

    if fits(reading.symbol) and fits(reading.rival):
        return reading
    return Reading(next(filter(fits, (reading.symbol, reading.rival, first_letter)), None))


def _from_words(label: Label) -> Reading:
    written, residue = _letters(label.name), label.residue.upper()
    letters, stated = written.upper(), _letters(label.stated).upper()
    if is_biological(residue) and _letters(residue) != letters and (known := _in_biomolecule(letters, residue)):
        # Programs that guess write Ca beside an alpha carbon, and O beside the virtual site OM.
        guessed_wrongly = known == VIRTUAL or (len(stated) == 2 and letters.startswith(stated) and letters != "SE")
        if guessed_wrongly or not (symbol_of(stated) or _VIRTUAL_NAME.fullmatch(stated)):
            return Reading(known)
    if symbol := symbol_of(stated):
        return Reading(symbol)
    if _VIRTUAL_NAME.fullmatch(stated) or _VIRTUAL_NAME.fullmatch(letters):
        return Reading(VIRTUAL)
    if not letters or letters == "BB" or letters == residue == "W":  # The last two are Martini's beads.
        return Reading(None)
    return _from_name(label, written)


def _in_biomolecule(letters: str, residue: str) -> str | None:
    # GROMACS calls its dummy masses MN1, MCB1 and so on.
    if re.fullmatch("M[NC][A-Z]?", letters) or (letters == "OM" and residue in WATER_RESIDUES):
        return VIRTUAL
    return letters[0] if letters and letters[0] in _ORGANIC + "D" and letters[:2] not in ("SE", "CL") else None


def _from_name(label: Label, written: str) -> Reading:
    letters, residue = written.upper(), _letters(label.residue).upper()
    short = symbol_of(letters[0]) if letters[0] in _ORGANIC + "BFIKD" or len(letters) == 1 else None
    whole = len(letters) == 2 or letters[:2] in _UNMISTAKABLE or written[:2].istitle() or short is None
    long = _ION_NAMES.get(letters) or (symbol_of(letters[:2]) if whole and len(letters) > 1 else None)
    if long and short and atomic_numbers[long] > atomic_numbers["Bi"]:  # Nobody means seaborgium by SG.
        long = None
    if long is None or short is None:
        return Reading(long or short)
    is_ion = residue in (letters, "ION", "IONS") or _ION_NAMES.get(residue) == long or label.name[-1] in "+-"
    if is_ion or label.alone or short not in _ORGANIC:
        return Reading(long)
    if letters[:2] in _UNMISTAKABLE:  # But a cap's carbon is called CL, and its place or its residue hints at that.
        may_be_carbon = short == "C" and (label.letters == 1 or is_biological(label.residue))
        return Reading(long, short if may_be_carbon else None)
    if label.name == long or label.letters == 2:
        return Reading(long, short, hinted=True)
    return Reading(short, long, hinted=label.letters == 1)


def labels_of(names: list[str]) -> list[Label]:
    """Return labels for a format without residues. If every name is a symbol, none is a force field's."""
    all_symbols = all(symbol_of(name) for name in set(names))
    labels = {name: Label(symbol_of(name) or name if all_symbols or name.isdigit() else name) for name in set(names)}
    if all_symbols:  # Written as "Ca", a name is taken at its word. Only capitals can hide a force field's CA.
        for name, label in labels.items():
            if not (len(name) == 2 and name.isupper() and read_label(label).symbol == label.name):
                labels[name] = Label(label.name, stated=label.name)
    return [labels[name] for name in names]
