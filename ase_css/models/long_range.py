"""Pair functions of the species that reach too far for a pair sum alone."""

import numpy as np

from ..coulomb.far import Functions, continued
from ..geometry.pairs import PairTable
from .electrostatics import ewald_cutoff

_LARGEST_CUTOFF = 0.9  # of the reach, which is left to the mesh so that it fades out alike at every tolerance


def split(
    functions: Functions, reach: float, tolerance: float, periodic: bool
) -> tuple[PairTable, Functions | None, float]:
    """Return the table for the pair sum, the far part for the mesh, and the distance at which they meet.

    A molecule has no mesh, and its pair sum goes all the way to the `reach`.
    """
    cutoff = min(ewald_cutoff(tolerance), _LARGEST_CUTOFF * reach) if periodic else reach
    far = continued(functions, cutoff) if periodic else None
    count = len(functions(np.ones(1)))
    table = PairTable(functions if far is None else lambda r: functions(r) - far(r), np.full((count, count), cutoff))
    return table, far, cutoff
