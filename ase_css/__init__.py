"""Linear-scaling self-consistent-charge DFTB for ASE, by chromatic superposition states."""

from .calculator import CSSCalculator
from .md.driver import run_md
from .md.water import water_box
from .runtime.accuracy import Settings
from .runtime.errors import AccuracyError, MemoryBudgetError
from .structures import read_structure

__all__ = ["AccuracyError", "CSSCalculator", "MemoryBudgetError", "Settings", "read_structure", "run_md", "water_box"]
