"""ρ and ρ_E by replaying one scalar Lanczos recurrence on every batch of colours."""

import numpy as np

from ..runtime.timing import Timer
from ..sparse.blocks import Workspace
from ..sparse.matrix import TiledMatrix
from ..sparse.polynomial import Expansion, replay
from ..sparse.probing import Probes
from ..sparse.spmm import multiply
from .orthogonal import Operators


def scalar_density(
    operators: Operators,
    expansion: Expansion,
    tier_power: float,
    probes: Probes,
    targets: list[TiledMatrix],
    workspace: Workspace,
    timer: Timer,
) -> float:
    """Write ρ = 2 X p(H′) X, and ρ_E = X X H ρ if there is a second target; return the last two steps' max-norm."""
    hamiltonian, root, orthogonal = operators
    change, floor = 0.0, orthogonal.threshold
    # Late steps carry little weight, so they can do with the large tiles alone. The power is below 1 because
    # what they leave out biases the energy.
    sensitivity = expansion.sensitivity + 1e-30  # It is zero where every state is full, or none.
    thresholds = np.minimum(0.3 * floor * (sensitivity.max() / sensitivity) ** tier_power, 0.01)
    for batch in probes.own_batches:
        first, second, third = blocks = workspace.blocks(3, batch.width, *operators)
        with timer("recurrence"):
            probes.apply(root, batch, first, floor)
            filled, last = replay(expansion, orthogonal, blocks, thresholds)
            change = float(np.maximum(change, last))
        with timer("back-transform"):
            multiply(root, filled, first, threshold=floor)
            probes.read(first, batch, targets[0], 2.0)
            if len(targets) > 1:
                multiply(hamiltonian, first, second)
                multiply(root, second, third)
                multiply(root, third, first)
                probes.read(first, batch, targets[1], 2.0)
    for target in targets:
        probes.rows.groups.sum(target.values)
    return probes.rows.groups.max(change)
