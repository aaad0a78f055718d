"""How fast a system's dipole changes. In a cell the dipole itself has no meaning, but this does. e and Å.

ΔM = Σ q Δr + Σ Δq c + Δμ. The first term is of the moving atoms, and the last of their own dipoles. The second is of
the charge that flows between atoms, and in a molecule c is the position. In a cell, charge is taken to flow along
bonds and hydrogen bonds, as through resistors. Then c is an atom's offset from the place that the pulls of its
neighbours would give it: L c = Σ w (r_i − r_j). It knows only of distances, so neither faces nor hops disturb it.
"""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ..geometry.cells import Grid, build_grid, gather, neighbor_buffers
from ..geometry.periodic import periodic_cell
from ..runtime.jit import kernel

_DECAY, _REACH = 0.37, 1.3  # Å beyond the covalent radii; Pauling's bond order is the conductance, out to the second
_LEAK = 0.003  # A hydrogen bond conducts 20 times better. It keeps c local, so that the cost is linear.
_STEPS = 25  # Of conjugate gradients; a fixed number makes c a smooth function of the positions.


def offsets(atoms: Atoms) -> np.ndarray:
    """Return c, (n, 3)."""
    positions, radii = np.ascontiguousarray(atoms.positions), covalent_radii[atoms.numbers]
    if not atoms.pbc.any():
        return positions - positions.mean(axis=0)
    return _solve(*_network(build_grid(positions, periodic_cell(atoms)), radii))


@kernel()
def _network(grid: Grid, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the links (m, 2), each once; their conductances; and the pulls Σ w (r_i − r_j)."""
    widest = radii.max()
    found, vectors = neighbor_buffers(grid, 2 * widest + _REACH)
    links = np.empty((4 * len(radii), 2), np.uint32)
    weights = np.empty(4 * len(radii))
    pulls = np.zeros((len(radii), 3))
    count = 0
    for k, i in enumerate(grid.members):
        # Of two atoms, the larger looks for the other.
        for n in range(gather(grid, grid.points[k], 2 * radii[i] + _REACH, found, vectors)):
            j = found[n]
            beyond = np.sqrt(vectors[n, 3]) - radii[i] - radii[j]
            if beyond < _REACH and (radii[j] < radii[i] or (radii[j] == radii[i] and j < i)):
                if count == len(weights):
                    links, weights = np.concatenate((links, links)), np.concatenate((weights, weights))
                links[count, 0], links[count, 1] = i, j
                weights[count] = np.exp(-beyond / _DECAY) - np.exp(-_REACH / _DECAY)
                for c in range(3):
                    pulls[i, c] -= weights[count] * vectors[n, c]
                    pulls[j, c] += weights[count] * vectors[n, c]
                count += 1
    return links[:count], weights[:count], pulls


@kernel(reorder=True)
def _solve(links: np.ndarray, weights: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    solution, residual, direction, image = np.zeros_like(pulls), pulls.copy(), pulls.copy(), np.empty_like(pulls)
    x, r, p, q = solution.ravel(), residual.ravel(), direction.ravel(), image.ravel()
    squared = np.sum(r * r)
    for _ in range(_STEPS):
        for k in range(len(p)):
            q[k] = _LEAK * p[k]
        for m in range(len(weights)):
            i, j = links[m, 0], links[m, 1]
            for c in range(3):
                flow = weights[m] * (direction[i, c] - direction[j, c])
                image[i, c] += flow
                image[j, c] -= flow
        curvature, before, squared = 1e-100, squared, 0.0
        for k in range(len(p)):
            curvature += p[k] * q[k]
        for k in range(len(p)):
            x[k] += before / curvature * p[k]
            r[k] -= before / curvature * q[k]
            squared += r[k] * r[k]
        for k in range(len(p)):
            p[k] = r[k] + squared / (before + 1e-100) * p[k]
    return solution
