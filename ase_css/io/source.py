"""One structure file while it is read: its lines, the errors that point into it, and what the user should be told."""

import re
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ..runtime.errors import MOST_ATOMS, InputError
from ..runtime.text import text_lines

Line = tuple[int, str]
"""A line's number and its text."""
Frames = Iterator[Callable[[], Atoms]]
"""Each item parses one frame when called, so that frames which nobody wants cost little."""


class Note(NamedTuple):
    """Something that a reader has guessed or dropped."""

    text: str
    of_hydrogens: bool = False  # It is about the file's hydrogens or the charges that they imply.


class ReadingWarning(UserWarning):
    """Its `args` are the file's path and the notes."""

    def __str__(self) -> str:
        path, notes = self.args
        return f"{path}: {'; '.join(note.text for note in notes)}."


class Source:
    def __init__(self, path: Path, types: Sequence[str] | None) -> None:
        """`types` are the elements of the numbered atom types, from type 1 on."""
        self.path, self.types = path, types
        self.resolved: tuple[Any, Any] = None, None  # The last frame's labels and their elements.
        self.expects_cell = ""  # Why a frame without a cell may be periodic all the same.
        self._said: dict[Note, bool] = {}
        self._unfinished = 0  # The number of the last line, once it has been read and has no line end.

    def lines(self) -> Generator[Line, None, None]:
        texts = text_lines(self.path)
        number, text = 1, next(texts, "")
        for following in texts:
            yield number, text
            number, text = number + 1, following
        if text:
            self._unfinished = number
            yield number, text

    def is_unfinished(self, line: Line) -> bool:
        """Whether the file ends within this line."""
        return line[0] == self._unfinished

    def error(self, number: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {number}: {problem}")

    def note(self, text: str, of_hydrogens: bool = False) -> None:
        """Keep something that was guessed or dropped, for `report`."""
        self._said.setdefault(Note(text, of_hydrogens), False)

    def report(self) -> None:
        """Warn, in one line, of the notes that have not been reported yet."""
        if new := [note for note, said in self._said.items() if not said]:
            self._said = dict.fromkeys(self._said, True)
            warnings.warn(ReadingWarning(self.path, new), stacklevel=4)

    def atom_count(self, number: int, text: str) -> int:
        if not re.fullmatch(r"\+?\d{1,30}", text.strip()):
            raise self.error(
                number,
                f"expected the number of atoms, found {text.strip()[:40]!r}. Check that the extension names the "
                "file's format, and that each count equals the number of atom lines after it.",
            )
        if not 0 < int(text) <= MOST_ATOMS:
            raise self.error(number, f"it declares {int(text):,} atoms, not 1 to {MOST_ATOMS:,}. Correct the count.")
        return int(text)

    def take(self, lines: Iterator[Line], count: int, after: int, what: str) -> list[Line]:
        """Return the next `count` lines that are not blank. Line `after` has promised them."""
        taken = list(islice((line for line in lines if line[1].strip()), count))
        if len(taken) < count:
            raise self.error(
                after, f"the file ends after {len(taken)} of {count} {what}. It is truncated, or the count is wrong."
            )
        return taken

    def numbers(self, lines: Sequence[Line], cells: Sequence[Sequence[str]], width: int, what: str) -> np.ndarray:
        """Return (lines, width) finite numbers from the `cells` of each line. Fortran's 1.5D-01 is understood."""
        try:
            values = np.array(cells, float).reshape(len(lines), width)
        except ValueError:
            values = np.array([_row(row, width) for row in cells])
        if not np.isfinite(values).all():
            number, text = lines[int(np.isfinite(values).all(axis=1).argmin())]
            raise self.error(
                number, f"expected {what}, found {text.strip()[:80]!r}. Mend the line, or the count of atoms above it."
            )
        if self.is_unfinished(lines[-1]):
            decimals = [len(text.split()[-1].partition(".")[2]) for _, text in lines]
            if len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]:
                self.note("its last number is shorter than those above and has no line end, so it may be cut off")
        return values


def _row(cells: Sequence[str], width: int) -> list[float]:
    try:
        values = [float(cell.lower().replace("d", "e").replace("*^", "e")) for cell in cells]
    except ValueError:
        values = []
    return values if len(values) == width else [np.nan] * width
