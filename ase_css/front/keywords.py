"""The calculator's keywords: their defaults, and the checks that turn what a user typed into JSON-safe values."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from ..engine.selection import SOLVERS
from ..parameters.tables import xtb_name
from ..runtime.accuracy import LIMITS, Settings
from ..runtime.errors import MOST_ATOMS, InputError, check_choice
from ..runtime.numbers import checked_number

DEFAULTS: dict[str, Any] = {
    "parameters": None,
    "solver": "auto",
    "accuracy": "normal",
    "charge": None,
    "electronic_temperature": 300.0,
    "max_angular_momentum": None,
    "shell_resolved": None,
    "hubbard_derivatives": None,
    "hydrogen_damping": None,
    "dispersion": None,
    "correction": None,
    "unpaired_electrons": None,
    "spin_constants": None,
    "electric_field": None,
    "max_memory_gb": None,
    "scc_tolerance": None,
    "max_scc_iterations": 100,
    "seed": 0,
}

_DFTB_ONLY = (
    "max_angular_momentum",
    "shell_resolved",
    "hubbard_derivatives",
    "hydrogen_damping",
    "dispersion",
    "spin_constants",
)
OF_THE_SET = ("parameters", *_DFTB_ONLY, "correction")
"""A parameter set, and the keywords that hold for that set alone."""

_DAMPING = ("s6", "s8", "a1", "a2")

# The kind of number, its lower bound, whether the bound itself is allowed, and any upper bound.
_NUMBERS: dict[str, tuple] = {
    "charge": (float, -np.inf, False),
    "electronic_temperature": (float, 0, True),
    "hydrogen_damping": (float, 0, True),
    "unpaired_electrons": (int, 0, True, MOST_ATOMS),
    "max_memory_gb": (float, 0, False),
    "scc_tolerance": (float, 0, False),
    "max_scc_iterations": (int, 1, True),
    "seed": (int, 0, True),
}


def clean(name: str, value: Any) -> Any:
    """Return the value to store for a keyword, or raise an InputError that says what is wrong with it."""
    check_choice("a keyword of CSSCalculator", name, [*DEFAULTS, "communicator"])
    if value is None and DEFAULTS[name] is None:
        return None
    if name in _NUMBERS:
        return checked_number(name, value, *_NUMBERS[name])
    if name == "shell_resolved":
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"shell_resolved must be True, False or None, not {value!r}.")
        return bool(value)
    if name == "dispersion" and isinstance(value, Mapping):
        return _damping(value)
    if name == "electric_field":
        if isinstance(value, str | Mapping) or np.shape(np.asarray(value, object)) != (3,):
            raise InputError(f"electric_field must be three numbers (x, y, z) in V/Å, not {value!r}.")
        return [checked_number("Each component of electric_field", each, float, -np.inf, False) for each in value]
    if name == "parameters":
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"parameters must be the name of a set or a folder of .skf files, not {value!r}.")
        return os.fspath(value)
    if name == "correction":
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"correction must be 'aqueous' or a file that ase-css fit wrote, not {value!r}.")
        return os.fspath(value)
    if name == "accuracy" and isinstance(value, Settings | Mapping):
        return asdict(value if isinstance(value, Settings) else Settings.for_level(**value))
    if name in ("max_angular_momentum", "hubbard_derivatives", "spin_constants"):
        return _by_element(name, value)
    check_choice(name, value, {"solver": SOLVERS, "accuracy": tuple(LIMITS), "dispersion": ("d3bj",)}[name])
    return str(value)


def check_together(keywords: Mapping[str, Any]) -> None:
    """Refuse keywords that are valid one by one, but not with this model."""
    model = xtb_name(keywords["parameters"])
    if given := [name for name in _DFTB_ONLY if model and keywords[name] is not None]:
        raise InputError(
            f"{', '.join(given)} belongs to DFTB. {model} is complete as it is, with its own shells, third order and "
            "dispersion and with no spin constants, so leave that out."
        )


def _damping(value: Mapping[str, Any]) -> dict[str, Any]:
    given = {"s6": 1.0, **value}
    for name in given:
        check_choice("a key of dispersion", name, ("method", *_DAMPING))
    check_choice("the method of dispersion", given.get("method", "d3bj"), ("d3bj",))
    if missing := [name for name in _DAMPING if name not in given]:
        raise InputError(f"dispersion lacks {', '.join(missing)}. Give s8, a1 and a2 (bohr), or 'd3bj' for 3ob's.")
    return {"method": "d3bj"} | {name: checked_number(name, given[name], float, -np.inf, False) for name in _DAMPING}


def settings_of(accuracy: str | dict[str, Any]) -> Settings:
    return Settings.for_level(accuracy) if isinstance(accuracy, str) else Settings(**accuracy)


def _by_element(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        example = {"max_angular_momentum": {"S": "d"}, "spin_constants": {"O": -0.0278}}.get(name, {"H": -0.1857})
        raise InputError(f"{name} must map elements to values, like {example}; got {value!r}.")
    cleaned = {}
    for element, entry in value.items():
        if element not in chemical_symbols[1:]:
            raise InputError(f"{element!r} in {name} is not a chemical symbol. Write them like 'H' and 'Cl'.")
        if name != "max_angular_momentum":
            cleaned[element] = checked_number(f"{name}[{element!r}]", entry, float, -np.inf, False)
        else:
            # ASE's Dftb calculator wants the shell in quotes, so people bring it that way.
            cleaned[element] = entry.strip("\"'") if isinstance(entry, str) else entry
            check_choice(f"{name}[{element!r}]", cleaned[element], "spd")
    return cleaned
