"""Reading and writing Slater-Koster (.skf) files. Hartree and bohr throughout."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..runtime.errors import InputError
from ..runtime.files import replacing
from ..runtime.text import text_lines
from .repulsive import Repulsive

INTEGRALS = ("dd0", "dd1", "dd2", "pd0", "pd1", "pp0", "pp1", "sd0", "sp0", "ss0")
"""The columns of a table, for H and then again for S: two shells and |m| (σ, π, δ)."""

_MOST_REPEATS = 100
_JOINT = 1e-5  # bohr; the ends of spline pieces are rounded
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d+$)")  # Fortran drops the E from 1.0E-100.


@dataclass(frozen=True, eq=False)
class FreeAtom:
    """The header of a homonuclear file. Each array is ordered s, p, d."""

    energies: np.ndarray
    hubbard: np.ndarray
    occupations: np.ndarray
    mass: float
    documented_shell: str | None = None  # The highest in the file's <Shells> tag.


@dataclass(frozen=True, eq=False)
class SlaterKosterFile:
    """Row k of `table` (rows, 20) holds the INTEGRALS of H and of S at the distance (k + 1)·step."""

    step: float
    table: np.ndarray
    repulsive: Repulsive
    atom: FreeAtom | None = None


class _Lines:
    """A cursor over the non-blank lines of a file that reads Fortran list-directed numbers."""

    def __init__(self, path: Path) -> None:
        self.path, self.position = path, -1
        self.lines = [(n, line) for n, line in enumerate(text_lines(path), 1) if line.strip(" \t,")]

    def error(self, problem: str) -> InputError:
        number = self.lines[min(self.position, len(self.lines) - 1)][0] if self.lines else 1
        return InputError(f"{self.path}, line {number}: {problem}")

    def seek(self, word: str) -> bool:
        """Move to the next line that starts with `word`, if there is one."""
        for position in range(self.position + 1, len(self.lines)):
            if self.lines[position][1].strip().lower().startswith(word):
                self.position = position
                return True
        return False

    def numbers(self, count: int, what: str) -> list[float]:
        """Return the first `count` numbers of the next line."""
        self.position += 1
        if self.position >= len(self.lines):
            raise self.error(f"the file ends before {what}. It is truncated; get a complete copy.")
        values: list[float] = []
        for token in self.lines[self.position][1].replace(",", " ").split():
            if len(values) >= count:
                break
            repeats, star, number = token.rpartition("*")
            if star and not (repeats.isascii() and repeats.isdigit() and 0 < float(repeats) <= _MOST_REPEATS):
                raise self.error(f"the repeat count in {token[:30]!r} must be from 1 to {_MOST_REPEATS}.")
            values += [self._number(number, what)] * (int(repeats) if star else 1)
        if len(values) < count:
            raise self.error(f"{what} needs {count} numbers, but has {len(values)}. The file is truncated or damaged.")
        return values[:count]

    def has_header(self) -> bool:
        """Whether the next line is one of on-site energies: ten numbers that end in a free atom's occupations."""
        start = self.position
        try:
            *_, hubbard, d, p, s = self.numbers(10, "the line of mass and repulsive polynomial")
            self.position = start
            with suppress(InputError):
                self.numbers(11, "")
                return False  # The line of mass and polynomial has twenty.
            return bool(0 < hubbard < 2 and 0 <= d <= 10 and 0 <= p <= 6 and 0 < s <= 2 and not hubbard == s == p)
        finally:
            self.position = start

    def _number(self, token: str, what: str) -> float:
        try:
            value = float(token)
        except ValueError:
            try:
                value = float(_BARE_EXPONENT.sub("e", token.lower().replace("d", "e")))
            except ValueError:
                value = math.nan
        if not math.isfinite(value):
            raise self.error(f"found {token[:30]!r} where {what} needs a number. The file is truncated or damaged.")
        return value


def read_skf(path: Path, homonuclear: bool) -> SlaterKosterFile:
    """Read a file in the simple (s, p, d) format. A Spline block takes precedence over the polynomial."""
    lines = _Lines(path)
    # A download or a Windows checkout turns a symbolic link into a file that holds its target's name.
    if len(lines.lines) == 1 and re.fullmatch(r"[\w-]+\.skf", target := lines.lines[0][1].strip()):
        lines = _Lines(path.with_name(target))
    if lines.seek("rangesep"):
        raise lines.error("this is a range-separated set, which is not supported. Use a set such as mio or 3ob.")
    if lines.seek("@"):
        raise lines.error("this is the extended format for f orbitals, which are not supported. Use an s, p, d set.")
    step, points = lines.numbers(2, "the grid spacing and size")
    if step <= 0 or points != int(points) or points < 10:
        raise lines.error(f"a grid of {points:g} points spaced by {step:g} bohr makes no sense. Is this a .skf file?")
    header = np.array(lines.numbers(10, "the line of on-site energies")) if homonuclear else None
    if not homonuclear and lines.has_header():
        lines.position += 1
        raise lines.error("this is the header of an element's own file, in the file of two elements. Remove the line.")
    mass, *polynomial = lines.numbers(10, "the line of mass and repulsive polynomial")
    table = np.array([lines.numbers(20, f"table row {row} of {points - 1:.0f}") for row in range(1, int(points))])
    repulsive = _read_spline(lines) if lines.seek("spline") else _from_polynomial(lines, polynomial)
    if header is None:
        return SlaterKosterFile(step, table, repulsive)
    shells = re.findall(r"\d([spd])", lines.lines[lines.position][1]) if lines.seek("<shells>") else []
    atom = FreeAtom(header[2::-1], header[6:3:-1], header[9:6:-1], mass, max(shells, key="spd".index, default=None))
    return SlaterKosterFile(step, table, repulsive, atom)


def _read_spline(lines: _Lines) -> Repulsive:
    count, cutoff = lines.numbers(2, "the size of the spline")
    if count != int(count) or count < 1:
        raise lines.error(f"a spline cannot have {count:g} pieces.")
    a, b, c = lines.numbers(3, "the exponential head of the spline")
    rows: list[list[float]] = []
    for piece in range(1, int(count) + 1):
        row = lines.numbers(8 if piece == count else 6, f"spline piece {piece} of {count:.0f}")
        # The cutoff ends the spline wherever its last piece claims to, and in miomod-hh that piece lies beyond it.
        if (row[1] <= row[0] and piece < count) or (rows and abs(row[0] - rows[-1][1]) > _JOINT):
            raise lines.error(f"spline piece {piece} does not continue from the one before. The file is damaged.")
        rows.append(row + [0.0] * (8 - len(row)))
    return Repulsive((a, b, c), np.minimum([row[0] for row in rows] + [cutoff], cutoff), np.array(rows)[:, 2:])


def _from_polynomial(lines: _Lines, numbers: list[float]) -> Repulsive:
    """Expand Σ_{p=2..9} c_p (cutoff − r)^p in powers of r."""
    *coefficients, cutoff = numbers
    if cutoff <= 0 or len(set(numbers)) == 1:
        lines.position = len(lines.lines)
        raise lines.error("there is neither a Spline block nor a repulsive polynomial. The file may be truncated.")
    expanded = np.polynomial.Polynomial([0, 0, *coefficients])(np.polynomial.Polynomial([cutoff, -1])).coef
    return Repulsive((0.0, 0.0, 0.0), np.array([0.0, cutoff]), np.pad(expanded, (0, 10 - len(expanded)))[None])


def write_skf(path: Path, content: SlaterKosterFile, note: str = "") -> None:
    """Write a file that DFTB+ reads too. `note` follows the spline, where readers ignore it."""

    def line(values: object) -> str:
        return " ".join(f"{value:.12g}" for value in np.ravel(np.asarray(values)))

    atom, repulsive = content.atom, content.repulsive
    lines = [f"{content.step:.12g} {len(content.table) + 1}"]
    if atom is not None:
        lines.append(line([*atom.energies[::-1], 0, *atom.hubbard[::-1], *atom.occupations[::-1]]))
    mass, cutoff, is_polynomial = atom.mass if atom else 0.0, repulsive.knots[-1], repulsive.pieces.shape[1] > 6
    polynomial = np.zeros(19)
    if is_polynomial:
        in_gap = np.polynomial.Polynomial(repulsive.pieces[0])(np.polynomial.Polynomial([cutoff, -1])).coef[2:]
        polynomial[: len(in_gap)], polynomial[8] = in_gap, cutoff
    lines.append(line([mass, *polynomial]))
    lines += [line(row) for row in (*content.table, np.zeros(20))]
    if not is_polynomial:
        lines += ["Spline", line([len(repulsive.pieces), cutoff]), line(repulsive.head)]
        for k, piece in enumerate(repulsive.pieces):
            lines.append(line([*repulsive.knots[k : k + 2], *(piece if k == len(repulsive.pieces) - 1 else piece[:4])]))
    lines += [f"# {text}" for text in note.splitlines()]
    with replacing(path) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="utf-8")
