"""The checkpoint file: a NumPy .npz archive of plain arrays and one JSON text, replaced atomically."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ..runtime.errors import InputError
from . import constraints

FORMAT_VERSION = 1
NAME = "checkpoint.npz"


class Checkpoint(NamedTuple):
    """`values` is JSON-safe. `arrays` belongs to the calculator."""

    atoms: Atoms
    values: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Whatever happens meanwhile, the folder keeps a whole checkpoint: the old one or the new."""
    atoms = checkpoint.atoms
    header = {
        "version": FORMAT_VERSION,
        "constraints": constraints.to_text(atoms.constraints),
        "values": checkpoint.values,
    }
    entries: dict[str, Any] = {"header": np.array(json.dumps(header)), "cell": atoms.cell.array, "pbc": atoms.pbc}
    entries |= {f"atoms/{name}": array for name, array in atoms.arrays.items() if not array.dtype.hasobject}
    entries |= {f"calculator/{name}": array for name, array in checkpoint.arrays.items()}
    partial = folder / f"{NAME}.partial"
    try:
        with partial.open("wb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(folder / NAME)
    finally:
        partial.unlink(missing_ok=True)


def read_checkpoint(folder: Path) -> Checkpoint:
    path = folder / NAME
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            entries = dict(archive)
        header = json.loads(str(entries["header"]))
        version = header["version"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is damaged or is not a checkpoint. Restore it from a copy, or start a "
            f"new run from the last frame of {folder / 'trajectory.traj'}."
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this ase_css reads {FORMAT_VERSION}. Upgrade ase_css."
        )

    def section(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): array for name, array in entries.items() if name.startswith(prefix)}

    atoms = Atoms(numbers=entries["atoms/numbers"], cell=entries["cell"], pbc=entries["pbc"])
    atoms.arrays.update(section("atoms/"))
    atoms.set_constraint(constraints.from_text(header["constraints"]))
    return Checkpoint(atoms, header["values"], section("calculator/"))
