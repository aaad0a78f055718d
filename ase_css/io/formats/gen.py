"""DFTB+'s gen files."""

from functools import partial

from ase import Atoms

from ..elements import labels_of
from ..frame import assemble
from ..source import Frames, Line, Source


def frames(source: Source) -> Frames:
    lines = ((number, text.partition("#")[0]) for number, text in source.lines())
    for number, text in lines:
        if words := text.split():
            count, kind = source.atom_count(number, words[0]), "".join(words[1:]).upper()
            if kind not in ("C", "S", "F"):
                raise source.error(number, "expected the number of atoms and C, S or F. Check the counts in the file.")
            names, *atoms = source.take(lines, count + 1, number, "lines of elements and atoms")
            cell = source.take(lines, 0 if kind == "C" else 4, number, "lines of the origin and the cell")
            yield partial(_parse, source, kind, names[1].split(), atoms, cell[1:])


def _parse(source: Source, kind: str, names: list[str], lines: list[Line], vectors: list[Line]) -> Atoms:
    table = source.numbers(lines, [text.split()[1:5] for _, text in lines], 4, "an index, a type and three coordinates")
    for (number, _), species in zip(lines, table[:, 0], strict=True):
        if species not in range(1, len(names) + 1):
            raise source.error(number, f"there is no type {species:g}: the file names {len(names)} elements. Mend it.")
    cell = source.numbers(vectors, [text.split() for _, text in vectors], 3, "a cell vector") if vectors else None
    labels = labels_of([names[int(species) - 1] for species in table[:, 0]])
    return assemble(source, labels, table[:, 1:] @ cell if kind == "F" else table[:, 1:], cell)
