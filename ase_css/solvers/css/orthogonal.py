"""The orthogonal basis of the CSS method: X = S^-1/2 and H′ = X H X, both by probing."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...runtime.errors import AccuracyError, CalculationFailed
from ...sparse.blocks import Workspace, clear, combine, max_norm
from ...sparse.extraction import assemble, extract
from ...sparse.lanczos import look_at_spectrum
from ...sparse.matrix import TiledMatrix
from ...sparse.polynomial import Expansion, expand, replay
from ...sparse.probing import Probes
from ...sparse.spmm import multiply
from ..exact import SINGULAR_OVERLAP

_MOST_STEPS = 2000  # Enough for a condition number of 10,000 at `tight`.
_SERIES_SHARE = 1 / 20  # The series' error, as a share of the threshold. It is alike on all atoms, so it adds up.
_TILE_SHARE = 1 / 6  # The same for the tiles that a step drops, whose errors differ from atom to atom.
_COARSEST_THRESHOLD = 3e-3  # Dropping larger tiles of S would move the edges of its spectrum,
_OF_LOWEST = 0.1  # and so would any beyond this share of its lower edge. For magnesia with GFN1, that edge is 0.002.
_DIVERGENCE = 30  # The series diverges if its last terms are this many times their coefficients.
_FIRST_LOOK = 20  # Lanczos steps of the first look at the spectrum of S.
_LOOK_DETAIL = 0.2  # A look of m steps drops the tiles below this over m².
_CLEAR = 0.6  # The interval that holds the spectrum begins no lower than this share of the lowest Ritz value.
_SETTLED = 0.9  # That value has settled if it keeps this share in a run twice as long.
_ILL_CONDITIONED = (
    "The overlap matrix is too nearly singular for CSS. Check the structure for atoms that are too close. If it is a "
    "dense solid whose orbitals are diffuse, use solver='exact'."
)


class Operators(NamedTuple):
    root: TiledMatrix  # X = S^-1/2
    orthogonal: TiledMatrix  # H′ = X H X
    hamiltonian: TiledMatrix | None = None  # H less a multiple of S, which only ρ_E needs


def inverse_root(
    overlap: TiledMatrix, probes: Probes, threshold: float, workspace: Workspace, extent: np.ndarray | None
) -> tuple[TiledMatrix, np.ndarray]:
    """Return S^-1/2 without the tiles below `threshold`, given S in tiers, and the interval of its spectrum.

    The `extent` that an earlier call has returned is tried first.
    """
    tolerance = _SERIES_SHARE * threshold
    for thorough in (False, True):
        if extent is None or thorough:
            extent = _extent(overlap, probes, workspace, thorough)
        expansion = _series(*extent[0].tolist(), tolerance)
        coarsest = min(_COARSEST_THRESHOLD, _OF_LOWEST * extent[0, 0])
        tiers = overlap.tiers_at(np.minimum(_TILE_SHARE * threshold / expansion.sensitivity, coarsest))
        pieces, change = [], 0.0
        for batch in probes.widest_batches(narrow=probes.lean):
            blocks = workspace.blocks(3, batch.width, overlap)
            probes.fill(batch, blocks[0])
            probes.apply(overlap, batch, blocks[1])
            result, last = replay(expansion, overlap, blocks, tiers, applied=True)
            change = np.maximum(change, max_norm(last))
            pieces.append(extract(result, probes, batch, threshold))
            del blocks, result, last
        # A state that the quick look missed makes the series diverge.
        if probes.rows.max(change) < _DIVERGENCE * np.abs(expansion.coefficients[-2:]).sum():
            workspace.trim()
            return assemble(pieces, probes.rows, threshold), extent
    raise AccuracyError(_ILL_CONDITIONED)


@lru_cache(2)  # Time steps share it, and each spin has a solver.
def _series(low: float, high: float, tolerance: float) -> Expansion:
    return expand(lambda x: x**-0.5, np.array([[low, high]]), tolerance, _MOST_STEPS)


def _extent(overlap: TiledMatrix, probes: Probes, workspace: Workspace, thorough: bool) -> np.ndarray:
    """Return one interval that holds the spectrum of S, from a run long enough to keep it clear of zero."""
    steps, lowest = _FIRST_LOOK, np.inf
    while steps < _MOST_STEPS:
        spectrum = look_at_spectrum(overlap, probes, workspace, steps, _LOOK_DETAIL / steps**2, thorough)
        before, lowest, edge = lowest, spectrum.levels[0], spectrum.bands[0, 0]
        if lowest <= 0:
            raise CalculationFailed(SINGULAR_OVERLAP)
        # The band's edge is found on a grid, which in a wide spectrum is too coarse to stay clear of zero.
        if edge > _CLEAR * lowest or lowest > _SETTLED * before:
            return np.array([[max(edge, _CLEAR * lowest), spectrum.bands[-1, 1]]])
        steps *= 2
    raise AccuracyError(_ILL_CONDITIONED)


def transform(
    matrix: TiledMatrix, centre: float, root: TiledMatrix, probes: Probes, threshold: float, workspace: Workspace
) -> TiledMatrix:
    """Return X M X + `centre` without the tiles below `threshold`."""
    pieces = []
    for batch in probes.widest_batches(narrow=probes.lean):
        first, second = workspace.blocks(2, batch.width, matrix, root)
        probes.apply(root, batch, first, threshold)
        multiply(matrix, first, second)
        multiply(root, second, first, threshold=threshold)
        probes.add(batch, centre, first)
        pieces.append(extract(first, probes, batch, threshold))
        del first, second
    del matrix  # A lean caller has not kept it, and assembling needs the room.
    workspace.trim()
    return assemble(pieces, probes.rows, threshold)


def transform_error(
    matrix: TiledMatrix,
    centre: float,
    root: TiledMatrix,
    result: TiledMatrix | None,
    probes: Probes,
    workspace: Workspace,
) -> float:
    """Return the max-norm of (X M X + `centre` − result)·v for a spare probe v; `result` None stands for 1.

    The probe's signs are unrelated to the colouring's, so it sees thresholding, truncation and contamination alike.
    """
    rows = probes.rows
    spare, first, second = workspace.blocks(3, probes.narrow, matrix, root, *([] if result is None else [result]))
    own, index = slice(rows.count), np.arange(rows.start, min(rows.stop, rows.size))
    scrambled = (index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)).astype(np.int64)
    clear(spare)
    spare[index - rows.start, scrambled // 2 % probes.narrow] = 2 * (scrambled % 2) - 1
    multiply(root, spare, first)
    multiply(matrix, first, second)
    multiply(root, second, first)
    if result is None:
        combine(1.0, spare[own], -1.0, first[own], first[own])
    else:
        multiply(result, spare, first, (1.0, -centre, -1.0))
    workspace.trim()
    return rows.domains.max(max_norm(first[own]))
