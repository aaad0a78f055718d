"""The log of a run, md.csv, also after a spreadsheet has saved it."""

import re
from pathlib import Path

import numpy as np

from ..runtime.errors import InputError
from .tables import read_table

LOG, CURRENT, BONDS = "md.csv", "current.csv", "bonds.csv"
COLUMNS = ("step", "time_fs", "temperature_K", "potential_eV", "kinetic_eV", "conserved_eV", "seconds")
LATER_COLUMNS = ("densities", "volume_A3", "pressure_bar", "density_g_cm3")
"""Version 2 has these after the others: the first always, and the rest in a cell."""
CURRENT_COLUMNS = ("x_eA_per_fs", "y_eA_per_fs", "z_eA_per_fs")

_EXAMPLE = f"A log's header is {','.join(COLUMNS)}."


def read_log(path: str | Path) -> dict[str, np.ndarray]:
    """Return the columns of an md.csv, or of the one in a run's folder, by name and in the order of the steps."""
    path = Path(path) / LOG if Path(path).is_dir() else Path(path)
    return _by_name(path, COLUMNS[:-1], (COLUMNS[-1], *LATER_COLUMNS), f"the log of a run. {_EXAMPLE}")


def read_current(path: Path) -> np.ndarray:
    """Return the step, the time and the three components of a current.csv, (steps, 5)."""
    names = (*COLUMNS[:2], *CURRENT_COLUMNS)
    columns = _by_name(path, names, (), f"the current of a run. Its header is {','.join(names)}.")
    return np.column_stack(list(columns.values()))


def _by_name(path: Path, needed: tuple[str, ...], optional: tuple[str, ...], what: str) -> dict[str, np.ndarray]:
    table = read_table(path, what.partition(". ")[2], least_rows=1)
    for names in table.headers():
        keys = [_key(name.partition("\n")[0]) for name in names]
        if all(_key(name) in keys for name in needed):
            found = {name: table.values[:, keys.index(_key(name))] for name in needed + optional if _key(name) in keys}
            if lacking := [name for name in needed if np.isnan(found[name]).any()]:
                raise InputError(f"{path} has empty cells in {', '.join(lacking)}. Remove or mend those rows.")
            order = np.argsort(found["step"], kind="stable")
            return {name: column[order] for name, column in found.items()}
    raise InputError(f"{path} is not {what}")


def _key(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())
