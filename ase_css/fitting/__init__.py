"""Makes learned corrections, and parameter sets: confined atoms, two-centre tables and repulsives."""

from ..md.protocol import Protocol
from .inversion import Correction, Inversion
from .learning import fit_correction
from .repulsive import write_set

__all__ = ["Correction", "Inversion", "Protocol", "fit_correction", "write_set"]
