"""The share of the density of states that lies on some atoms, by Mulliken's partition."""

import numpy as np
from scipy import fft

from ..engine.problem import Problem
from ..sparse.block_lanczos import product
from ..sparse.blocks import Workspace, dot
from ..sparse.spmm import multiply
from .hamiltonians import Sparse, hamiltonians

_TERMS = 5.5  # of Chebyshev's series, per width in half the spectrum; a solute's level must show beside a whole band
_FAINT = 1e-6  # of the highest peak; where there is less, the share is not resolved, and is taken to be the mean one


def shares(problem: Problem, moments: np.ndarray, chosen: np.ndarray, energies: np.ndarray, width: float) -> np.ndarray:
    """Return the share of the `chosen` sites at these `energies`, for Gaussians of this `width`. Shares add up to 1."""
    rows, sums, faint = chosen[problem.system.sites.site_of_row], np.zeros((2, len(energies))), 1e-300
    for each in hamiltonians(problem, moments):
        if isinstance(each, Sparse):
            (levels, weights), faint = _quadrature(each, rows, width), _FAINT
        else:
            levels = each.energies
            own = (each.vectors.conj() * each.duals)[rows].sum(axis=0).real
            weights = each.weight * np.array([own, np.ones(len(rows))])
        for level, weight in zip(levels, weights.T, strict=True):
            sums += weight[:, None] * np.exp(-0.5 * ((energies - level) / width) ** 2)
    floor = faint * sums[1].max() - 2 * np.minimum(sums[1], 0)
    return (sums[0] + floor * rows.mean()) / (sums[1] + floor)


def _quadrature(spectrum: Sparse, rows: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes, and their weights for the `rows` and for all, from the traces of X T_k(H′) X S over the probes."""
    (low, high), probes, matrix, workspace = spectrum.extent, spectrum.probes, spectrum.orthogonal, Workspace()
    centre, radius = (high + low) / 2, (high - low) / 2
    traces, inside = np.zeros((2, int(_TERMS * radius / width) + 2)), np.pad(rows, (0, probes.rows.count - len(rows)))
    for batch in probes.own_batches():
        current, previous, *lefts = workspace.blocks(4, batch.width, matrix)
        probes.fill(batch, signs := np.empty(current.shape))
        current[:] = product(spectrum.root, product(spectrum.overlap, signs))
        lefts[0][:], lefts[1][:] = product(spectrum.root, signs * inside[:, None]), product(spectrum.root, signs)
        for k in range(traces.shape[1]):
            traces[:, k] += [probes.copies * dot(left, current) for left in lefts]
            scale = (2 if k else 1) / radius
            multiply(matrix, current, previous, (scale, -scale * centre, -1.0 if k else 0.0))
            current, previous = previous, current
    count = 2 * traces.shape[1]
    return centre + radius * np.cos(np.pi * (np.arange(count) + 0.5) / count), fft.dct(traces, 3, count) / count
