"""What a DCD file's numbers mean. Each program has its own unit of time and form of the cell; the title tells which."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import units
from ase.geometry import cellpar_to_cell

from ..comments import spans_space

Frame = tuple[np.ndarray, np.ndarray | None, float | None]
"""Positions and cell in Å, and the time in fs."""

_AKMA_FS = 1 / np.sqrt(units.kcal / units.mol) / units.fs  # Å √(u mol / kcal) is 48.9 fs.
_LONGEST_STEP_PS = 0.03  # No atomistic step is as long in ps, or as short in fs.
_SHARPEST_ANGLE = 25  # degrees; what is smaller is a length


def frames(library: Any, path: Path) -> Iterator[Frame]:
    with library.lib.formats.libdcd.DCDFile(str(path)) as file:
        header = file.header
        step = _step_fs(path, header)
        for index, frame in enumerate(file):
            time = step * (header["istart"] + index * header["nsavc"]) if step else None
            cell = _cell(frame.unitcell, header["remarks"]) if header["is_periodic"] else None
            yield frame.xyz.astype(float), cell, time


def _step_fs(path: Path, header: dict[str, Any]) -> float | None:
    """Return the time step, or None if the writer did not know it."""
    title, step = header["remarks"].upper(), header["delta"]
    if not (step > 0 and header["nsavc"] > 0):
        return None
    if "CP2K" in title:
        return step
    if "LAMMPS" in title:
        unit, style, size = ("ps", "metal", 1000) if step < _LONGEST_STEP_PS else ("fs", "real", 1)
        warnings.warn(
            f"{path}: LAMMPS does not store its units. The time step of {step:g} is taken as {unit} (units {style}).",
            stacklevel=2,
        )
        return step * size
    return None if step == 1 else step * _AKMA_FS  # VMD and mdtraj always write 1.


def _cell(numbers: np.ndarray, title: str) -> np.ndarray | None:
    """They are a, γ, b, β, α, c with the angles as cosines or degrees; or CHARMM's symmetric matrix of the vectors."""
    lengths, others = numbers[[0, 2, 5]], numbers[[4, 3, 1]]
    if not (lengths > 0).all():
        return None
    cosines, degrees = np.abs(others).max() <= 1, others.min() > _SHARPEST_ANGLE and others.max() < 180
    if title.lstrip().startswith("*") or not (cosines or degrees):  # Each line of CHARMM's titles starts so.
        return numbers[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    parameters = np.r_[lengths, np.degrees(np.arccos(others)) if cosines else others]
    return cellpar_to_cell(parameters) if spans_space(parameters) else None
