"""LAMMPS's data files. The columns of their atoms depend on a style that they need not name."""

import re
from functools import partial

import numpy as np
from ase import Atoms

from ..frame import assemble
from ..source import Frames, Line, Source
from .lammps import UNKNOWN_VELOCITIES, labels_from

_STYLES = {
    "atomic": ("id", "type"),
    "charge": ("id", "type", "q"),
    **dict.fromkeys(("molecular", "bond", "angle"), ("id", "molecule", "type")),
    "full": ("id", "molecule", "type", "q"),
}
"""The columns before x, y and z. Three image flags may follow those."""
_SECTION = re.compile(r"[A-Z][A-Za-z]*( [A-Z][A-Za-z]*)*", re.IGNORECASE)

Sections = dict[str, list[Line]]


def frames(source: Source) -> Frames:
    yield partial(_parse, source)


def _words(line: Line) -> list[str]:
    return line[1].partition("#")[0].split()


def _sections(source: Source) -> Sections:
    """Return the lines of each section by its lower-case title, which is its first line. "" is the header."""
    lines = source.lines()
    current = [next(lines, (1, ""))]
    sections = {"": current}
    for line in filter(_words, lines):
        if _SECTION.fullmatch(title := " ".join(_words(line))):
            current = sections[title.lower()] = []
        current.append(line)
    return sections


def _header(source: Source, sections: Sections, ending: str, width: int) -> np.ndarray | None:
    for line in sections[""][1:]:
        if " ".join(_words(line)[width:]).lower() == ending:
            return source.numbers([line], [_words(line)[:width]], width, f"numbers before {ending}")[0]
    return None


def _cell(source: Source, sections: Sections) -> np.ndarray:
    vectors = [_header(source, sections, f"{name}vec", 3) for name in "abc"]
    if all(vector is not None for vector in vectors):
        return np.array(vectors)
    bounds = [_header(source, sections, f"{axis}lo {axis}hi", 2) for axis in "xyz"]
    if any(bound is None for bound in bounds):
        raise source.error(1, "the header lacks the box. Add the lines xlo xhi, ylo yhi and zlo zhi.")
    cell, tilts = np.diag(np.diff(np.array(bounds)).ravel()), _header(source, sections, "xy xz yz", 3)
    cell[[1, 2, 2], [0, 0, 1]] = 0 if tilts is None else tilts
    return cell


def _columns(source: Source, title: Line, rows: list[list[str]], known_types: set[str]) -> tuple[str, ...]:
    """Return the columns of the style that the title names, or else of the only one that fits."""
    if named := [word for word in re.findall(r"\w+", title[1].partition("#")[2].lower()) if word in _STYLES]:
        return _STYLES[named[0]]

    def fits(columns: tuple[str, ...]) -> bool:
        whole = [k for k, name in enumerate(columns) if name in ("id", "molecule")]
        return all(
            len(row) - len(columns) in (3, 6)
            and row[columns.index("type")] in known_types
            and all(row[k].isdecimal() for k in whole)
            for row in rows
        )

    fitting = set(filter(fits, _STYLES.values()))
    if len(fitting) != 1:
        raise source.error(
            title[0], f"the style of the atoms is unclear. Name it, like 'Atoms # charge': one of {', '.join(_STYLES)}."
        )
    return fitting.pop()


def _parse(source: Source) -> Atoms:
    sections = _sections(source)
    count, kinds = (_header(source, sections, ending, 1) for ending in ("atoms", "atom types"))
    if count is None or kinds is None or "atoms" not in sections:
        raise source.error(1, "a data file needs the counts of atoms and atom types, and an Atoms section. Mend it.")
    title, *lines = sections["atoms"]
    if len(lines) != count[0]:
        raise source.error(title[0], f"there are {len(lines)} of {count[0]:.0f} atoms. Mend the count or the file.")
    names = dict(_words(line)[:2] for line in sections.get("atom type labels", [])[1:])
    numbers = {name: number for number, name in names.items()}
    rows = [_words(line) for line in lines]
    in_range = {word for row in rows for word in row[1:3] if word.isdecimal() and 1 <= int(word) <= kinds[0]}
    columns = _columns(source, title, rows, in_range | set(numbers))
    start, cell = len(columns), _cell(source, sections)
    places = source.numbers(
        lines, [(row[start:] + ["0"] * 3 * (len(row) == start + 3)) for row in rows], 6, "x, y and z"
    )
    order = np.argsort(source.numbers(lines, [row[:1] for row in rows], 1, "an id")[:, 0], kind="stable")
    written: list[str] = [rows[k][columns.index("type")] for k in order]
    types = [numbers.get(kind, kind) for kind in written]
    masses = {numbers.get(row[0], row[0]): row[1] for row in map(_words, sections.get("masses", [])[1:])}
    naming = {"type": types}
    for key, table in (("typelabel", names), ("mass", masses)):
        naming |= {key: [table[kind] for kind in types]} if set(types) <= set(table) else {}
    arrays = {}
    if "q" in columns:
        arrays["initial_charges"] = source.numbers(lines, [row[start - 1 : start] for row in rows], 1, "q")[order, 0]
    if "velocities" in sections:
        source.note(UNKNOWN_VELOCITIES)
    return assemble(source, labels_from(source, naming), (places[:, :3] + places[:, 3:] @ cell)[order], cell, **arrays)
