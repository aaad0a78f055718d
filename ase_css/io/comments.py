"""What programs state in comment lines: the charge and spin, the time, and i-PI's cell and units."""

import re
from typing import NamedTuple

import numpy as np
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from .source import Line, Source

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
CP2K = re.compile(rf"(\bi\s*=|\bStep)\s*\d+\s*,\s*(time\s*=\s*(?P<fs>{NUMBER})|E\s*=)")

_GROMACS_TIME = re.compile(rf"(?<!\S)t=\s*({NUMBER})(\s+step=\s*\d+)?\s*$")
_STATED = rf"(?:\s*[=:]\s*|\s+(?=[+-]\d))[\"']?({NUMBER})(?![\w+-])"
_STATEMENTS = {
    "charge": re.compile(rf"(?<![\w-])(?:(?:total|net)_?)?(?:charge|chrg){_STATED}", re.IGNORECASE),
    "multiplicity": re.compile(rf"(?<![\w-])(?:spin_?)?mult(?:iplicity)?{_STATED}", re.IGNORECASE),
}
_CHARGE_AND_MULTIPLICITY = re.compile(r"\s*([+-][1-9]|0)\s+([1-9])\s*")
_IPI_CELL = re.compile(rf"CELL[({{\[](abcABC|H|GENH)[)}}\]]:((?:\s+{NUMBER})*)", re.IGNORECASE)
_IPI_UNIT = re.compile(r"\b(\w+)\{(\w*)\}(?!:)")
_IPI_LENGTHS = {"angstrom": 1.0, "ase": 1.0, "nanometer": 10.0, "picometer": 0.01, "atomic_unit": Bohr, "": Bohr}


class Scales(NamedTuple):
    """Å per unit of the file."""

    positions: float = 1.0
    cell: float = 1.0


def stated_charge(source: Source, text: str) -> dict[str, float]:
    """Return the entries for `Atoms.info` of "charge=-1", "Charge: -1", or a charge and a multiplicity like "-1 2"."""
    found = {name: float(match[1]) for name, pattern in _STATEMENTS.items() if (match := pattern.search(text))}
    if match := _CHARGE_AND_MULTIPLICITY.fullmatch(text):
        return {"charge": float(match[1]), "multiplicity": float(match[2])}
    if "charge" not in found and re.search(r"\bcharge\b\W{1,4}[1-9]", text, re.IGNORECASE):
        source.note("its comment seems to give a charge, which counts only when written like charge=-1")
    return found


def stated_time(text: str) -> dict[str, float]:
    """Return the entry for `Atoms.info` if CP2K or GROMACS has written the time."""
    if (match := CP2K.search(text)) and match["fs"]:
        return {"time_fs": float(match["fs"])}
    return {"time_fs": 1000 * float(match[1])} if (match := _GROMACS_TIME.search(text)) else {}


def ipi_scales(source: Source, line: Line) -> Scales:
    """Return the units of "positions{angstrom} cell{angstrom}". Where i-PI names none, they are bohr."""
    number, text = line
    units = {name.lower(): unit.lower() for name, unit in _IPI_UNIT.findall(text)}
    if not (_IPI_CELL.search(text) or units.keys() & {"cell", "positions"}):
        return Scales()
    cell = units.pop("cell", "")
    quantity, unit = next(iter(units.items()), ("positions", ""))
    if quantity not in ("positions", "x_centroid"):
        raise source.error(number, f"this is i-PI's file of {quantity}. Give the one of positions.")
    for name in (unit, cell):
        if name not in _IPI_LENGTHS:
            raise source.error(number, f"{name!r} is not a known unit of length. Write the file in angstrom.")
    if "" in (unit, cell):
        source.note("lengths without a unit were taken as bohr, as i-PI takes them")
    return Scales(_IPI_LENGTHS[unit], _IPI_LENGTHS[cell])


def ipi_cell(source: Source, line: Line) -> np.ndarray | None:
    """Return the cell of "# CELL(abcABC): …", one vector a row, in the file's unit."""
    match = _IPI_CELL.search(line[1])
    if match is None:
        return None
    kind, cells = match[1].upper(), match[2].split()
    values = source.numbers([line], [cells], 6 if kind == "ABCABC" else 9, "the numbers of the cell")[0]
    if kind == "ABCABC":
        return cell_of(source, line[0], values)
    return values.reshape(3, 3).T if kind == "H" else values.reshape(3, 3)


def spans_space(parameters: np.ndarray) -> bool:
    """Whether three lengths and three angles (degrees) make a cell."""
    cosines = np.cos(np.radians(parameters[3:]))
    return bool(parameters.min() > 0 and 1 - np.sum(cosines**2) + 2 * cosines.prod() > 1e-9)


def cell_of(source: Source, number: int, parameters: np.ndarray) -> np.ndarray:
    if not spans_space(parameters):
        raise source.error(number, f"{parameters.tolist()} are not the lengths and angles of a cell. Mend the line.")
    return cellpar_to_cell(parameters)
