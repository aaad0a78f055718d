"""A keyword is declared once. Its check, its flag and its row in the docs follow from that."""

import argparse
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError, check_choice
from .numbers import checked_number


class Keyword(NamedTuple):
    default: Any  # If this is None, then None is always allowed.
    meaning: str  # Sentences that suit both the docs and --help.
    check: Callable[[str, Any], Any]  # From the name and a user's value to a JSON-safe one. It raises InputError.
    flag: dict[str, Any]  # The arguments of argparse's `add_argument` that read it from a command line.
    page: str = ""  # Where in docs/ more is said.

    def cleaned(self, name: str, value: Any) -> Any:
        return None if value is None and self.default is None else self.check(name, value)


def number(
    default: float | None,
    metavar: str,
    meaning: str,
    kind: type = float,
    *,
    above: float = -np.inf,
    least: float | None = None,
    most: float = np.inf,
    page: str = "",
) -> Keyword:
    """Declare a finite number that is `above` one bound or at `least` that, and at `most` another."""

    def check(name: str, value: Any) -> Any:
        return checked_number(name, value, kind, above if least is None else least, least is not None, most)

    return Keyword(default, meaning, check, {"type": kind, "metavar": metavar}, page)


def choice(default: str, choices: Collection[str], meaning: str, page: str = "") -> Keyword:
    def check(name: str, value: Any) -> str:
        check_choice(name, value, choices)
        return str(value)

    return Keyword(default, meaning, check, {"choices": tuple(choices)}, page)


def switch(default: bool | None, meaning: str, page: str = "") -> Keyword:
    def check(name: str, value: Any) -> bool:
        if not isinstance(value, bool | np.bool_):
            allowed = "True, False or None" if default is None else "True or False"
            raise InputError(f"{name} must be {allowed}, not {value!r}.")
        return bool(value)

    return Keyword(default, meaning, check, {"action": argparse.BooleanOptionalAction}, page)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_flags(add_argument: Callable[..., object], keywords: dict[str, Keyword]) -> None:
    """A flag that is not given stays out of the namespace, so that a stored setting can take its place."""
    for name, keyword in keywords.items():
        text = keyword.meaning.replace("`", "")
        text += "" if keyword.default is None or keyword.default is False else f" Default: {keyword.default}."
        text += f" See docs/{keyword.page}" if keyword.page else ""
        add_argument(flag_of(name), default=argparse.SUPPRESS, help=text, **keyword.flag)
