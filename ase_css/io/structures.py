"""Reading structures: the choice of the reader, and what holds for every format."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell

from ..runtime.errors import InputError
from ..runtime.text import plain_name
from .charge import take_up_residues, take_up_statements
from .comments import spans_space
from .elements import VIRTUAL, symbol_of
from .formats import gen, gro, lammps, lammps_data, molfile, others, pdb, vasp, xyz
from .log import TRAJECTORY
from .provenance import take_up_model
from .source import Frames, Source

CELL_LENGTHS = 0.6, 10_000.0
"""The range (Å) of a cell that the user gives. Below it, each atom overlaps its own image."""


def _cif_frames(source: Source) -> Frames:
    from .formats import cif  # Here, so that other formats need not wait for gemmi.

    return cif.frames(source)


_READERS: dict[str, Callable[[Source], Frames]] = {
    "xyz|extxyz|exyz": xyz.frames,
    r"pdb\d*|ent": pdb.frames,
    "cif|mmcif|pdbx": _cif_frames,
    "gro": gro.frames,
    "mol|sdf|sd|mdl": molfile.frames,
    "gen": gen.frames,
    "vasp|poscar|contcar": vasp.frames,
    "lammpstrj|lammpsdump": lammps.dump_frames,
    "lmp|lammps-data": lammps_data.frames,
}


class TornFrameError(InputError):
    """A frame after the first is incomplete."""


def read_structure(path: str | Path, cell: Sequence[float] | None = None, types: Sequence[str] | None = None) -> Atoms:
    """Return the last structure in a file, or in a run's folder. One warning says what was guessed or dropped.

    `cell` is 1, 3 or 6 numbers (Å, degrees), and makes it periodic. `types` are the elements of numbered atom types,
    like ["O", "H"]. A charge or spin that the file states goes into the initial charges or magnetic moments.
    """
    return _last_structure(_open(path, types), checked_cell(cell))


def read_sites(path: str | Path, types: Sequence[str] | None) -> tuple[Atoms, np.ndarray]:
    """Return the structure, and which of the file's sites are its atoms; the others are virtual."""
    source = _open(path, types)
    atoms, symbols = _last_structure(source, None), source.resolved[1]
    return atoms, np.ones(len(atoms), bool) if symbols is None else symbols != VIRTUAL


def _last_structure(source: Source, box: np.ndarray | None) -> Atoms:
    with _clear_errors(source, 0):
        frames = _reader(source)(source)
        last = next(frames, None)
        first = last() if last else None
        count = 1
        for count, last in enumerate(frames, 2):  # noqa: B007
            pass
        if first is None or last is None:
            raise _empty(source)
        atoms = _finished(source, last() if count > 1 else first, box)
    if _reader(source) in (pdb.frames, _cif_frames, gro.frames):  # The others hold charges, so none means none.
        take_up_residues(source, atoms)
    if len(atoms) != len(first):
        source.note(f"its {count} structures differ in their atoms, and only the last is used")
    source.report()
    atoms.calc = None
    return atoms


def iterate_structures(path: str | Path, cell: Sequence[float] | None, types: Sequence[str] | None) -> Iterator[Atoms]:
    """Yield the structures in a file one at a time."""
    source, box, count = _open(path, types), checked_cell(cell), 0
    with _clear_errors(source, 0):
        frames = _reader(source)(source)
    while True:
        with _clear_errors(source, count):
            if (parse := next(frames, None)) is None:
                break
            atoms = _finished(source, parse(), box)
        source.report()
        count += 1
        yield atoms
    if not count:
        raise _empty(source)


def structure_file(path: str | Path) -> Path:
    """Return the trajectory of a run's folder, and any other path as it is."""
    return Path(path) / TRAJECTORY if Path(path).is_dir() else Path(path)


def checked_cell(numbers: Sequence[float] | None) -> np.ndarray | None:
    if numbers is None:
        return None
    try:
        values = np.atleast_1d(np.array(numbers, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape in ((1,), (3,), (6,)):
        values = values if len(values) == 6 else np.r_[np.broadcast_to(values, 3), 90, 90, 90]
        low, high = CELL_LENGTHS
        if np.isfinite(values).all() and low <= values[:3].min() <= values[:3].max() <= high and spans_space(values):
            return cellpar_to_cell(values)
    raise InputError(
        f"{numbers} is not a cell. Give 1 or 3 lengths from {CELL_LENGTHS[0]:g} to {CELL_LENGTHS[1]:,.0f} Å, "
        "or 3 lengths and 3 angles in degrees."
    )


def _open(path: str | Path, types: Sequence[str] | None) -> Source:
    path = structure_file(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    names = types.replace(",", " ").split() if isinstance(types, str) else types
    symbols = [symbol_of(str(name)) or "" for name in ([] if names is None else names)]
    if not all(symbols):
        raise InputError(f"types must be chemical symbols, like O,H, with X for a type to drop; not {types!r}.")
    return Source(path, symbols)


def _reader(source: Source) -> Callable[[Source], Frames]:
    name = plain_name(source.path)
    extension = name.suffix.lower()[1:]
    with closing(source.lines()) as lines:
        start = "\n".join(text for (_, text), _ in zip(lines, range(12), strict=False)) if extension != "traj" else ""
    if start.lstrip().upper().startswith("ITEM:"):  # Dumps go by any name, .xyz too.
        return lammps.dump_frames
    if extension == "data" and re.search(r"\d\s+atoms\b", start):
        return lammps_data.frames
    for pattern, reader in _READERS.items():
        if re.fullmatch(pattern, extension):
            return reader
    return (
        vasp.frames if re.search("poscar|contcar", name.name.lower()) and not others.knows(extension) else others.frames
    )


def _finished(source: Source, atoms: Atoms, box: np.ndarray | None) -> Atoms:
    if not len(atoms):
        raise InputError(f"{source.path} holds a structure without atoms. Check the file.")
    if box is not None:
        if atoms.cell.any() and not np.allclose(atoms.cell.array, box, atol=1e-3):
            source.note("the cell that was given overrides the one in the file")
        atoms.cell, atoms.pbc = box, True
    elif source.expects_cell and not atoms.pbc.any():
        source.note(f"it is read as a molecule, since {source.expects_cell}; give --cell if it is periodic")
    take_up_model(atoms)
    take_up_statements(source, atoms)
    return atoms


def _empty(source: Source) -> InputError:
    return InputError(f"{source.path} holds no structure. Check the file, and that its extension names its format.")


@contextmanager
def _clear_errors(source: Source, frames_read: int) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # The libraries' readers raise whatever their parsing runs into.
        if frames_read:
            cause = f" {error}" if isinstance(error, InputError) else ""
            raise TornFrameError(
                f"Frame {frames_read + 1} of {source.path} is incomplete or damaged.{cause}"
            ) from error
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Cannot read a structure from {source.path}. Check that the file is complete and that its extension "
            "names its format, such as .xyz, .pdb, .gro, .gen, .cif or .traj."
        ) from error
