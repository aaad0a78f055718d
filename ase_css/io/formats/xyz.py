"""xyz files: plain, extended, and as i-PI, CP2K and LAMMPS write them."""

import re
from functools import partial
from io import StringIO

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.io.extxyz import read_xyz
from ase.units import Bohr

from ...chemistry.validation import IN_BOHR, shortest_stretch
from ...front.identity import MODEL_KEY
from ..comments import CP2K, Scales, ipi_cell, ipi_scales, stated_charge, stated_time
from ..elements import Label, labels_of
from ..frame import assemble, typed_labels
from ..names import unescape_texts
from ..source import Frames, Line, Source

_PAIR = re.compile(
    r"""([A-Za-z_][\w.-]*)\s*=\s*("(?:\\.|[^"\\])*"|'[^']*'|\{[^}]*\}|\[(?:[^][]|\[[^]]*\])*\]|[^\s"']+)"""
)
_PROPERTIES = re.compile(r"""["']?([^:\s]+:[SRIL]:\d+:?)+["']?""", re.IGNORECASE)
_SPELLING = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
_PLAIN_COLUMNS = "species:S:1:pos:R:3"
_ATOM = "an element and three coordinates"


def frames(source: Source) -> Frames:
    lines = source.lines()
    for number, text in lines:
        if text.strip():
            count = source.atom_count(number, re.sub(r"(?i)\s+atoms\s*$|\s*[#!].*|[,;\s]+$", "", text))
            comment = next(lines, (number, ""))
            yield partial(_parse, source, comment, source.take(lines, count, number, "atoms"))


def _parse(source: Source, comment: Line, lines: list[Line]) -> Atoms:
    rows = [text.replace(", ", " ").split() for _, text in lines]
    pairs = _extended_pairs(comment[1])
    atoms = _extended(source, comment, pairs, lines, rows) if pairs else _plain(source, comment, lines, rows)
    if MODEL_KEY not in pairs:  # Ours say it in a pair, and may have the same words in a path.
        atoms.info |= stated_charge(source, comment[1])
    return atoms


def _extended_pairs(comment: str) -> dict[str, str]:
    """Return the key=value pairs of an extended comment, and none for a comment that is only text."""
    pairs = {_SPELLING.get(key.lower(), key): value for key, value in _PAIR.findall(comment)}
    if not _PROPERTIES.fullmatch(pairs.get("Properties", "")):
        pairs.pop("Properties", None)
    if len(re.findall(r"\d[\d.eE+-]*", pairs.get("Lattice", ""))) < 3 and '"' not in pairs.get("Lattice", ""):
        pairs.pop("Lattice", None)
    if not re.fullmatch(r"(?i)\W*((t|f|true|false|0|1)\b\W*)+", pairs.get("pbc", "")):
        pairs.pop("pbc", None)
    only_pairs = not _PAIR.sub("", comment).strip() and not CP2K.search(comment)
    return pairs if only_pairs or pairs.keys() & {"Lattice", "Properties"} else {}


def _labels(source: Source, comment: str, names: list[str]) -> list[Label]:
    """Whole numbers are atomic numbers, unless they count up from 1 or LAMMPS has written them."""
    if all(name.isascii() and name.isdigit() for name in names):
        numbers = [int(name) for name in names]
        counts_up = 1 < max(numbers) == len(set(numbers))
        if source.types or counts_up or "Timestep:" in comment:
            return typed_labels(source, numbers)
    return labels_of(names)


def _plain(source: Source, comment: Line, lines: list[Line], rows: list[list[str]]) -> Atoms:
    text = comment[1]
    if CP2K.search(text):
        if re.search(r"-(vel|frc)-\d", source.path.name):
            raise source.error(comment[0], "this is CP2K's file of velocities or forces. Give the one named -pos-.")
        source.expects_cell = "CP2K writes no cell into an xyz file"
    elif "Timestep:" in text:
        source.expects_cell = "LAMMPS writes no cell into an xyz file"
    elif re.search(r"(?i)\b(cell|box|lattice)\b.*\d", text):
        source.expects_cell = "its comment is only text"
    positions = source.numbers(lines, [row[1:4] for row in rows], 3, _ATOM)
    scales, cell = ipi_scales(source, comment), ipi_cell(source, comment)
    labels = _labels(source, text, [row[0] for row in rows])
    atoms = assemble(source, labels, scales.positions * positions, None if cell is None else scales.cell * cell)
    if scales == Scales() and re.search(r"(?i)\bbohrs?\b", text) and IN_BOHR < shortest_stretch(atoms) < np.inf:
        source.note("its comment and its bonds both show that it is in bohr, so it is converted")
        atoms.positions *= Bohr
    elif re.search(r"(?i)\b(bohrs?|nm)\b", text):
        source.note("its comment names another unit, but an xyz file is read in Å")
    atoms.info |= stated_time(text)
    return atoms


def _extended(source: Source, comment: Line, pairs: dict[str, str], lines: list[Line], rows: list[list[str]]) -> Atoms:
    """ASE reads the columns and the keys; the elements are ours."""
    fields = pairs.get("Properties", _PLAIN_COLUMNS).strip("\"':").split(":")
    names, widths = [name.lower() for name in fields[::3]], [int(width) for width in fields[2::3]]
    starts = dict(zip(names, np.cumsum([0, *widths]).tolist(), strict=False))
    element = starts.get("species", starts.get("z"))
    if element is None or "pos" not in starts:
        raise source.error(comment[0], f"Properties must name the elements and positions, like {_PLAIN_COLUMNS}.")
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) < sum(widths):
            raise source.error(number, f"expected {sum(widths)} columns, found {len(row)}. The file may be truncated.")
    positions = source.numbers(lines, [row[starts["pos"] :][:3] for row in rows], 3, _ATOM)
    labels = _labels(source, "", [row[element] for row in rows])
    for row in rows:
        row[element], row[starts["pos"] : starts["pos"] + 3] = "H" if "species" in starts else "1", "000"
    header = " ".join(f"{key}={value}" for key, value in pairs.items())
    try:
        atoms = next(read_xyz(StringIO("\n".join([str(len(rows)), header, *map(" ".join, rows), ""])), 0))
    except Exception as error:  # ASE raises whatever its parsing runs into.
        raise source.error(
            comment[0],
            "the frame does not fit this line. Lattice needs 9 numbers, and Properties must match the columns.",
        ) from error
    found = assemble(
        source, labels, positions, atoms.cell.array if atoms.pbc.all() else None, site=np.arange(len(rows))
    )
    if len(found) < len(atoms):
        atoms = atoms[found.arrays["site"]]
    atoms.numbers, atoms.positions = found.numbers, found.positions
    if found.has("masses") and not atoms.has("masses"):
        atoms.set_masses(found.get_masses())
    unescape_texts(atoms)
    _merge_constraints(atoms)
    if atoms.calc is not None:
        atoms.calc.atoms = atoms.copy()
    if not atoms.has("momenta") and any(name.startswith("vel") for name in names):
        source.note("its velocities have no stated unit and are not used")
    return atoms


def _merge_constraints(atoms: Atoms) -> None:
    """If one atom is fixed along some axes, ASE gives every atom a constraint of its own, also the free ones."""
    if not any(isinstance(each, FixCartesian) for each in atoms.constraints):
        return
    held = np.zeros((len(atoms), 3), bool)
    for each in atoms.constraints:
        held[each.index] = each.mask
    groups = [(np.flatnonzero((held == mask).all(axis=1)), mask) for mask in np.unique(held, axis=0) if mask.any()]
    atoms.set_constraint([FixAtoms(group) if mask.all() else FixCartesian(group, mask) for group, mask in groups])
