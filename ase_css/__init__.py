"""Linear-scaling self-consistent-charge DFTB for ASE, by chromatic superposition states."""

from .calculator import CSSCalculator
from .runtime.accuracy import Settings
from .runtime.errors import AccuracyError, MemoryBudgetError

__all__ = ["AccuracyError", "CSSCalculator", "MemoryBudgetError", "Settings"]
