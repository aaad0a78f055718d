"""The libraries of the extra `build`, which are imported only when they are needed."""

from importlib import import_module
from typing import Any

from ..runtime.errors import CalculatorSetupError


def library(name: str, purpose: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise CalculatorSetupError(
            f"{purpose} needs {name.split('.')[0]}. Install it with: pip install 'ase-css[build]'"
        ) from None
