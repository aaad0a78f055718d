"""Tables of g(r): which column is which pair, and in what unit its distances are."""

import re
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr

from ..runtime.errors import InputError
from ..runtime.text import plain_name
from .elements import ISOTOPES, Label, read_label, symbol_of
from .tables import Table, read_table

Curves = dict[str, tuple[np.ndarray, np.ndarray]]

_DISTANCE = re.compile(r"(r|dist(ances?)?|radius)(\b|[_\d]).*|r[A-Z]{2}\b.*", re.IGNORECASE | re.DOTALL)
_UNITS = {
    r"nm|nanomet(?:er|re)s?": 10.0,
    r"pm|picomet(?:er|re)s?": 0.01,
    r"bohrs?|a_?0|atomic[ _]units": Bohr,
    r"å|ang|[aå]ngstr(?:o|ö|oe)ms?": 1.0,
}
_COLUMN_UNITS = _UNITS | {r"a\.?u\.?": Bohr, r"a(?!\.u)|aa|\ufffd": 1.0}  # In a title, these would mean something else.
_NEAREST_PEAK = 0.5  # Å; no bond is as short
_EXAMPLE = "Name the columns in a header row, like r,g_OO,g_OH,g_HH."


def read_reference(path: str | Path) -> Curves:
    """Return (r in Å, g) for each pair that the table names, keyed like `RDF.g`. D counts as H."""
    path = Path(path)
    table = read_table(path, _EXAMPLE)
    is_xvg = any(re.match(r"@\s*(xaxis|TYPE|s\d+ )", line) for line in table.preamble)
    for names in [_xvg_names(path, table)] if is_xvg else table.headers():
        if curves := _curves(path, names, table):
            return curves
    raise InputError(f"{path} does not say which pairs its columns hold. {_EXAMPLE}")


def _xvg_names(path: Path, table: Table) -> list[str]:
    """GROMACS names the centres in the subtitle, and the other atoms of each curve in its legend."""

    def quoted(key: str) -> str:
        matches = (re.match(rf'@\s*{key}\s+"(.*)"', line) for line in table.preamble)
        return next((match[1] for match in matches if match), "")

    if re.search("(?i)number", quoted(r"yaxis\s+label")):
        raise InputError(f"{path} holds coordination numbers. Give the file of g(r), from the option -o of gmx rdf.")
    centre = quoted("subtitle").removeprefix("reference").split()[-1:]
    names = [re.sub(r"^\w*", "r", quoted(r"xaxis\s+label"), count=1) or "r (nm)"]
    for k in range(table.values.shape[1] - 1):
        legend = quoted(rf"s{k}\s+legend")
        joined = "-".join(centre + legend.split()[-1:])
        names.append(next((name for name in (joined, legend) if "-" in name and _pair(name)), "g"))
    return names


def _element(name: str) -> str | None:
    """Return the element of a symbol, or of one of water's force-field names."""
    symbol = read_label(Label(name)).symbol if re.fullmatch(r"(?i)[OHD]w\d?|[OHD]\d", name) else None
    symbol = symbol or (symbol_of(name) if name.isalpha() else None)
    return "H" if symbol in ISOTOPES else None if symbol == "X" else symbol


def _pair(name: str) -> str | None:
    """Return "OH" for g_OH, O_H, H-O, gOD(r), g(o-h) or OW-HW."""
    core = re.sub(r"(?i)\(r\)|\s*(\[.*\]|\([-1]\))$", "", name.partition("\n")[0])
    for text in (re.sub(r"(?i)^(g|rdf)", "", core), core):
        text = text.strip("_ (){}$")
        parts = re.split(r"[-_–·, ]+", text)
        for split in [parts] if len(parts) == 2 else [[text[:k], text[k:]] for k in (1, 2)]:
            symbols = [symbol for part in split if (symbol := _element(part))]
            if len(symbols) == 2 and not name.startswith("n_"):
                return "".join(sorted(symbols, key=lambda symbol: -atomic_numbers[symbol]))
    return None


def _curves(path: Path, names: list[str], table: Table) -> Curves:
    distances = [k for k, name in enumerate(names) if _DISTANCE.fullmatch(name) and not name.lower().startswith("rdf")]
    if not distances:
        return {}
    columns: dict[str, int] = {}
    for k, name in enumerate(names):
        # Before the distance, "No" is a row number and not a pair.
        if k not in distances and (pair := _pair(name)) and (k > distances[0] or name.lower() != "no"):
            columns.setdefault(pair, k)
    plain = [k for k, name in enumerate(names) if name.partition("\n")[0].lower() in ("g", "g(r)", "rdf")]
    if not columns and plain:
        title = " ".join([*table.preamble, plain_name(path).stem])
        named = re.findall(r"(?:g|rdf|RDF)[-_]?([A-Z][Wa-z]?[-_]?[A-Z][Wa-z]?)(?![a-z])", title)
        columns = dict.fromkeys(filter(None, map(_pair, named[:1])), plain[0])
    curves = {}
    for pair, k in columns.items():
        own = max((column for column in distances if column < k), default=distances[0])
        r, g = table.values[:, own] * _unit(path, names[own], table), table.values[:, k]
        rows = np.flatnonzero(np.isfinite(r + g))
        rows = rows[np.argsort(r[rows], kind="stable")]
        if len(rows):
            curves[pair] = r[rows], g[rows]
            if g[rows].max() > 1 and r[rows][g[rows].argmax()] < _NEAREST_PEAK:
                raise InputError(
                    f"{path}: the peak of {pair} is below {_NEAREST_PEAK} Å. If r is in nm, name it 'r (nm)'."
                )
    return curves


def _unit(path: Path, name: str, table: Table) -> float:
    """Return the Å per unit of a column of distances: from its name or row of units, else from the title."""

    def found(text: str, units: dict[str, float]) -> set[float]:
        return {size for unit, size in units.items() if re.search(rf"(?i)(?<![^\W_])({unit})(?![^\W_])", text)}

    # "A box of 2.5 nm" says nothing about the columns.
    title = re.sub(r"\d[ ]*[^\W\d]+", "", "\n".join(table.preamble))
    sizes = found(name, _COLUMN_UNITS) or found(title, _UNITS)
    if len(sizes) > 1 or (not sizes and re.search(r"[(\[]\s*[^\W\d]{1,8}\s*[)\]]", name) and not _pair(name[1:])):
        raise InputError(f"{path}: the unit of {name!r} is unclear. Name the column r (Å), r (nm), r (pm) or r (bohr).")
    return sizes.pop() if sizes else 1.0
