"""The checkpoint file: a NumPy .npz archive of plain arrays and one JSON text, replaced atomically."""

import json
import os
import zipfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ..chemistry.state import statements
from ..engine.state import State
from ..front.keywords import DEFAULTS
from ..io.log import CHECKPOINT
from ..runtime.errors import InputError
from ..runtime.files import replacing
from . import constraints
from .migrations import upgrade_checkpoint, upgraded_integrator
from .protocol import Protocol

FORMAT_VERSION = 4


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A run at one step. `write_checkpoint` and `read_checkpoint` give the names under which it is stored."""

    step: int
    atoms: Atoms
    structure: str  # A digest of the one that the run began with.
    protocol: dict[str, Any]
    keywords: dict[str, Any]
    fingerprint: str  # Of the parameter set.
    calculator: State
    integrator: State
    outputs: dict[str, Any]  # How far the log and the trajectory had got.
    additions: State = field(default_factory=lambda: State({}, {}))  # Of wrappers, PLUMED and the records.


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Whatever happens meanwhile, the folder keeps a whole checkpoint: the old one or the new."""
    atoms = checkpoint.atoms
    values = {
        "step": checkpoint.step,
        "structure": checkpoint.structure,
        "info": statements(atoms),
        "protocol": checkpoint.protocol,
        "keywords": checkpoint.keywords,
        "fingerprint": checkpoint.fingerprint,
        "calculator": checkpoint.calculator.values,
        "integrator": checkpoint.integrator.values,
        "outputs": checkpoint.outputs,
        "additions": checkpoint.additions.values,
    }
    header = {"version": FORMAT_VERSION, "constraints": constraints.to_text(atoms.constraints), "values": values}
    entries: dict[str, Any] = {"header": np.array(json.dumps(header)), "cell": atoms.cell.array, "pbc": atoms.pbc}
    entries |= {f"atoms/{name}": array for name, array in atoms.arrays.items() if not array.dtype.hasobject}
    entries |= {f"calculator/{name}": array for name, array in checkpoint.calculator.arrays.items()}
    entries |= {f"integrator/{name}": array for name, array in checkpoint.integrator.arrays.items()}
    entries |= {f"additions/{name}": array for name, array in checkpoint.additions.arrays.items()}
    with replacing(folder / CHECKPOINT) as partial, partial.open("wb") as file:
        np.savez(file, **entries)
        file.flush()
        os.fsync(file.fileno())


def read_checkpoint(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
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
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this ase_css reads up to {FORMAT_VERSION}. Upgrade ase_css."
        )

    def section(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): array for name, array in entries.items() if name.startswith(prefix)}

    atoms = Atoms(numbers=entries["atoms/numbers"], cell=entries["cell"], pbc=entries["pbc"])
    atoms.arrays.update(section("atoms/"))
    atoms.set_constraint(constraints.from_text(header["constraints"]))
    values, arrays = header["values"], section("calculator/")
    upgrade_checkpoint(version, values, arrays)
    integrator = State(values["integrator"], section("integrator/"))
    atoms.info = values["info"]
    return Checkpoint(
        step=values["step"],
        atoms=atoms,
        structure=values["structure"],
        protocol=asdict(Protocol()) | values["protocol"],  # A setting that is newer than the file had its default.
        keywords=DEFAULTS | values["keywords"],
        fingerprint=values["fingerprint"],
        calculator=State(values["calculator"], arrays),
        integrator=upgraded_integrator(version, integrator, folder, values["step"]),
        outputs=values["outputs"],
        additions=State(values.get("additions", {}), section("additions/")),
    )
