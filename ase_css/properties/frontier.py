"""The highest filled and the lowest empty orbitals. Through CSS they are a few vectors, filtered by polynomials."""

from typing import NamedTuple

import numpy as np

from ..engine.problem import Problem
from ..runtime.errors import AccuracyError, InputError
from ..sparse.block_lanczos import product
from .hamiltonians import Dense, Sparse, hamiltonians

_RESIDUAL = 1.5e-4  # Hartree, 0.004 eV; a level lies at least this near, and usually far nearer
_DEGREE, _MOST_ROUNDS = 40, 60  # Of one filter, in the square of H′.
_SPARE = 14  # Vectors beyond twice those that are wanted; they keep a dense band edge from slowing the filter.


class Orbital(NamedTuple):
    energy: float
    vector: np.ndarray  # c, with cᵀ S c = 1
    dual: np.ndarray  # S c


def frontier(problem: Problem, moments: np.ndarray, count: int) -> list[Orbital]:
    """Return `count` filled and `count` empty orbitals, of either spin, by rising energy."""
    filled: list[Orbital] = []
    empty: list[Orbital] = []
    for each in hamiltonians(problem, moments):
        if isinstance(each, Dense):
            filled += _listed(each, range(max(each.filled - count, 0), each.filled))
            empty += _listed(each, range(each.filled, min(each.filled + count, len(each.energies))))
        else:
            filled, empty = filled + _edge(each, count, -1), empty + _edge(each, count, 1)
    if min(len(filled), len(empty)) < count:
        raise InputError(
            f"There are only {len(filled)} filled and {len(empty)} empty orbitals near the gap. Ask for fewer than "
            f"{count}."
        )
    filled, empty = (sorted(orbitals, key=lambda orbital: orbital.energy) for orbitals in (filled, empty))
    return sorted(filled[-count:] + empty[:count], key=lambda orbital: orbital.energy)


def _listed(states: Dense, numbers: range) -> list[Orbital]:
    return [Orbital(states.energies[k], states.vectors[:, k].copy(), states.duals[:, k].copy()) for k in numbers]


def _edge(spectrum: Sparse, count: int, side: int) -> list[Orbital]:
    """Return the orbitals nearest to the Fermi level on one `side`, as the lowest states of (H′ − μ)²."""
    levels, rows, rng = spectrum.levels, spectrum.probes.rows, np.random.default_rng(0)
    count = min(count, round(levels.capacities[side * (levels.energies - levels.fermi) > 0].sum() / 2))
    centre = (levels.fermi + (levels.lumo if side > 0 else levels.homo)) / 2
    top = max(abs(end - centre) for end in spectrum.extent) ** 2
    block = np.zeros((rows.count, 0))
    width = 2 * count + _SPARE
    for _ in range(_MOST_ROUNDS if count else 0):
        added = np.zeros((rows.count, min(width, rows.size) - block.shape[1]))
        added[: rows.size] = rng.normal(size=(rows.size, added.shape[1]))
        block = np.linalg.qr(np.hstack([block, added]))[0]
        shifted = product(spectrum.orthogonal, block) - centre * block
        offsets, turn = np.linalg.eigh((block.T @ shifted + shifted.T @ block) / 2)
        block, shifted = block @ turn, shifted @ turn
        # A mixture of the two sides has an energy near μ, but is far from it by this measure.
        distances, residuals = np.linalg.norm(shifted, axis=0), np.linalg.norm(shifted - block * offsets, axis=0)
        nearest = np.argsort(distances)
        wanted = np.flatnonzero(side * (centre + offsets[nearest] - levels.fermi) > 0)[:count]
        if (
            len(wanted) == count
            and residuals[nearest[: wanted[-1] + 1]].max() < _RESIDUAL + spectrum.orthogonal.threshold
        ):
            return _orbitals(spectrum, block[:, nearest[wanted]])
        if (
            residuals[nearest[: len(nearest) // 2]].max() < _RESIDUAL + spectrum.orthogonal.threshold
        ):  # The other side's states have filled the block.
            width *= 2
        block = _filtered(spectrum, block, centre, min(distances.max() ** 2, top / 2), top)
    if count:
        raise AccuracyError(
            "The frontier orbitals did not converge: too many levels lie at the gap's edge. Use solver='exact'."
        )
    return []


def _filtered(spectrum: Sparse, block: np.ndarray, centre: float, low: float, high: float) -> np.ndarray:
    """Apply the Chebyshev polynomial of (H′ − μ)² that is small from `low` to `high`."""
    middle, radius, previous = (high + low) / 2, (high - low) / 2, np.zeros_like(block)
    # Single precision must still see the last vector beside the first, which grows fastest.
    for k in range(int(np.clip(np.log(1e3) / np.arccosh(middle / radius + 1e-12), 2, _DEGREE))):
        once = product(spectrum.orthogonal, block) - centre * block
        twice = product(spectrum.orthogonal, once) - centre * once
        block, previous = (2 if k else 1) * (twice - middle * block) / radius - previous, block
    return block


def _orbitals(spectrum: Sparse, block: np.ndarray) -> list[Orbital]:
    """The energies are taken with H and S themselves, which leaves only the square of the error of H′."""
    vectors, size = product(spectrum.root, block), spectrum.probes.rows.size
    duals = product(spectrum.overlap, vectors)
    norms = np.sum(vectors * duals, axis=0)
    energies = np.sum(vectors * product(spectrum.hamiltonian, vectors), axis=0) / norms
    return _listed(
        Dense(energies, vectors[:size] / np.sqrt(norms), duals[:size] / np.sqrt(norms), 0), range(len(norms))
    )
