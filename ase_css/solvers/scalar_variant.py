"""ρ and ρ_E by replaying one scalar Lanczos recurrence on every batch of colours."""

import numpy as np

from ..runtime.timing import Timer
from ..sparse.blocks import Workspace, max_norm
from ..sparse.matrix import TiledMatrix
from ..sparse.polynomial import Expansion, replay
from ..sparse.probing import Batch, Probes
from ..sparse.spmm import multiply
from .orthogonal import Operators
from .tally import Tally


def _passes(probes: Probes, forces: bool) -> list[list[Batch]]:
    """Return the batches in groups; only one group's columns of ρ are held at a time.

    When lean, that is at most a third of them. Forces need H and ρ_E too, which leaves room for one narrow batch.
    """
    batches = probes.own_batches(narrow=probes.lean and forces)
    size = max(len(batches) if not probes.lean else 1 if forces else len(batches) // 3, 1)
    return [batches[start : start + size] for start in range(0, len(batches), size)]


def scalar_density(
    operators: Operators,
    expansion: Expansion,
    tier_power: float,
    probes: Probes,
    tally: Tally,
    workspace: Workspace,
    timer: Timer,
) -> float:
    """Tally ρ = 2 X p(H′) X, and ρ_E = X X H ρ if there is an H; return the last two steps' max-norm."""
    root, orthogonal, hamiltonian = operators
    change, floor = 0.0, orthogonal.threshold
    # Late steps carry little weight, so they can do with the large tiles alone. The power is below 1 because
    # what they leave out biases the energy.
    sensitivity = expansion.sensitivity + 1e-30  # It is zero where every state is full, or none.
    thresholds = np.minimum(0.3 * floor * (sensitivity.max() / sensitivity) ** tier_power, 0.01)

    def read_batch(batch: Batch, targets: list[TiledMatrix]) -> float:
        first, second, third = blocks = workspace.blocks(3, batch.width, *filter(None, operators))
        with timer("recurrence", f", to colour {min(batch.first + batch.width, probes.count)} of {probes.count}"):
            probes.apply(root, batch, first, floor)
            filled, last = replay(expansion, orthogonal, blocks, thresholds)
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
    return probes.rows.max(change)
