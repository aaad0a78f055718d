"""Reading the value of a flag that is more than one word or number."""

import argparse
import re
from collections.abc import Callable
from typing import Any


def number_list(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, not {text!r}") from None


def by_element(convert: Callable[[str], Any]) -> Callable[[str], dict[str, Any]]:
    """Return a reader of texts like H=1,O=2."""

    def element_values(text: str) -> dict[str, Any]:
        entries = [entry for entry in re.sub(r"[{}\"' ]", "", text).split(",") if entry not in ("", "none")]
        try:
            return {key.capitalize(): convert(value) for key, value in (re.split("[=:]", entry) for entry in entries)}
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected NAME=VALUE, separated by commas, not {text!r}") from None

    return element_values


def or_none(text: str) -> str | None:
    return None if text == "none" else text
