"""The tables that a run keeps beside its log: the dipole's current, the bonds that change, and the electrons."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ..chemistry.molecules import bonds
from ..geometry.layout import shortest
from ..io.log import BOND_ORDERS, BONDS, CURRENT, CURRENT_COLUMNS, FRONTIER_ORBITALS, PROJECTED_DOS
from ..io.rows import BOND_COLUMNS, FRONTIER_COLUMNS, bond_rows, frontier_rows
from ..runtime.threads import kernel_threads
from ..validation import periodic_cell
from .current import offsets
from .interface import Resumable
from .protocol import Protocol

Rows = dict[str, list[tuple]]
"""By the file's name, without the step and the time."""

COLUMNS = {
    CURRENT: CURRENT_COLUMNS,
    BONDS: ("change", "first", "second", "elements"),
    BOND_ORDERS: BOND_COLUMNS,
    FRONTIER_ORBITALS: FRONTIER_COLUMNS,
    PROJECTED_DOS: ("energy_eV", "states_per_eV"),
}
_FORMED, _BROKEN = 1.2, 1.45  # times the covalent radii; between them a bond stays as it was, so a vibration is none


class Records:
    """`state` is all that later rows depend on, beyond the atoms and their results."""

    def __init__(self, atoms: Atoms, calculator: Resumable, protocol: Protocol, state: dict[str, np.ndarray]) -> None:
        self._atoms, self._calculator, self._protocol, self.state = atoms, calculator, protocol, dict(state)
        self._last, self._cell = self._snapshot(), atoms.cell.array.copy()
        if "bonds" not in state:
            self.state["bonds"] = self._codes(_BROKEN)

    def _snapshot(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        report = self._calculator.report
        if report is not None and report.atomic_dipoles is not None:
            self.state["own_dipole"] = report.atomic_dipoles.sum(axis=0)
        return (
            self._atoms.get_positions(),
            self._calculator.results["charges"],
            offsets(self._atoms),
            self.state.get("own_dipole"),
        )

    def of_step(self) -> Rows:
        """Return the mean current during the step that has just ended."""
        before, self._last = self._last, self._snapshot()
        (start, old, old_offsets, old_own), (end, new, new_offsets, own) = before, self._last
        moves = end - start
        if self._protocol.pressure is not None:  # A change of the cell carries distant atoms far, but moves no charge.
            moves = end - start @ np.linalg.solve(self._cell, self._atoms.cell.array)
            self._cell = self._atoms.cell.array.copy()
        change = (old + new) @ moves / 2 + (new - old) @ (old_offsets + new_offsets) / 2
        change += 0.0 if own is None or old_own is None else own - old_own
        return {CURRENT: [tuple((change / self._protocol.timestep).tolist())]}

    def _within(self, pairs: np.ndarray, stretch: float) -> np.ndarray:
        atoms = self._atoms
        lengths = np.linalg.norm(shortest(np.diff(atoms.positions[pairs], axis=1)[:, 0], periodic_cell(atoms)), axis=1)
        return lengths < stretch * covalent_radii[atoms.numbers[pairs]].sum(axis=1)

    def _codes(self, stretch: float) -> np.ndarray:
        with kernel_threads():
            pairs = bonds(self._atoms)
        return pairs[self._within(pairs, stretch)] @ [len(self._atoms), 1]

    def of_frame(self) -> Rows:
        atoms, calculator, protocol, before = self._atoms, self._calculator, self._protocol, self.state["bonds"]
        holding = self._within(np.column_stack(np.divmod(before, len(atoms))), _BROKEN)
        changes = {"broke": before[~holding], "formed": np.setdiff1d(self._codes(_FORMED), before, assume_unique=True)}
        self.state["bonds"] = np.r_[before[holding], changes["formed"]]
        rows: Rows = {
            BONDS: [
                (change, i, j, f"{atoms.symbols[i]}-{atoms.symbols[j]}")
                for change, codes in changes.items()
                for i, j in (divmod(code, len(atoms)) for code in codes.tolist())
            ]
        }
        if calculator.report is None:  # Its results are from a checkpoint of format 3 or earlier.
            return rows
        if protocol.bond_orders:
            rows[BOND_ORDERS] = bond_rows(atoms, calculator.bond_orders())
        if protocol.frontier_orbitals:
            rows[FRONTIER_ORBITALS] = frontier_rows(*calculator.frontier_orbitals(protocol.frontier_orbitals))
        if protocol.projected_dos:
            rows[PROJECTED_DOS] = list(zip(*calculator.projected_dos(protocol.projected_dos), strict=True))
        return rows
