"""Tables of numbers as people save them: titles, comments, any separator, decimal commas, grouped digits."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..runtime.errors import InputError
from ..runtime.text import text_lines

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.' ’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_MISSING = {"", "-", "na", "n/a", "nan", "#n/a", "null", "none"}
_SAMPLE = 2000  # lines, which are enough to tell the separator
_SEPARATORS = (";", "\t", "|", None, ",")


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is (rows, columns), with NaN for an empty cell. `preamble` holds the lines above them."""

    values: np.ndarray
    preamble: list[str]
    separator: str | None

    def headers(self) -> Iterator[list[str]]:
        """Yield each line of the preamble that has a cell for every column, from the last line up.

        The cells of the lines below it are appended to its own, so that a row of units joins the names.
        """
        width = self.values.shape[1]
        below = [""] * width
        for line in reversed(self.preamble):
            text = line.lstrip("#@% ")
            # A unit after a space stays with its name, as in "r (nm)" and "r / Å".
            joined = re.sub(r" +(?=[(\[/])|(?<=/) +", "", text)
            ways = [_cells(joined if mark is None else text, mark) for mark in (self.separator, None, ",")]
            # Aligned from the right, a first name of two words ("Bin no.") does no harm.
            fitting = [cells[-width:] for cells in (*ways, text.split()) if len(cells) >= width]
            for cells in fitting:
                yield [f"{name}\n{rest}".strip() for name, rest in zip(cells, below, strict=True)]
            if exact := next((cells for cells in ways if len(cells) == width), None):
                below = [f"{name}\n{rest}" for name, rest in zip(exact, below, strict=True)]


def read_table(path: Path, example: str, least_rows: int = 2) -> Table:
    """Return the one table in a file. `example` tells the user what it should look like."""
    numbered = enumerate(text_lines(path), 1)
    lines = [(n, unicodedata.normalize("NFKC", line)) for n, line in numbered if line.strip(' \t,;|"&')]
    sample = lines[:: len(lines) // _SAMPLE + 1]
    separator = max(_SEPARATORS, key=lambda mark: sum(map(_is_data, _rows(sample, mark))))
    rows = _rows(lines, separator)
    data = [k for k, cells in enumerate(rows) if _is_data(cells)]
    if len(data) < least_rows:
        raise InputError(f"{path} holds no table of numbers. Save it as text or CSV. {example}")
    width = len(rows[data[0]])
    for k, cells in enumerate(rows):
        within = data[0] <= k <= data[-1] and cells != rows[data[0] - 1]
        damaged = k in (data[0] - 1, data[-1] + 1) and len(cells) == width and sum(_numeric(cells)) >= max(width - 1, 2)
        if (within or damaged) and not (cells[0].startswith("#") or _is_data(cells) and len(cells) == width):
            found = " ".join(cells)[:60]
            raise InputError(f"{path}, line {lines[k][0]}: expected {width} numbers, found {found!r}. Mend that line.")
    decimal = _decimal_mark([cell for k in data for cell in rows[k]])
    values = np.array([[_number(cell, decimal) for cell in rows[k]] for k in data])
    return Table(values, [line for _, line in lines[: data[0]]], separator)


def _rows(lines: list[tuple[int, str]], separator: str | None) -> list[list[str]]:
    try:
        return _without_remarks([_cells(line, separator) for _, line in lines])
    except csv.Error:  # It is no text.
        return []


def _cells(line: str, separator: str | None) -> list[str]:
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip(" \t\"'") for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _numeric(cells: list[str]) -> list[bool]:
    return [_is_number(cell) for cell in cells]


def _without_remarks(rows: list[list[str]]) -> list[list[str]]:
    """Blank the columns, of labels or remarks, that hold no number in any of the rows that have several."""
    numeric = [flags for flags in map(_numeric, rows) if sum(flags) > 1]
    width = len(numeric[len(numeric) // 2]) if numeric else 0
    kept = np.any([flags for flags in numeric if len(flags) == width], axis=0)
    return [np.where(kept, cells, "").tolist() if len(cells) == width else cells for cells in rows]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in _MISSING]
    return bool(filled) and len(cells) > 1 and all(map(_is_number, filled))


def _decimal_mark(cells: list[str]) -> str | None:
    """Return the mark that the numbers show to be decimal, which settles what 1,234 means; None if both or neither."""
    shown = set()
    for cell in cells:
        grouped, marks = _GROUPED.fullmatch(cell), re.findall("[.,]", cell)
        if marks and not (grouped and grouped[1] == marks[-1]):
            shown.add(marks[-1])
    return shown.pop() if len(shown) == 1 else None


def _number(cell: str, decimal: str | None) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    if (grouped := _GROUPED.fullmatch(cell)) and not (_PLAIN.fullmatch(cell) and decimal in (None, grouped[1])):
        cell = cell.replace(grouped[1], "")
    return float(cell.lower().replace(",", ".").replace("d", "e"))
