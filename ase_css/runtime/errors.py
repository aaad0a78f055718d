"""The package's errors. Each is one of ASE's, so existing handlers catch it."""

import difflib
from collections.abc import Iterable

from ase.calculators.calculator import CalculationFailed, CalculatorSetupError, InputError, SCFError

__all__ = [
    "MOST_ATOMS",
    "AccuracyError",
    "CalculationFailed",
    "CalculatorSetupError",
    "InputError",
    "MemoryBudgetError",
    "SCFError",
    "check_choice",
]


MOST_ATOMS = 200_000_000
"""The 9 orbitals that an atom may have are then still numbered within 32 bits."""


class AccuracyError(CalculationFailed):
    """The solver cannot hold the requested accuracy at a sane cost."""


class MemoryBudgetError(CalculatorSetupError):
    """The calculation would not fit in the memory it may use. It would take `needed` bytes."""

    def __init__(self, message: str = "", needed: float = 0.0) -> None:
        super().__init__(message)
        self.needed = needed


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise an InputError that lists the choices, and suggests the nearest, unless `value` is one of them."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        nearest = difflib.get_close_matches(str(value).lower(), choices, 1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(f"{value!r} is not valid as {name}.{hint} Choose from: {', '.join(choices)}.")
