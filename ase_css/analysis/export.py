"""Trajectories for other programs: whole molecules, the cell, and a topology with bonds and residues."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.geometry import cell_to_cellpar, cellpar_to_cell

from ..build.molecules import anchors, bonds, connected, in_water, whole_positions
from ..io.binary import BINARY_FORMATS, mdanalysis
from ..runtime.errors import InputError
from ..validation import periodic_cell

FORMATS = (*BINARY_FORMATS, ".extxyz", ".xyz")

_TITLE = "Topology written by ase-css convert"
_MOST_BONDED = 99_999  # A PDB file cannot number more atoms, so it cannot list their bonds.
_TIME_SLACK = 1e-3  # of the interval


def export(frames: Iterator[Atoms], path: Path, inputs: Sequence[Path | None]) -> tuple[int, Path | None]:
    """Write the frames; return their number, and the topology's path if the format needs one."""
    partial, topology = path.with_name(f".{path.stem}.partial{path.suffix.lower()}"), None
    try:
        if path.suffix.lower() in BINARY_FORMATS:
            topology = _topology_path(path, inputs)
            count = _write_binary(frames, partial, topology)
        else:
            count = _write_text(frames, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return count, topology


def _topology_path(path: Path, inputs: Sequence[Path | None]) -> Path:
    """Never a file of the user's: a solute's own PDB often has the very name."""
    for candidate in (path.with_suffix(".pdb"), path.with_suffix(".topology.pdb")):
        if not candidate.exists():
            return candidate
        with candidate.open("rb") as file:
            if _TITLE.encode() in file.read(400) and not any(each and candidate.samefile(each) for each in inputs):
                return candidate
    raise InputError(f"The topology would overwrite {path.with_suffix('.pdb')}. Choose another name for the output.")


def _write_text(frames: Iterator[Atoms], path: Path) -> int:
    count = 0
    with path.open("w", encoding="utf-8") as file:
        for atoms in frames:
            atoms.set_constraint()  # The format has no place for most.
            ase.io.write(file, atoms, "extxyz", parallel=False)
            count += 1
    return count


def _write_binary(frames: Iterator[Atoms], path: Path, topology: Path) -> int:
    library, opening = mdanalysis(), list(islice(frames, 2))
    first, pairs = opening[0], bonds(opening[0])
    universe, anchor = _universe(library, first, pairs), anchors(pairs, len(first))
    start, second = (_time_ps(atoms, k) for k, atoms in ((0, first), (1, opening[-1])))
    interval = second - start if second > start else 1.0
    # A DCD file has one interval, and counts its start in those.
    timing = {"dt": interval, "istart": round(start / interval)} if path.suffix == ".dcd" else {}
    count = 0
    with library.Writer(str(path), len(first), **timing) as writer:
        for count, atoms in enumerate(chain(opening, frames), 1):
            if not np.array_equal(atoms.numbers, first.numbers):
                raise InputError(f"Frame {count} has other atoms than the first. Write .extxyz, which allows that.")
            time_ps = _time_ps(atoms, count - 1)
            if timing and abs(time_ps - start - (count - 1) * interval) > _TIME_SLACK * interval:
                timing = {}
                warnings.warn(
                    f"Frame {count} is not evenly spaced, so DCD gives it a wrong time. XTC would not.", stacklevel=2
                )
            _place(universe, atoms, anchor, time_ps)
            with warnings.catch_warnings(action="ignore"):  # Of fields that a quantum calculation does not have.
                writer.write(universe)
                if count == 1:
                    universe.atoms.write(
                        str(topology), remarks=_TITLE, bonds="all" if len(first) <= _MOST_BONDED else None
                    )
    return count


def _time_ps(atoms: Atoms, index: int) -> float:
    """Frames that carry no time are numbered instead."""
    return float(atoms.info.get("time_fs", 1000 * index)) / 1000


def _place(universe: Any, atoms: Atoms, anchor: np.ndarray, time_ps: float) -> None:
    """These formats want the first cell vector along x and the second in the xy plane, so the frame is turned."""
    positions, cell, step = whole_positions(atoms, anchor), periodic_cell(atoms), universe.trajectory.ts
    if cell is not None:
        lengths_and_angles = cell_to_cellpar(cell)
        right_handed = cell * np.sign(np.linalg.det(cell))  # The same lattice, so that nothing is mirrored.
        positions = positions @ np.linalg.solve(right_handed, cellpar_to_cell(lengths_and_angles))
    step.positions, step.dimensions = positions, None if cell is None else lengths_and_angles
    step.time, step.data["step"] = time_ps, int(atoms.info.get("step", 0))


def _universe(library: Any, atoms: Atoms, pairs: np.ndarray) -> Any:
    """Residues are those of the structure's own file if it had any, and else the molecules."""
    labels, symbols = connected(pairs, len(atoms)), np.array(atoms.get_chemical_symbols())
    alone = np.bincount(labels)[labels] == 1
    kinds = np.where(in_water(atoms, labels), "HOH", np.where(alone, np.char.upper(symbols), "MOL"))
    numbers = labels + 1
    if atoms.has("residuenames") and atoms.has("residuenumbers"):
        kinds, numbers = np.char.strip(atoms.arrays["residuenames"].astype(str)), atoms.arrays["residuenumbers"]
        labels = np.r_[0, np.cumsum((numbers[1:] != numbers[:-1]) | (kinds[1:] != kinds[:-1]))]
    firsts = np.unique(labels, return_index=True)[1]
    universe = library.Universe.empty(
        len(atoms), len(firsts), atom_resindex=labels, residue_segindex=np.zeros(len(firsts)), trajectory=True
    )
    names = atoms.arrays.get("atomtypes", symbols)
    fields = {"names": names, "elements": symbols, "resnames": kinds[firsts], "resids": numbers[firsts]}
    for name, values in fields.items():
        universe.add_TopologyAttr(name, values)
    universe.add_TopologyAttr("chainIDs", ["A"] * len(atoms))
    if len(atoms) <= _MOST_BONDED:
        universe.add_TopologyAttr("bonds", [tuple(pair) for pair in pairs.tolist()])
    return universe
