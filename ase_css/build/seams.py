"""Heals the faces of a box cut from liquid water, by Monte Carlo on rigid SPC molecules. Å and eV."""

import numpy as np
from ase.units import kB

from ..geometry.cells import Grid, build_grid, gather, neighbor_buffers
from ..runtime.jit import kernel

_CUTOFF = 5.6
_COULOMB = 14.3996 * np.outer([-0.82, 0.41, 0.41], [-0.82, 0.41, 0.41])
_EPSILON, _SIGMA = 0.00674, 3.166
_SHIFT, _TURN = 0.12, 0.25  # The longest trial along an axis, and in rad about it.
_THERMAL = 298 * kB


def anneal(
    molecules: np.ndarray, sides: np.ndarray, mobile: np.ndarray, rng: np.random.Generator, rounds: int = 8
) -> None:
    """Move the `mobile` ones of `molecules` (n, 3, 3), each ordered O, H, H, in a box with these three `sides`."""
    for _ in range(rounds):
        grid = build_grid(np.ascontiguousarray(molecules[:, 0]), np.diag(sides))
        _sweep(grid, molecules, mobile, 5, 16, rng)


@kernel(reorder=True)
def _energy(molecule: np.ndarray, others: np.ndarray, count: int) -> float:
    """Return the shifted-force energy of a molecule with others[site, axis, :count]."""
    energy = 0.0
    for a in range(3):
        x, y, z = molecule[a, 0], molecule[a, 1], molecule[a, 2]
        for b in range(3):
            xs, ys, zs = others[b, 0], others[b, 1], others[b, 2]
            # A small core on every site keeps opposite charges from falling into each other.
            well, core = (4 * _EPSILON, _SIGMA**2) if a + b == 0 else (0.0, 1.35**2)
            wall = well if a + b == 0 else 0.1
            for n in range(count):
                r = min(np.sqrt((xs[n] - x) ** 2 + (ys[n] - y) ** 2 + (zs[n] - z) ** 2) + 1e-9, _CUTOFF)
                inverse = 1 / r
                sixth = (core * inverse * inverse) ** 3
                energy += _COULOMB[a, b] * (inverse + r / _CUTOFF**2 - 2 / _CUTOFF) + sixth * (wall * sixth - well)
    return energy


@kernel()
def _sweep(
    grid: Grid, molecules: np.ndarray, mobile: np.ndarray, sweeps: int, trials: int, rng: np.random.Generator
) -> None:
    found, vectors = neighbor_buffers(grid, _CUTOFF + 0.5)
    others, trial, move = np.empty((3, 3, len(found))), np.empty((3, 3)), np.empty(6)
    binned = molecules[:, 0].copy()
    for _ in range(sweeps):
        for i in mobile:
            own, count = molecules[i], 0
            for n in range(gather(grid, binned[i], _CUTOFF + 0.5, found, vectors)):
                if found[n] != i:
                    for c in range(3):
                        side = grid.box[c, c]
                        shift = side * np.rint((binned[i, c] + vectors[n, c] - binned[found[n], c]) / side)
                        for site in range(3):
                            others[site, c, count] = molecules[found[n], site, c] + shift
                    count += 1
            energy = _energy(own, others, count)
            for _ in range(trials):
                for k in range(6):
                    move[k] = (_SHIFT if k < 3 else _TURN / 2) * (2 * rng.random() - 1)
                displace(own, (move[0], move[1], move[2]), (move[3], move[4], move[5]), 0, trial)
                proposed = _energy(trial, others, count)
                if proposed - energy < -_THERMAL * np.log(1 - rng.random()):
                    energy = proposed
                    for k in range(9):
                        own[k // 3, k % 3] = trial[k // 3, k % 3]


@kernel()
def displace(molecule: np.ndarray, shift: tuple, w: tuple, pivot: int, out: np.ndarray) -> None:
    """Shift a molecule, and turn it about its atom `pivot` by about twice the vector w, with Cayley's formula."""
    squared, centre = w[0] ** 2 + w[1] ** 2 + w[2] ** 2, molecule[pivot]
    for site in range(len(molecule)):
        v = (molecule[site, 0] - centre[0], molecule[site, 1] - centre[1], molecule[site, 2] - centre[2])
        along = w[0] * v[0] + w[1] * v[1] + w[2] * v[2]
        for c in range(3):
            cross = w[(c + 1) % 3] * v[(c + 2) % 3] - w[(c + 2) % 3] * v[(c + 1) % 3]
            turned = ((1 - squared) * v[c] + 2 * cross + 2 * along * w[c]) / (1 + squared)
            out[site, c] = centre[c] + shift[c] + turned
