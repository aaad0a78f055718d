"""Reading tables of g(r) as people save them: titles, comments, any separator, decimal commas."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from ..runtime.errors import InputError
from ..runtime.text import text_lines

Curves = dict[str, tuple[np.ndarray, np.ndarray]]

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_MISSING = {"", "-", "na", "n/a", "nan", "#n/a", "null", "none"}
_DISTANCE = re.compile(r"(r|dist(ance)?|radius)(\b|_).*", re.IGNORECASE)
_EXAMPLE = "Name the columns in a header row, like r,g_OO,g_OH,g_HH."


def read_reference(path: str | Path) -> Curves:
    """Return (r in Å, g) for each pair that the table names, keyed like `RDF.g`."""
    path = Path(path)
    lines = [
        (n, unicodedata.normalize("NFKC", line)) for n, line in enumerate(text_lines(path), 1) if line.strip(' \t,;|"')
    ]
    tables = {mark: _without_remarks([_cells(line, mark) for _, line in lines]) for mark in (";", "\t", "|", None, ",")}
    separator = max(tables, key=lambda mark: sum(map(_is_data, tables[mark])))
    table = [(n, cells) for (n, _), cells in zip(lines, tables[separator], strict=True)]
    data = [k for k, (_, cells) in enumerate(table) if _is_data(cells)]
    if len(data) < 2:
        raise InputError(f"{path} holds no table of numbers. Save it as text or CSV. {_EXAMPLE}")
    width = len(table[data[0]][1])
    for k, (n, cells) in enumerate(table):
        within = data[0] <= k <= data[-1] and cells != table[data[0] - 1][1]
        damaged = k in (data[0] - 1, data[-1] + 1) and len(cells) == width and sum(_numeric(cells)) >= max(width - 1, 2)
        if (within or damaged) and not (cells[0].startswith("#") or _is_data(cells) and len(cells) == width):
            raise InputError(
                f"{path}, line {n}: expected {width} numbers, found {' '.join(cells)[:60]!r}. Mend that line."
            )
    values = np.array([[_number(cell) for cell in table[k][1]] for k in data])
    title = " ".join(line for _, line in lines[: data[0]]) + " " + path.stem
    for _, line in reversed(lines[: data[0]]):
        for mark in (separator, None, ","):
            # Aligned from the right, a first name of two words ("Bin no.") does no harm.
            names = _cells(line.lstrip("#@ "), mark)[-width:]
            if len(names) == width and (curves := _curves(names, values, title)):
                return curves
    raise InputError(f"{path} does not say which pairs its columns hold. {_EXAMPLE}")


def deviation(r: np.ndarray, g: np.ndarray, curve: tuple[np.ndarray, np.ndarray]) -> tuple[float, float, float]:
    """Return the rms of g less the curve, and the range compared: from where the curve first exceeds 0.05."""
    low, high = curve[0][np.argmax(curve[1] > 0.05)], min(r[-1], curve[0][-1])
    inside = (r >= low) & (r <= high)
    differences = g[inside] - np.interp(r[inside], *curve)
    return float(np.sqrt(np.mean(differences**2))) if inside.any() else np.nan, low, high


def _cells(line: str, separator: str | None) -> list[str]:
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip(" \t\"'") for cell in cells]


def _numeric(cells: list[str]) -> list[bool]:
    return [bool(_NUMBER.fullmatch(cell)) for cell in cells]


def _without_remarks(rows: list[list[str]]) -> list[list[str]]:
    """Blank the columns, of labels or remarks, that hold no number in any of the rows that have several."""
    numeric = [flags for flags in map(_numeric, rows) if sum(flags) > 1]
    width = len(numeric[len(numeric) // 2]) if numeric else 0
    kept = np.any([flags for flags in numeric if len(flags) == width], axis=0)
    return [np.where(kept, cells, "").tolist() if len(cells) == width else cells for cells in rows]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in _MISSING]
    return bool(filled) and len(cells) > 1 and all(_NUMBER.fullmatch(cell) for cell in filled)


def _number(cell: str) -> float:
    return np.nan if cell.lower() in _MISSING else float(cell.lower().replace(",", ".").replace("d", "e"))


def _pair(name: str) -> str | None:
    """Return "OH" for g_OH, O_H, H-O, gOH(r) or g(o-h)."""
    core = re.sub(r"^g", "", re.sub(r"\(r\)", "", name, flags=re.IGNORECASE), flags=re.IGNORECASE).strip("_ (){}$")
    parts = re.split(r"[-_–· ]", core)
    splits = [parts] if len(parts) == 2 else [[core[:k], core[k:]] for k in (1, 2)]
    for split in splits:
        symbols = [part.capitalize() for part in split]
        if all(symbol in atomic_numbers for symbol in symbols) and not name.startswith("n_"):
            return "".join(sorted(symbols, key=lambda symbol: -atomic_numbers[symbol]))
    return None


def _curves(names: list[str], values: np.ndarray, title: str) -> Curves:
    column = next((k for k, name in enumerate(names) if _DISTANCE.fullmatch(name)), None)
    if column is None:
        return {}
    r = values[:, column] * (10 if re.search(r"(\b|_)nm\b", names[column]) else 1)
    # Before the distance, "No" is a row number and not a pair.
    pairs = {
        pair: k
        for k, name in reversed(list(enumerate(names)))
        if (pair := _pair(name)) and (k > column or name.lower() != "no")
    }
    if (
        not pairs
        and (named := re.search(r"g_?[A-Z][a-z]?[-_]?[A-Z][a-z]?(?![a-z])", title))
        and (pair := _pair(named[0]))
    ):
        plain = [k for k, name in enumerate(names) if name.lower() in ("g", "g(r)", "rdf")]
        pairs = {pair: plain[0]} if plain else {}
    curves = {}
    for pair, k in sorted(pairs.items(), key=lambda item: item[1]):
        rows = np.flatnonzero(np.isfinite(r + values[:, k]))
        rows = rows[np.argsort(r[rows], kind="stable")]
        if len(rows):
            curves[pair] = r[rows], values[rows, k]
    return curves
