"""GROMACS's gro files."""

import re
from functools import partial

import numpy as np
from ase import Atoms

from ..comments import stated_time
from ..elements import Label
from ..frame import alone_in_residue, assemble
from ..source import Frames, Line, Source

_NM = 10.0  # Å
_NAMES = 20  # The columns before the coordinates.


def frames(source: Source) -> Frames:
    lines, title = source.lines(), None
    for number, text in lines:
        if title is None or (not title.strip() and not text.strip().isdigit()):  # A title may be blank, or a number.
            title = text
        elif text.strip():
            count = source.atom_count(number, text)
            *atoms, box = source.take(lines, count + 1, number, "lines of atoms and box")
            yield partial(_parse, source, title, atoms, box)
            title = None
    if title is not None and title.strip():
        raise source.error(number, "the file ends after a title. It is truncated, or the count of atoms is wrong.")


def _parse(source: Source, title: str, lines: list[Line], box: Line) -> Atoms:
    rows = [_fields(text) for _, text in lines]
    positions = source.numbers(lines, [row[:3] for row in rows], 3, "three coordinates from column 21 on")
    if len(rows[0]) > 3:
        source.note("its velocities are not used")
    alone = alone_in_residue(text[:10] for _, text in lines)
    names, residues = [text[10:15].strip() for _, text in lines], [text[5:10].strip() for _, text in lines]
    labels = [Label(name, residue, alone=single) for name, residue, single in zip(names, residues, alone, strict=True)]
    numbers = [int(text[:5]) if text[:5].strip().isdecimal() else 0 for _, text in lines]
    arrays = {"atomtypes": names, "residuenames": residues, "residuenumbers": numbers}
    atoms = assemble(source, labels, _NM * positions, _cell(source, box), **arrays)
    atoms.info |= stated_time(title)
    return atoms


def _fields(text: str) -> list[str]:
    fields = text[_NAMES:].split()
    points = (
        [match.start() for match in re.finditer(r"\.", text[_NAMES:])] if any(f.count(".") > 1 for f in fields) else []
    )
    if points:  # Wide numbers run into each other.
        width = points[1] - points[0]
        return [text[start : start + width] for start in range(_NAMES, len(text.rstrip()), width)]
    return fields


def _cell(source: Source, line: Line) -> np.ndarray | None:
    fields = line[1].split()
    if any(field.count(".") > 1 for field in fields):
        fields = re.findall(r"-?\d+\.\d{5}", line[1])
    if source.is_unfinished(line):
        source.note("its box has no line end, so it may be cut off")
    sides = source.numbers([line], [fields + ["0"] * 6 * (len(fields) == 3)], 9, "the 3 or 9 numbers of the box")[0]
    xx, yy, zz, xy, xz, yx, yz, zx, zy = _NM * sides
    return np.array([[xx, xy, xz], [yx, yy, yz], [zx, zy, zz]]) if sides.any() else None
