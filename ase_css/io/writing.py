"""Writing one structure."""

import warnings
from pathlib import Path

import ase.io
from ase import Atoms

from ..runtime.errors import InputError

WHOLE_FORMATS = {".extxyz": "extxyz", ".xyz": "extxyz", ".traj": "traj", ".json": "json"}
"""Those that keep the charge, the spin, the masses and the results."""
STRUCTURE_FORMATS = WHOLE_FORMATS | {".pdb": "proteindatabank"}


def check_format(path: Path, atoms: Atoms) -> None:
    """Refuse a format that cannot hold the atoms' cell, and warn of what else it drops."""
    if path.suffix.lower() in WHOLE_FORMATS:
        return
    if atoms.pbc.any() and not atoms.pbc.all():
        raise InputError(f"{path} cannot hold a slab's periodicity. End its name in .extxyz.")
    held = {
        "total charge": abs(atoms.get_initial_charges().sum()) > 0.5 or atoms.info.get("charge"),
        "magnetic moments": atoms.get_initial_magnetic_moments().any(),
        "masses": atoms.has("masses"),
        "constraints": atoms.constraints,
    }
    if lost := [name for name, present in held.items() if present]:
        warnings.warn(f"{path} cannot hold the {' or the '.join(lost)}. An .extxyz file would.", stacklevel=2)


def write_structure(path: Path, atoms: Atoms) -> None:
    """Whatever happens meanwhile, `path` stays whole: the old file or the new."""
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        ase.io.write(partial, atoms, STRUCTURE_FORMATS[path.suffix.lower()], parallel=False)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
