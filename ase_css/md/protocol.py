"""The settings of a run's dynamics, and their checks."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..io.elements import ISOTOPES
from ..runtime.errors import InputError, check_choice
from ..runtime.numbers import checked_number
from .interface import Resumable
from .thermostat import THERMOSTATS

CELL_MOTIONS = ("isotropic", "axes", "z")
CHARGE_DYNAMICS = ("extended", "converged")
_SHORTEST_STEP = 1e-6  # fs
_BAROSTAT_STEPS = 10  # With fewer, the cell overshoots.
_HOTTEST = 1e6  # K; no molecule is left long before
_LEAST_PRESSURE = -1e6  # bar; even diamond tears before
_MOST_PRESSURE = 1e7  # bar; no model here holds so far
_MOST = {"temperature": _HOTTEST, "final_temperature": _HOTTEST, "pressure": _MOST_PRESSURE}


@dataclass(frozen=True)
class Protocol:
    """How the atoms move: fs, K and bar. docs/md.md describes the fields."""

    timestep: float = 0.5
    temperature: float = 298.0
    thermostat: str = "gle"
    pressure: float | None = None
    dynamics: str = "extended"
    interval: int = 10
    seed: int = 0
    rigid_xh: bool = False
    hydrogen_mass: float | None = None
    thermostat_time: float = 100.0
    final_temperature: float | None = None
    ramp_steps: int | None = None
    fix: str | None = None
    isotopes: dict[str, float] | None = None
    barostat_time: float = 500.0
    cell_motion: str = "isotropic"
    plumed: str | None = None
    bond_orders: bool = False
    frontier_orbitals: int | None = None
    projected_dos: str | None = None

    @classmethod
    def of(cls, **keywords: Any) -> "Protocol":
        """Return the protocol with these fields, or say which name is not one."""
        for name in keywords:
            check_choice("a setting of the dynamics", name, (field.name for field in fields(cls)))
        return cls(**keywords)

    def __post_init__(self) -> None:
        check_choice("thermostat", self.thermostat, THERMOSTATS)
        check_choice("dynamics", self.dynamics, CHARGE_DYNAMICS)
        check_choice("cell_motion", self.cell_motion, CELL_MOTIONS)
        if self.plumed is not None:
            object.__setattr__(self, "plumed", str(Path(self.plumed).resolve()))
        object.__setattr__(self, "bond_orders", bool(self.bond_orders))
        bounds: dict[str, tuple[type, float, bool]] = {
            "timestep": (float, _SHORTEST_STEP, True),
            "temperature": (float, 0, self.thermostat in ("gle", "langevin", "none")),
            "thermostat_time": (float, 0, False),
            "barostat_time": (float, 0, False),
            "interval": (int, 1, True),
            "seed": (int, 0, True),
        }
        optional = {
            "pressure": (float, _LEAST_PRESSURE, True),
            "hydrogen_mass": (float, 0, False),
            "final_temperature": bounds["temperature"],
            "ramp_steps": (int, 0, True),
            "frontier_orbitals": (int, 1, True),
        }
        bounds |= {name: bound for name, bound in optional.items() if getattr(self, name) is not None}
        if self.isotopes is not None:
            object.__setattr__(self, "isotopes", _masses(self.isotopes))
        if not isinstance(self.rigid_xh, bool | np.bool_):
            raise InputError(f"rigid_xh must be True or False, not {self.rigid_xh!r}.")
        object.__setattr__(self, "rigid_xh", bool(self.rigid_xh))
        for name, (kind, bound, inclusive) in bounds.items():  # NumPy's numbers become Python's, which JSON takes.
            most = _MOST.get(name, np.inf)
            object.__setattr__(self, name, checked_number(name, getattr(self, name), kind, bound, inclusive, most))
        if self.final_temperature is not None and self.thermostat == "none":
            raise InputError("A temperature ramp needs a thermostat. Choose one, or leave out final_temperature.")
        if self.ramp_steps is not None and self.final_temperature is None:
            raise InputError("ramp_steps is the length of a temperature ramp. Give final_temperature too.")
        if self.thermostat != "none" and self.thermostat_time < self.timestep:
            raise InputError(
                f"thermostat_time is in fs, and {self.thermostat_time:g} is less than a step. 100 is usual."
            )
        as_default = self.cell_motion == Protocol.cell_motion and self.barostat_time == Protocol.barostat_time
        if self.pressure is None and not as_default:
            raise InputError(
                "cell_motion and barostat_time belong to a run at constant pressure. Give the pressure too."
            )
        if self.pressure is not None and self.barostat_time < _BAROSTAT_STEPS * self.timestep:
            raise InputError(
                f"barostat_time is in fs, and {self.barostat_time:g} is less than {_BAROSTAT_STEPS} steps. 500 is "
                "usual."
            )

    def charge_dynamics(self, calculator: Resumable) -> AbstractContextManager[None]:
        """Return the scope in which to take the steps."""
        return calculator.extended_dynamics() if self.dynamics == "extended" else calculator.one_series()

    def temperature_at(self, step: int) -> float:
        """Return the thermostat's target on the way to `step`."""
        if self.final_temperature is None:
            return self.temperature
        progress = min(step / self.ramp_steps, 1.0) if self.ramp_steps else 1.0
        return self.temperature + progress * (self.final_temperature - self.temperature)


def _masses(isotopes: Any) -> dict[str, float]:
    if not isinstance(isotopes, Mapping):
        raise InputError(f"isotopes must map selections to masses, like {{'H': 'D', 'O': 17.999}}; not {isotopes!r}.")
    return {
        selection: checked_number(f"The mass of {selection}", ISOTOPES.get(str(mass), mass), float, 0, False)
        for selection, mass in isotopes.items()
    }
