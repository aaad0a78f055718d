"""All that an engine's later results depend on, and the names under which checkpoints store it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class State(NamedTuple):
    """JSON-safe values, and arrays. Their names are part of the checkpoint's format."""

    values: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def section(self, prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): array for name, array in self.arrays.items() if name.startswith(prefix)}


@dataclass(frozen=True, eq=False)
class Saved:
    """Atomic units, with the atoms in the user's order. The first five are those of `History`."""

    positions: np.ndarray
    auxiliary: np.ndarray
    best: np.ndarray
    coupling: float
    double_steps: int
    heat: float
    ordered_positions: np.ndarray  # The geometry for which the atoms were put in spatial order.
    ordered_cell: np.ndarray | None
    integral_tolerance: float
    solver: str
    learned: dict[str, Any]  # The solver's own; it names them.
    needs_double: bool
    row_length: float | None  # These two are of the first geometry. Version 1 did not store them.
    crystal: bool | None

    def stored(self) -> State:
        learned_arrays: dict[str, np.ndarray] = {}
        values = {
            "coupling": self.coupling,
            "correcting": self.double_steps,
            "heat": self.heat,
            "integral_tolerance": self.integral_tolerance,
            "solver": self.solver,
            "needs_double": self.needs_double,
            "row_length": self.row_length,
            "crystal": self.crystal,
            "learned": _without_arrays(self.learned, "learned", learned_arrays),
        }
        arrays = {
            "history/positions": self.positions,
            "history/auxiliary": self.auxiliary,
            "history/best": self.best,
            "order/positions": self.ordered_positions,
        }
        return State(
            values, arrays | learned_arrays | ({} if self.ordered_cell is None else {"order/cell": self.ordered_cell})
        )

    @classmethod
    def from_stored(cls, state: State) -> "Saved":
        values, arrays = state
        return cls(
            positions=arrays["history/positions"],
            auxiliary=arrays["history/auxiliary"],
            best=arrays["history/best"],
            coupling=values["coupling"],
            double_steps=values["correcting"],
            heat=values["heat"],
            ordered_positions=arrays["order/positions"],
            ordered_cell=arrays.get("order/cell"),
            integral_tolerance=values["integral_tolerance"],
            solver=values["solver"],
            learned=_with_arrays(values["learned"], arrays),
            needs_double=values["needs_double"],
            row_length=values.get("row_length"),
            crystal=values.get("crystal"),
        )


def _without_arrays(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return nested dictionaries with each array moved to `arrays`, and its name left in its place."""
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if isinstance(value, dict):
        return {key: _without_arrays(entry, f"{name}/{key}", arrays) for key, entry in value.items()}
    return value


def _with_arrays(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    return (
        arrays[value["array"]]
        if "array" in value
        else {key: _with_arrays(entry, arrays) for key, entry in value.items()}
    )
