"""Reading structures as people bring them: ASE's readers, behind the clean-up that they lack."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.geometry import cellpar_to_cell

from .runtime.errors import InputError
from .runtime.text import text_lines

# Force fields name an ion's atom like its residue. Everywhere else, an atom's name starts with its element.
_IONS = {"SOD": "Na", "CLA": "Cl", "POT": "K", "CAL": "Ca", "LIT": "Li", "RUB": "Rb", "CES": "Cs", "BAR": "Ba"}
_UNMISTAKABLE = ("CL", "BR", "FE", "ZN", "MG", "MN", "CU", "SI", "LI", "AL")
_CIF_SITE, _CIF_SYMBOL = re.compile(r"(\s+-?\d*\.\d\S*){3}"), re.compile(r"(?<!\S)[a-z]{1,2}(?=\d*\s)")
_TEXT_FORMATS = {
    ".xyz": "extxyz", ".extxyz": "extxyz", ".pdb": "proteindatabank", ".ent": "proteindatabank", ".gro": "gromacs",
    ".gen": "gen", ".cif": "cif", ".vasp": "vasp", ".poscar": "vasp",
}  # fmt: skip


class TornFrameError(InputError):
    """A frame after the first is incomplete."""


def read_structure(path: str | Path, cell: Sequence[float] | None = None) -> Atoms:
    """Return the last structure in a file. `cell` is 1, 3 or 6 numbers (Å, degrees), and makes it periodic.

    Unlike `ase.io.read`, this gets the elements of PDB and gro files right (CA is a carbon, HG a hydrogen), and
    takes any Unicode encoding and line ending.
    """
    *_, atoms = iterate_structures(Path(path), cell, last_only=True)
    atoms.calc = None
    return atoms


def iterate_structures(path: Path, cell: Sequence[float] | None, last_only: bool = False) -> Iterator[Atoms]:
    """Yield the structures in a file one at a time."""
    import ase.io

    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    box, count = None if cell is None else _cell_from(cell), 0
    kind = "vasp" if re.match("poscar|contcar", path.name.lower()) else _TEXT_FORMATS.get(path.suffix.lower())
    try:
        with _cleaned(path, kind) as clean:
            index = slice(-1, None) if last_only else slice(None)
            if kind == "gromacs":
                frames = _read_gro(clean, path)
            else:
                frames = ase.io.iread(clean, index, kind, parallel=False, do_not_split_by_at_sign=True)
            for count, atoms in enumerate(frames, 1):  # noqa: B007
                if not len(atoms):
                    raise InputError(f"{path} holds a structure without atoms. Check the file.")
                if box is not None:
                    atoms.cell, atoms.pbc = box, True
                yield atoms
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing runs into.
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        if count:
            raise TornFrameError(f"Frame {count + 1} of {path} is incomplete or damaged ({cause}).") from None
        raise InputError(
            f"Cannot read a structure from {path} ({cause}). Check that the file is complete and that its extension "
            "names its format, such as .xyz, .pdb, .gro, .gen, .cif or .traj."
        ) from None
    if not count:
        raise InputError(f"{path} holds no structure. Check the file.")


def _cell_from(numbers: Sequence[float]) -> np.ndarray:
    values = np.array(numbers, float)
    if len(values) in (1, 3, 6) and np.isfinite(values).all() and values.min() > 0:
        cosines = np.cos(np.radians(values[3:]))
        if len(values) < 6 or 1 - np.sum(cosines**2) + 2 * cosines.prod() > 1e-9:
            return cellpar_to_cell(values)
    raise InputError(f"{list(numbers)} is not a cell. Give 1 or 3 lengths in Å, or 3 lengths and 3 angles in degrees.")


@contextmanager
def _cleaned(path: Path, kind: str | None) -> Iterator[Path]:
    """Yield a plain UTF-8 copy of a text format, in the form that ASE's reader expects."""
    if kind is None:
        yield path
        return
    lines: Iterator[str] = text_lines(path)
    if kind == "proteindatabank":
        lines = _clean_pdb(lines, path)
    elif kind == "extxyz":
        lines = _clean_xyz(lines)
    elif kind == "cif":
        lines = (
            _CIF_SYMBOL.sub(lambda match: match[0].capitalize(), line) if _CIF_SITE.search(line) else line
            for line in lines
        )
    elif kind in ("gen", "vasp"):
        lines = _clean_symbol_lines(lines, kind)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "structure"
        with copy.open("w", encoding="utf-8") as file:
            file.writelines(line + "\n" for line in lines)
        yield copy


def _clean_xyz(lines: Iterator[str]) -> Iterator[str]:
    """Drop blank lines, at which ASE would silently stop, unless they are a frame's comment."""
    for line in lines:
        if line.strip():
            yield line
            if line.strip().isdigit():
                yield next(lines, "")


def _clean_symbol_lines(lines: Iterator[str], kind: str) -> Iterator[str]:
    if kind == "vasp":
        yield next(lines, "")  # The title may be blank.
    for line in lines:
        words = line.split()
        if words and all(word.capitalize() in atomic_numbers for word in words):
            yield " ".join(word.capitalize() for word in words)
        elif words and not words[0].startswith("#"):
            yield line


def _element(name: str, residue: str, where: str) -> str:
    letters, residue = re.sub("[^A-Z]", "", name.upper()), re.sub("[^A-Z]", "", residue.upper())
    if letters == residue and (letters in _IONS or letters.capitalize() in atomic_numbers):
        return _IONS.get(letters, letters.capitalize())
    if letters[:2] in _UNMISTAKABLE:
        return letters[:2].capitalize()
    if letters[:1] in set("HCNOSPFIBK"):
        return letters[0]
    raise InputError(
        f"{where}: cannot tell the element of atom {name.strip()!r}. Remove it if it is a virtual site; "
        "otherwise give its element, in columns 77-78 of a PDB file."
    )


def _clean_pdb(lines: Iterator[str], path: Path) -> Iterator[str]:
    for number, line in enumerate(lines, 1):
        if line.startswith(("ATOM", "HETATM")):
            line, where = line.expandtabs().ljust(80), f"{path}, line {number}"
            if line[16] not in " A":  # Only the first of alternative locations is real at a time.
                continue
            symbol = line[76:78].strip().capitalize()
            symbol = "H" if symbol == "D" else symbol
            if symbol not in atomic_numbers:
                symbol = _element(line[12:16], line[17:21], where)
            occupancy = line[54:66] if line[54:60].strip() and line[60:66].strip() else "  1.00  0.00"
            residue = line[22:26] if line[22:26].strip().isdigit() else "   0"
            yield f"{line[:22]}{residue}{line[26:54]}{occupancy}{line[66:76]}{symbol:>2}"
        # A cube of 1 Å is the PDB's way to say that there is no cell.
        elif line.startswith("END") or (line.startswith("CRYST1") and float(line[6:15]) > 1):
            yield line


def _read_gro(clean: Path, path: Path) -> Iterator[Atoms]:
    """ASE's reader takes the same liberties with names as its PDB reader, and knows one frame only."""
    lines = enumerate(clean.read_text(encoding="utf-8").rstrip().split("\n"), 1)
    for _title in lines:
        symbols, positions = [], []
        for _ in range(int(next(lines)[1])):
            number, line = next(lines)
            symbols.append(_element(line[10:15], line[5:10], f"{path}, line {number}"))
            point = line.index(".", 20)
            width = line.index(".", point + 1) - point
            fields = line[20:].split()
            if any(field.count(".") != 1 for field in fields):  # Wide numbers run into each other.
                fields = [line[start : start + width] for start in range(20, len(line.rstrip()), width)]
            positions.append([float(field) for field in fields[:3]])
        sides = [float(field) for field in next(lines)[1].split()]
        xx, yy, zz, xy, xz, yx, yz, zx, zy = sides + [0.0] * 6 * (len(sides) == 3)
        cell = 10 * np.array([[xx, xy, xz], [yx, yy, yz], [zx, zy, zz]])
        yield Atoms(symbols, 10 * np.array(positions), cell=cell, pbc=bool(cell.any()))
