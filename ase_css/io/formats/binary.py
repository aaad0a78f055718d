"""XTC, TRR and DCD trajectories, through MDAnalysis. They hold positions, cells and times, but no elements."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ...runtime.errors import InputError
from ..elements import VIRTUAL, Label
from ..frame import assemble
from ..source import Source
from ..structures import TornFrameError, checked_cell, read_sites
from . import dcd
from .dcd import Frame

BINARY_FORMATS = (".xtc", ".trr", ".dcd")

_FORCE_FIELD_TOPOLOGIES = (".tpr", ".psf", ".prmtop", ".parm7")
_TIME_DIGITS = 7  # Times are stored in single precision.


def mdanalysis() -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            import MDAnalysis
    except ImportError:
        raise InputError("XTC, TRR and DCD files need MDAnalysis. Install it: pip install MDAnalysis") from None
    return MDAnalysis


def binary_frames(
    path: Path, topology: str | Path | None, cell: Sequence[float] | None, types: Sequence[str] | None
) -> Iterator[Atoms]:
    """Yield the frames one at a time, without the topology's virtual sites."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    if topology is None:
        raise InputError(f"{path} does not name its atoms. Give a structure file that does with --topology.")
    template, box = None, checked_cell(cell)
    for positions, own_cell, time_fs in raw_frames(path):
        if template is None:
            template, real = _topology(Path(topology), types, positions, own_cell)
            template.set_array("momenta", None)
        _check_count(path, len(positions), topology, len(real))
        atoms, frame_cell = template.copy(), own_cell if box is None else box
        atoms.positions, atoms.pbc = positions[real], frame_cell is not None
        atoms.cell = np.zeros(3) if frame_cell is None else frame_cell
        atoms.info = {} if time_fs is None else {"time_fs": float(f"{time_fs:.{_TIME_DIGITS}g}")}
        yield atoms


def _check_count(path: object, count: int, topology: str | Path, named: int) -> None:
    if count != named:
        raise InputError(f"{path} has {count:,} sites and {topology} has {named:,}. Give the topology that fits.")


def _topology(
    path: Path, types: Sequence[str] | None, positions: np.ndarray, cell: np.ndarray | None
) -> tuple[Atoms, np.ndarray]:
    if path.suffix.lower() not in _FORCE_FIELD_TOPOLOGIES:
        return read_sites(path, types)
    try:
        with warnings.catch_warnings(action="ignore"):
            sites = mdanalysis().Universe(str(path), to_guess=()).atoms
    except Exception as error:  # The library raises whatever its parsing runs into.
        raise InputError(f"Cannot read a topology from {path}. Check the file, or give a .pdb or .gro.") from error
    _check_count("The trajectory", len(positions), path, len(sites))
    stated = getattr(sites, "elements", [""] * len(sites))
    labels = [
        Label(name, residue, element, alone=bool(alone), mass=float(mass))
        for name, residue, element, mass, alone in zip(
            sites.names, sites.resnames, stated, sites.masses, np.bincount(sites.resindices)[sites.resindices] == 1,
            strict=True,
        )
    ]  # fmt: skip
    source = Source(path, types)
    atoms = assemble(source, labels, positions, cell, atomtypes=list(sites.names), residuenames=list(sites.resnames))
    source.report()
    return atoms, source.resolved[1] != VIRTUAL


def raw_frames(path: Path) -> Iterator[Frame]:
    """Yield what the file itself holds."""
    library, count = mdanalysis(), 0
    try:
        for frame in (dcd.frames if path.suffix.lower() == ".dcd" else _gromacs_frames)(library, path):
            count += 1
            yield frame
    except (OSError, ValueError, EOFError, RuntimeError) as error:
        if count:
            raise TornFrameError(f"Frame {count + 1} of {path} is incomplete or damaged.") from error
    if not count:
        raise InputError(f"Cannot read a frame from {path}. Check the file, and that its extension names its format.")


def _gromacs_frames(library: Any, path: Path) -> Iterator[Frame]:
    """The library's plain files are used, since its readers would leave an index beside the user's trajectory."""
    files = library.lib.formats.libmdaxdr
    with (files.XTCFile if path.suffix.lower() == ".xtc" else files.TRRFile)(str(path)) as file:
        for frame in file:
            if getattr(frame, "hasx", True):  # A TRR frame may hold only velocities or forces.
                yield 10.0 * frame.x.astype(float), 10.0 * frame.box if frame.box.any() else None, 1000 * frame.time
