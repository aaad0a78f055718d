"""Bringing what an earlier release stored of a run to today's formats."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.state import State
from ..io.log import COLUMNS, LOG, log_columns
from ..runtime.errors import InputError
from ..runtime.files import replacing

DEFAULTS_SO_FAR = {
    "parameters": ("water-1", "water-2"),
    "electronic_temperature": (0.0,),
    "unpaired_electrons": (0,),
    "thermostat": ("langevin", "nose-hoover"),
}
"""What a run may hold where its program set nothing. Resumed by that same program, it keeps these."""


def upgrade_checkpoint(version: int, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Change the `values` of a checkpoint's header, and the `arrays` of its calculator."""
    if version == 1:
        _upgrade_version_1(values, arrays)
    if version <= 2:
        _upgrade_version_2(values["calculator"], arrays)
    if version <= 3:
        _upgrade_version_3(values, arrays)


def _upgrade_version_1(values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Version 1 had one charge per atom, and other names for the calculator's state."""
    values["keywords"]["shell_resolved"] = False
    state, learned = values["calculator"], values["calculator"]["learned"]
    state["coupling"] = state.pop("kernel")
    state["needs_double"] = False
    if state["solver"] == "css":
        learned["fermi_level"], learned["gap_confirmed"] = learned.pop("fermi"), learned.pop("counted")
        learned["count_bias"] = 2e-6  # Its fixed value.
        learned["regions"], learned["kept"] = {}, {"age": 0, "resting": 0, "lasting": False, "overlap_extent": None}
    arrays["history/positions"], arrays["order/positions"] = arrays.pop("positions"), arrays.pop("reference")
    arrays["history/given"], arrays["history/found"] = arrays.pop("given")[..., None], arrays.pop("excess")[..., None]
    if "cell" in arrays:
        arrays["order/cell"] = arrays.pop("cell")


def _upgrade_version_2(state: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Version 2 stored the moments that each density had found, where version 3 has the best known ones."""
    given, found = arrays.pop("history/given"), arrays.pop("history/found")
    arrays["history/auxiliary"], arrays["history/best"] = given, given + state["coupling"] * (found - given)
    state["correcting"], state["heat"] = 0, 0.0


def _upgrade_version_3(values: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Up to version 3 the default was water-1, `info` did not count, and DFTB's spins shared an odd electron."""
    keywords, values["info"] = values["keywords"], {}
    keywords["parameters"] = keywords.get("parameters") or "water-1"
    if "results/magmoms" not in arrays:
        keywords["unpaired_electrons"] = 0
    if values["outputs"]["log_bytes"]:
        values["outputs"]["log_rows"] = values["step"] + 1  # It lacks columns, so its length in bytes will change.


def upgraded_integrator(version: int, stored: State, folder: Path, step: int) -> State:
    """Up to version 3, ASE's integrators held part of the heat in their own variables. The log's row gives all of it.

    A Nosé–Hoover chain keeps its momenta. Those of ASE's barostat are dropped, since cell rescaling has none.
    """
    if version > 3:
        return stored
    values = {"rng": stored.values["rng"], "heat": stored.values["heat"], "steps": step}
    with suppress(OSError, IndexError, ValueError):  # No row was written yet, or the resume will refuse the log.
        row = (folder / LOG).read_bytes().split(b"\n")[1 + step].split(b",")
        potential, kinetic, conserved = map(float, row[3:6])
        values["heat"] = potential + kinetic - conserved
    chain = stored.values["ase"].get("_thermostat._p_eta")
    return State(values, {} if chain is None else {"thermostat": np.array(chain)})


def with_todays_log(folder: Path, mark: dict[str, Any], in_cell: bool) -> dict[str, Any]:
    """Give an earlier log the columns that it lacks, with nan in its rows so far; return the `mark` that then holds.

    Rows are counted and not bytes, so that this may be repeated if the run is killed before its next checkpoint.
    """
    path, names = folder / LOG, log_columns(in_cell)
    if "log_rows" not in mark or not path.is_file() or path.stat().st_size < mark["log_bytes"]:
        return mark
    header, *rows = (line.split(b",") for line in path.read_bytes().split(b"\n")[: 1 + mark["log_rows"]])
    whole = len(rows) == mark["log_rows"] and all(len(row) == len(header) for row in rows)
    if not whole or header != [name.encode() for name in names[: max(len(header), len(COLUMNS))]]:
        raise InputError(f"{path} was edited after the checkpoint. Restore it, or start a new run.")
    lines = [",".join(names).encode(), *(b",".join(row + [b"nan"] * (len(names) - len(row))) for row in rows)]
    with replacing(path) as partial:
        return mark | {"log_bytes": partial.write_bytes(b"\n".join([*lines, b""]))}
