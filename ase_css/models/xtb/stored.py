"""The integrals of a small system as one dense array, so that its SCC iterations need not compute them again."""

import numpy as np

from ...geometry.cells import Grid
from ...geometry.pairs import thread_cuts
from ...geometry.search import Reach, find, search_buffers, search_for
from ...runtime.jit import kernel
from ...runtime.teams import thread_range
from ...sparse.matrix import Pattern
from ..protocol import System
from .integrals import (
    ALL_RADIALS,
    ALL_TERMS,
    FIRST_TERM,
    MONOMIALS,
    MOST_RADIALS,
    Integrals,
    pair_factors,
    sum_terms,
)

_MOST_ORBITALS = 300  # The array then takes 7 MB. A larger one leaves the cache, and reading it gains little.


def can_store(system: System, pattern: Pattern) -> bool:
    """Whether the system is small, and the pattern has all its rows and columns."""
    rows = pattern.rows
    return rows.size <= _MOST_ORBITALS and pattern.chosen is None and rows.start == 0 and rows.stop >= rows.size


def stored_integrals(system: System, integrals: Integrals) -> np.ndarray:
    """Return ⟨m| O_c |n⟩ at [n, c, m], summed over the images. O_c are the OPERATORS round the atom of n."""
    sites, cuts = system.sites, thread_cuts(0, len(system.species))
    search = search_for(sites, system.species, np.sqrt(integrals.squared_cutoffs), cuts)
    stored = np.zeros((sites.size, integrals.operators, sites.size))
    _store(*search, system.species, sites.first, integrals, cuts, stored)
    return stored


@kernel(parallel=True)
def _store(
    common: Grid, rare: Grid, reach: Reach, species: np.ndarray, first: np.ndarray, integrals: Integrals,
    cuts: np.ndarray, stored: np.ndarray,
) -> None:  # fmt: skip
    stride = integrals.operators
    for part in thread_range(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        radials, monomials, moments = np.empty((2, MOST_RADIALS)), np.empty(MONOMIALS), np.empty(81 * stride)
        for i in range(cuts[part], cuts[part + 1]):
            a, height = species[i], first[i + 1] - first[i]
            for near in range(find(common, rare, reach, i, a, found, vectors)):
                j, d = found[near], vectors[near]
                if d[3] >= integrals.squared_cutoffs[a, species[j]]:
                    continue
                span, width = integrals.spans[a, species[j]], first[j + 1] - first[j]
                pair_factors(integrals, span, span[ALL_RADIALS], d, np.sqrt(d[3]), radials, monomials, False)
                block = moments[: height * width * stride]
                sum_terms(integrals.terms, span[FIRST_TERM], span[ALL_TERMS], radials, monomials, block)
                for n in range(width):
                    for c in range(stride):
                        for m in range(height):
                            stored[first[j] + n, c, first[i] + m] += block[(m * width + n) * stride + c]
