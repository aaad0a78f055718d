"""The repulsive term, E = ½ Σ_ij V_ab(r_ij)."""

from typing import NamedTuple

import numpy as np
from numba import prange

from ..geometry.cells import SELF, Grid, gather, neighbor_buffers
from ..geometry.pairs import Gradient, thread_cuts
from ..parameters.sets import ParameterSet
from ..runtime.jit import kernel
from .term import System


class _Splines(NamedTuple):
    heads: np.ndarray  # (species, species, 3)
    knots: np.ndarray  # (species, species, pieces + 1), padded with infinity
    pieces: np.ndarray  # (species, species, pieces + 1, powers), zero from the cutoff on
    cutoff: float


class RepulsiveTerm:
    def __init__(self, parameters: ParameterSet) -> None:
        curves = [[file.repulsive for file in row] for row in parameters.files]
        count, powers = np.max([curve.pieces.shape for row in curves for curve in row], axis=0)
        shape = (len(curves), len(curves))
        heads, knots = np.zeros((*shape, 3)), np.full((*shape, count + 1), np.inf)
        pieces = np.zeros((*shape, count + 1, powers))
        for a, b in np.ndindex(shape):
            # A-B and B-A should agree; taking one of them keeps the forces balanced if they do not.
            curve = curves[min(a, b)][max(a, b)]
            heads[a, b], knots[a, b, : len(curve.knots)] = curve.head, curve.knots
            pieces[a, b, : len(curve.pieces), : curve.pieces.shape[1]] = curve.pieces
        self._splines = _Splines(heads, knots, pieces, float(knots[np.isfinite(knots)].max()))

    def evaluate(self, system: System) -> tuple[float, Gradient]:
        sites, ranks = system.sites, system.ranks
        cuts = thread_cuts(*ranks.share(len(system.species)))
        energies, gradient = np.zeros(len(system.species)), np.zeros_like(sites.positions)
        strain = np.zeros((len(cuts) - 1, 8, 3))  # Spare rows keep the threads off one cache line.
        _evaluate(sites.grid, sites.positions, system.species, self._splines, energies, gradient, strain, cuts)
        return ranks.sum(float(energies.sum())), Gradient(ranks.sum(gradient), ranks.sum(strain.sum(axis=0)[:3]))


@kernel(inline=True)
def _value_and_slope(head: np.ndarray, knots: np.ndarray, pieces: np.ndarray, r: float) -> tuple[float, float]:
    if r < knots[0]:
        exponential = np.exp(-head[0] * r + head[1])
        return exponential + head[2], -head[0] * exponential
    low, span = 0, len(knots)
    while span > 1:
        half = span // 2
        low += half * (knots[low + half] <= r)
        span -= half
    value = slope = 0.0
    for power in range(pieces.shape[1] - 1, -1, -1):
        slope = slope * (r - knots[low]) + value
        value = value * (r - knots[low]) + pieces[low, power]
    return value, slope


@kernel(parallel=True)
def _evaluate(
    grid: Grid, positions: np.ndarray, species: np.ndarray, splines: _Splines, energies: np.ndarray,
    gradient: np.ndarray, strain: np.ndarray, cuts: np.ndarray,
) -> None:  # fmt: skip
    for part in prange(len(cuts) - 1):
        found, vectors = neighbor_buffers(grid, splines.cutoff)
        for i in range(cuts[part], cuts[part + 1]):
            for n in range(gather(grid, positions[i], splines.cutoff, found, vectors)):
                if vectors[n, 3] > SELF:
                    a, b, r = species[i], species[found[n]], np.sqrt(vectors[n, 3])
                    value, slope = _value_and_slope(splines.heads[a, b], splines.knots[a, b], splines.pieces[a, b], r)
                    energies[i] += value / 2
                    for c in range(3):
                        gradient[i, c] -= slope / r * vectors[n, c]
                        for d in range(3):
                            strain[part, c, d] += slope / (2 * r) * vectors[n, c] * vectors[n, d]
