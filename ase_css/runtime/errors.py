"""The package's errors. Each is one of ASE's, so existing handlers catch it."""

import difflib
from collections.abc import Iterable

from ase.calculators.calculator import CalculationFailed, CalculatorSetupError, InputError, SCFError

__all__ = [
    "AccuracyError",
    "CalculationFailed",
    "CalculatorSetupError",
    "InputError",
    "MemoryBudgetError",
    "SCFError",
    "check_choice",
]


class AccuracyError(CalculationFailed):
    """The solver cannot hold the requested accuracy at a sane cost."""


class MemoryBudgetError(CalculatorSetupError):
    """The calculation would not fit in the memory it may use."""


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise an InputError that lists the choices, and suggests the nearest, unless `value` is one of them."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        nearest = difflib.get_close_matches(str(value).lower(), choices, 1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(f"{value!r} is not valid as {name}.{hint} Choose from: {', '.join(choices)}.")
