"""ρ and ρ_E by replaying one scalar Lanczos recurrence on every batch of colours."""

from dataclasses import replace

import numpy as np

from ...sparse.blocks import max_norm
from ...sparse.matrix import TiledMatrix
from ...sparse.polynomial import replay
from ...sparse.probing import Batch, Probes
from ...sparse.simd import TILE
from ...sparse.spmm import multiply
from ..tally import Tally
from .basis import Basis
from .orthogonal import Operators
from .pilot import Plan

_FIRST_THRESHOLD = 0.3  # A share of H′'s own threshold. Steps of a tenth of the largest weight then use every tile.
_COARSEST_THRESHOLD = 0.01  # Hartree; dropping larger tiles would move the band edges.
_BIAS_PER_SQUARE = 0.55  # Within a third for water, hot dense water and diamond, with thresholds from 1e-4 to 4e-4.
_LEAN_PASSES = 3  # Fewer would need more memory than H′ takes to build; more would rebuild S and H more often.


def _passes(probes: Probes, forces: bool) -> list[list[Batch]]:
    """Return the batches in groups; only one group's columns of ρ are held at a time.

    When lean, that is at most a third of them. Forces need H and ρ_E too, which leaves room for one narrow batch.
    """
    batches = probes.widest_batches(narrow=probes.lean and forces)
    size = max(len(batches) if not probes.lean else 1 if forces else len(batches) // _LEAN_PASSES, 1)
    return [batches[start : start + size] for start in range(0, len(batches), size)]


def _whole_in(matrix: TiledMatrix, rows: np.ndarray) -> TiledMatrix:
    """Return the matrix with every tile of these rows in every tier.

    A state in the solvent's gap lies where p is steep, so its filling feels dropped tiles to first order.
    """
    tiers, tile_rows = matrix.pattern.stops.copy(), rows // TILE
    tiers[:, tile_rows] = tiers[0, tile_rows]
    return replace(matrix, pattern=replace(matrix.pattern, tiers=tiers))


def _bias(matrix: TiledMatrix, tiers: np.ndarray, sensitivity: np.ndarray) -> float:
    """Estimate what dropped tiles take from the energy: of second order, so in proportion to their squares.

    Tier k holds the tiles from 2^k to 2^(k+1) thresholds. Below the first, each octave is taken to hold as many.
    """
    pattern = matrix.pattern
    above = pattern.rows.domains.sum((pattern.stops - pattern.starts[:-1]).sum(axis=1))
    squares = -np.diff(above) * (matrix.threshold * 2.0 ** np.arange(len(above) - 1)) ** 2
    dropped = squares[0] / 3 + np.r_[0, np.cumsum(squares)]
    return _BIAS_PER_SQUARE * float(sensitivity @ dropped[tiers])


def scalar_density(basis: Basis, operators: Operators, plan: Plan, probes: Probes, tally: Tally) -> tuple[float, float]:
    """Tally ρ = 2 X p(H′) X, and ρ_E = X X H ρ if there is an H.

    Return the max-norm of the last two steps, and the bias of the energy.
    """
    (root, orthogonal, hamiltonian), workspace, timer = operators, basis.workspace, basis.timer
    change, floor, expansion, hidden = 0.0, orthogonal.threshold, plan.expansion, probes.rows.own(plan.hidden)
    assert expansion is not None
    if plan.hidden is not None:
        orthogonal = _whole_in(orthogonal, hidden)
    # Late steps carry little weight, so they can do with the large tiles alone. The power is below 1 because
    # what they leave out biases the energy.
    sensitivity = expansion.sensitivity + 1e-30  # It is zero where every state is full, or none.
    relief = (sensitivity.max() / sensitivity) ** basis.budget.settings.tier_power
    tiers = orthogonal.tiers_at(np.minimum(_FIRST_THRESHOLD * floor * relief, _COARSEST_THRESHOLD))

    def read_batch(batch: Batch, targets: list[TiledMatrix]) -> float:
        first, second, third = blocks = workspace.blocks(3, batch.width, *filter(None, (root, orthogonal, hamiltonian)))
        with timer("recurrence", f", to colour {min(batch.first + batch.width, probes.count)} of {probes.count}"):
            probes.apply(root, batch, first, floor)
            filled, last = replay(expansion, orthogonal, blocks, tiers)
            last[hidden] = 0  # There the series is not meant to converge.
            probes.read_diagonal(last, batch, tally.last_steps)
            largest = max_norm(last)
        with timer("back-transform"):
            multiply(root, filled, first, threshold=floor)
            probes.read(first, batch, targets[0], 2.0)
            if hamiltonian is not None:
                multiply(hamiltonian, first, second)
                multiply(root, second, third)
                multiply(root, third, first)
                probes.read(first, batch, targets[1], 2.0)
        return largest

    for share in _passes(probes, hamiltonian is not None):
        targets = tally.targets(probes.columns(share))
        change = float(np.max([change, *(read_batch(batch, targets) for batch in share)]))
        workspace.trim()
        with timer("charges"):
            tally.add(*targets)
        del targets
    tally.join(probes.rows.domains)
    tally.join(probes.rows.groups)
    return probes.rows.max(change), _bias(operators.orthogonal, tiers, sensitivity)
