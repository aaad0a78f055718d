"""The states of small regions that lie in the solvent's gap, by diagonalising each region."""

import numpy as np
from scipy.linalg import LinAlgError, eigh

from ....runtime.errors import CalculationFailed
from ....runtime.ranks import Ranks
from ....runtime.threads import blas_threads
from ...exact import SINGULAR_OVERLAP
from ...fermi import fill_levels
from ...protocol import Demand, Density, Electrons, Matrices
from ...tally import Tally
from ..pilot import Remainder
from .finding import Regions


def window_density(
    regions: Regions, matrices: Matrices, potential: np.ndarray, electrons: Remainder, demand: Demand, ranks: Ranks
) -> Density:
    """Return Δρ = 2 Σ_k (f − p)(ε_k) c_k c_kᵀ over the states in the window; on all others, f = p.

    The `ranks` share out the regions. All regions have one Fermi level.
    """
    blocks, count = regions.blocks, len(regions.blocks.sizes)
    overlap, hamiltonian = blocks.read(matrices.overlap()), blocks.read(matrices.hamiltonian(potential))

    def states_of(region: int) -> tuple[np.ndarray, np.ndarray]:
        pair = blocks.block(hamiltonian, region).T, blocks.block(overlap, region).T
        try:
            with blas_threads(blocks.sizes[region]):
                return eigh(
                    *pair, subset_by_value=electrons.window, overwrite_a=True, overwrite_b=True, check_finite=False
                )
        except LinAlgError:
            raise CalculationFailed(SINGULAR_OVERLAP) from None

    shares = ranks.gather([states_of(region) for region in range(*ranks.share(count))])
    states = [(energies, vectors) for share in shares for energies, vectors in share]
    energies = np.concatenate([energies for energies, _ in states])
    counted = 2 * electrons.polynomial(energies)
    ends = np.cumsum([len(energies) for energies, _ in states])[:-1]
    # A region's states outside the window are full or empty, so they hold an even number.
    below = electrons.held - [part.sum() for part in np.split(counted, ends)]
    in_window = electrons.count - 2 * np.rint(below / 2).sum()
    # The solvent's band edges join in, to keep the Fermi level off them.
    order = np.argsort(energies)
    ascending = np.r_[electrons.window[0], energies[order], electrons.window[1]]
    wanted = Electrons(float(np.clip(in_window + 2, 0, 2 * len(ascending))), electrons.temperature)
    occupations, filling, levels = fill_levels(ascending, wanted)
    changes = occupations[1:-1][np.argsort(order)] - counted

    tally = Tally(matrices, regions.part, potential, demand)
    targets, packed = tally.targets(), overlap  # Its memory is free again.
    for target, weights in zip(targets, (changes, changes * energies), strict=False):
        for region, ((_, vectors), part) in enumerate(zip(states, np.split(weights, ends), strict=True)):
            np.matmul(vectors * part, vectors.T, out=blocks.block(packed, region))
        blocks.write(packed, target)
    tally.add(*targets)
    own_levels = levels._replace(energies=ascending[1:-1], capacities=levels.capacities[1:-1])
    return tally.density(own_levels, filling.entropy(ascending, levels.capacities), electrons.temperature)
