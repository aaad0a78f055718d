"""ρ and ρ_E by block Lanczos with matrix coefficients, for spectra that no short polynomial can split."""

from typing import NamedTuple

import numpy as np

from ...sparse.block_lanczos import BlockLanczos, Ritz, product
from ...sparse.matrix import TiledMatrix
from ...sparse.probing import Batch, Probes
from ..fermi import Filling, fill, fill_levels
from ..protocol import Electrons, Levels
from ..tally import Tally
from .orthogonal import Operators
from .pilot import Plan

_BLOCK = 32  # Colours in one Krylov space. The dense work grows with the cube of this.
_EXHAUSTING_STEPS = 8  # If this many steps on all colours span the whole space, one Krylov space takes them all.
_DENSE_COPIES = 7  # The measured peak memory with one space, in dense matrices.
_BASIS_COPIES = 1.5  # The same with several spaces, in their Krylov bases.
_MISCOUNT = 0.3  # electrons; probing miscounts by up to this.
_NO_PARTIAL = 1e-3  # electrons; with fewer in partly filled levels, the system has a gap.


class Outcome(NamedTuple):
    levels: Levels
    entropy: float
    steps: int
    change: float  # Max-norm of what the last two steps added.
    bias: float = 0.0  # Hartree; what the dropped tiles are estimated to take from the energy.
    plan: Plan | None = None  # The scalar variant's.
    kept: bool = False  # The plan is an earlier density's.


def basis_bytes(probes: Probes, steps: int) -> float:
    """Return the memory of the Krylov bases, with that of the dense work on them."""
    size = probes.sites.size
    return 8.0 * size * (_DENSE_COPIES * size if _one_space(probes) else _BASIS_COPIES * probes.count * steps)


def _one_space(probes: Probes) -> bool:
    """Whether all colours at once exhaust the whole space: in a few steps, or in one for each copy of a cell."""
    return probes.exact or probes.sites.size <= _EXHAUSTING_STEPS * probes.count


class _Space:
    """The Krylov space of some colours. Its start is X R, and X S R measures the Mulliken weight of a state."""

    def __init__(self, batch: Batch, operators: Operators, overlap: TiledMatrix, probes: Probes) -> None:
        root, orthogonal, _ = operators
        block = np.empty((probes.rows.count, batch.width))
        probes.fill(batch, block)
        self.batch, self.start, self.dual = batch, product(root, block), product(root, product(overlap, block))
        self.lanczos = BlockLanczos(orthogonal, self.start)

    def amplitudes(self, ritz: Ritz, block: np.ndarray) -> np.ndarray:
        return ritz.vectors.T @ self.lanczos.coordinates(block)[: len(ritz.values)]

    def apply(self, ritz: Ritz, values: np.ndarray) -> np.ndarray:
        """Return f(H′) X R, given f at the Ritz values."""
        combined = ritz.vectors @ (values[:, None] * self.amplitudes(ritz, self.start))
        return self.lanczos.basis[:, : len(values)] @ combined


def matrix_density(
    operators: Operators,
    overlap: TiledMatrix,
    probes: Probes,
    electrons: Electrons,
    tolerance: float,
    steps: list[int],
    tally: Tally,
) -> Outcome:
    """Tally ρ = 2 X f(H′) X, and ρ_E = X X H ρ if there is an H.

    The spaces grow through the lengths in `steps` until the last two steps change no entry by more than `tolerance`.
    """
    width = probes.count if _one_space(probes) else _BLOCK
    spaces = [_Space(Batch(first, width), operators, overlap, probes) for first in range(0, probes.count, width)]
    for length in steps:
        for space in spaces:
            space.lanczos.advance(length - space.lanczos.steps)
        pairs = [space.lanczos.ritz() for space in spaces]
        filling, levels = _fill(spaces, pairs, electrons, probes)
        change = 0.0
        for space, ritz in zip(spaces, pairs, strict=True):
            if not space.lanczos.exhausted:
                earlier = space.lanczos.ritz(steps_back=2)
                moved = space.apply(ritz, filling(ritz.values)) - space.apply(earlier, filling(earlier.values))
                change = max(change, probes.rows.domains.max(np.abs(moved).max(initial=0)))
        if change <= tolerance:
            break
    (root, _, hamiltonian), targets = operators, tally.targets()
    chains = [[root]] if hamiltonian is None else [[root], [hamiltonian, root, root]]
    for space, ritz in zip(spaces, pairs, strict=True):
        block = space.apply(ritz, filling(ritz.values))
        for target, factors in zip(targets, chains, strict=True):
            for factor in factors:
                block = product(factor, block)
            probes.read(block.astype(target.values.dtype), space.batch, target, 2.0)
    tally.add(*targets)
    tally.join(probes.rows.domains)  # Every colour group has done all colours.
    taken = max(space.lanczos.steps for space in spaces)
    return Outcome(levels, filling.entropy(levels.energies, levels.capacities), taken, change)


def _fill(spaces: list[_Space], pairs: list[Ritz], electrons: Electrons, probes: Probes) -> tuple[Filling, Levels]:
    if len(pairs[0].values) == probes.sites.size:  # These are the eigenvalues themselves.
        return fill_levels(pairs[0].values, electrons)[1:]
    energies = np.concatenate([ritz.values for ritz in pairs])
    capacities = (2 * probes.copies) * np.concatenate(
        [
            np.sum(space.amplitudes(ritz, space.start) * space.amplitudes(ritz, space.dual), axis=1)
            for space, ritz in zip(spaces, pairs, strict=True)
        ]
    )
    order = np.argsort(energies)
    energies, capacities = energies[order], capacities[order]
    # Probing miscounts by a fraction of an electron, which must not drag the Fermi level out of a gap.
    wide = fill(energies, capacities, electrons, _MISCOUNT)
    partly = capacities @ np.minimum(wide(energies), 1 - wide(energies))
    filling = wide if abs(partly) < _NO_PARTIAL else fill(energies, capacities, electrons, 1e-6)
    edges = np.searchsorted(
        np.maximum.accumulate(np.cumsum(capacities)), electrons.count + np.array([-_MISCOUNT, _MISCOUNT])
    )
    homo, lumo = energies[np.minimum(edges, len(energies) - 1)]
    return filling, Levels(energies, capacities, filling.fermi, homo, lumo)
