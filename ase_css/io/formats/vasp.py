"""VASP's POSCAR and CONTCAR files."""

import re
from functools import partial

import numpy as np
from ase import Atoms, units
from ase.constraints import FixAtoms, FixScaled

from ..elements import labels_of, symbol_of
from ..frame import assemble, typed_labels
from ..source import Frames, Line, Source

_LATTICE_VELOCITY_LINES = 8


def frames(source: Source) -> Frames:
    yield partial(_parse, source)


def _words(line: Line) -> list[str]:
    return re.split("[#!]", line[1])[0].split()


def _vectors(source: Source, lines: list[Line], what: str) -> np.ndarray:
    return source.numbers(lines, [_words(line)[:3] for line in lines], 3, what)


def _parse(source: Source) -> Atoms:
    everything = source.lines()
    title = next(everything, (1, ""))[1]
    lines = (line for line in everything if _words(line))
    scale_line, *vectors, line = source.take(lines, 5, 1, "lines of the header")
    cell = _vectors(source, vectors, "a cell vector")
    scale = _scale(source, scale_line, cell)
    names = None
    if not _words(line)[0].isdigit():  # VASP 6 writes Fe_pv/1a2b3c.
        names, line = [re.split("[_/]", word)[0] for word in _words(line)], source.take(lines, 1, line[0], "counts")[0]
    counts = [source.atom_count(line[0], word) for word in _words(line) if word[0].isdigit()]
    mode = source.take(lines, 1, line[0], "lines that say Direct or Cartesian")[0]
    selective = mode[1].strip()[0] in "sS"
    if selective:
        mode = source.take(lines, 1, mode[0], "lines that say Direct or Cartesian")[0]
    rows = source.take(lines, sum(counts), line[0], "atoms")
    positions = _vectors(source, rows, "three coordinates")
    positions = scale * (positions if mode[1].strip()[0] in "cCkK" else positions @ cell)
    if names is None and not source.types:  # VASP 4 has no line of elements, and people put them in the title.
        names = title.split()[: len(counts)] if all(symbol_of(word) for word in title.split()[: len(counts)]) else None
        names = names or _potcar_elements(source)
    if not names:
        labels = typed_labels(source, np.repeat(np.arange(1, len(counts) + 1), counts).tolist())
    elif len(names) == len(counts):
        labels = labels_of(np.repeat(names, counts).tolist())
    else:
        raise source.error(line[0], f"there are {len(names)} elements but {len(counts)} counts. Mend the line.")
    velocities = _velocities(source, list(everything), rows)
    flags = [[word[0] in "fF" for word in (_words(row) + ["T"] * 3)[3:6]] for row in rows] if selective else None
    atoms = assemble(
        source, labels, positions, scale * cell, velocities=velocities, **({"fixed": flags} if flags else {})
    )
    if flags:
        fixed = atoms.arrays.pop("fixed")
        partly = [FixScaled(k, fixed[k]) for k in np.flatnonzero(fixed.any(axis=1) & ~fixed.all(axis=1))]
        atoms.set_constraint(partly + [FixAtoms(mask=fixed.all(axis=1))] * bool(fixed.all(axis=1).any()))
    return atoms


def _scale(source: Source, line: Line, cell: np.ndarray) -> np.ndarray:
    """One number scales all axes, or is the volume if negative; three scale one axis each."""
    words = _words(line)
    count = 3 if len(words) > 2 and all(word[0] in "0123456789." for word in words[:3]) else 1
    scale = source.numbers([line], [words[:count]], count, "the scale of the cell")[0]
    return np.cbrt(-scale / abs(np.linalg.det(cell))) if scale[0] < 0 else scale


def _potcar_elements(source: Source) -> list[str] | None:
    from ase.io.vasp import get_atomtypes

    return next(
        (get_atomtypes(path) for name in ("POTCAR", "OUTCAR") if (path := source.path.parent / name).exists()), None
    )


def _velocities(source: Source, rest: list[Line], atoms: list[Line]) -> np.ndarray | None:
    """After the positions come a blank line or a mode, then velocities in Å/fs."""
    if rest and rest[0][1].strip()[:1] in ("l", "L"):
        rest = rest[_LATTICE_VELOCITY_LINES:]
    rows = [line for line in rest[1:] if _words(line)][: len(atoms)]
    mode = _words(rest[0]) if rest else []
    if mode and not mode[0][0].isalpha():
        raise source.error(rest[0][0], f"there are more than the {len(atoms)} atoms that it declares. Mend the counts.")
    if not rows:
        return None
    if len(rows) < len(atoms) or (mode and mode[0][0] not in "cCkK"):
        source.note("what follows its positions is not a full set of Cartesian velocities, and is not used")
        return None
    return _vectors(source, rows, "three velocities") / units.fs
