"""Writing small tables as CSV, and the rows of those that describe the electrons."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from scipy.sparse import csr_array, triu

from ..properties.electrons import orbital_names
from ..runtime.files import replacing

BOND_COLUMNS = ("first", "second", "elements", "order")
FRONTIER_COLUMNS = ("orbital", "energy_eV", "main_atom", "its_share")
DOS_COLUMNS = ("energy_eV", "states_per_eV")
_WEAKEST_BOND = 0.01  # A hydrogen bond has several times this.


def as_csv(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode()


def write_table(path: str | Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as partial:
        partial.write_bytes(as_csv([columns]) + as_csv(rows))


def bond_rows(atoms: Atoms, orders: csr_array) -> list[tuple]:
    upper, symbols = triu(orders, 1, "coo"), atoms.get_chemical_symbols()
    pairs = sorted(zip(upper.row.tolist(), upper.col.tolist(), upper.data.round(5).tolist(), strict=True))
    return [(i, j, f"{symbols[i]}-{symbols[j]}", order) for i, j, order in pairs if order >= _WEAKEST_BOND]


def frontier_rows(energies: np.ndarray, shares: np.ndarray) -> list[tuple]:
    columns = energies.round(4), shares.argmax(axis=1), shares.max(axis=1).round(4)
    return list(zip(orbital_names(len(energies) // 2), *(column.tolist() for column in columns), strict=True))
