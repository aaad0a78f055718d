"""Settles rigid molecules round a solute that stays still, by Monte Carlo with a crude force field. Å and eV.

It needs no more than the elements, the bonds and the formal charges. It only has to turn dipoles the right way and
remove contacts, so that a quantum model finds a gap, and MD can start.
"""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii
from ase.units import kB
from scipy.sparse import coo_array

from ..chemistry.molecules import NON_METALS, in_water, molecule_labels
from ..geometry.cells import Grid, build_grid, gather, neighbor_buffers
from ..geometry.neighbours import close_pairs
from ..parameters.tables import table
from ..runtime.jit import kernel
from .seams import displace

_CUTOFF, _COULOMB, _THERMAL = 8.5, 14.3996, 250 * kB  # A little cool, so that a short run gains order.
_PER_ELECTRONEGATIVITY, _PER_BOND_ORDER = 0.26, 0.35  # e that a single bond moves; Å by which its order changes by e
_SPC = -0.82, 3.166, 0.00674  # Water's oxygen: q, σ and ε (Berendsen et al., 1981).
_SIGMA_PER_VDW, _SIGMA_PER_METAL, _POLAR_SIGMA = 2.0, 1.55, 1.0
_SWELLING = (-1.0, -0.7), (1.25, 1.0)  # An atom's charge, and its size; without this an anion pulls hydrogens in.
_WELL, _HYDROGEN_WELL = 0.0045, 0.0004
_CORE = 1.5  # Å; the shortest hydrogen bond. Nothing else keeps others off a hydrogen with little charge, as in OH⁻.
_CORE_STIFFNESS = 20.0  # eV/Å²; it then yields 0.1 Å at 8 k T
_TRIALS, _MOST_SWEEPS, _FEWEST_SWEEPS = 12, 80, 12
_WORK = 1.2e6  # Sweeps times atoms, about 12 s; a large box gets fewer sweeps.
_STEP = 0.17  # Å, for any atom along each axis


class _Sites(NamedTuple):
    charges: np.ndarray
    radii: np.ndarray  # σ/2
    wells: np.ndarray  # 2√ε


def settle(box: Atoms, starts: np.ndarray, mobile: np.ndarray, rng: np.random.Generator) -> None:
    """Move the `mobile` molecules. Molecule k is the atoms from `starts[k]` to `starts[k + 1]`, and is in one piece."""
    sites, positions = _sites(box), box.get_positions()
    for _ in range(int(np.clip(_WORK / (np.diff(starts)[mobile].sum() + 1), _FEWEST_SWEEPS, _MOST_SWEEPS))):
        _sweep(build_grid(positions, box.cell.array), positions, sites, starts, mobile, rng)
    box.positions = positions


def _sites(box: Atoms) -> _Sites:
    numbers, positions, count, formal = box.numbers, box.get_positions(), len(box), box.get_initial_charges()
    radii, elements = covalent_radii[numbers], list(table("d4")["elements"].values())
    electronegativity = np.array(
        [elements[min(number, len(elements)) - 1]["electronegativity"] for number in range(numbers.max() + 1)]
    )[numbers]
    pairs = close_pairs(build_grid(positions, box.cell.array), positions, np.arange(count), 2.2 * radii.max())
    labels, (first, second) = molecule_labels(box), pairs[:, :2].T.astype(int)
    metal = ~np.isin(numbers, [1, 2, 10, 18, 36, 54, *NON_METALS])
    stretch = np.sqrt(pairs[:, 5]) - radii[first] - radii[second]
    water = in_water(box, labels)
    in_solid = (
        (metal[first] | metal[second]) & ~(water[first] | water[second]) & (formal[first] == 0) & (formal[second] == 0)
    )
    bonded = (
        (first != second)
        & (stretch < 0.2 * (radii[first] + radii[second]))
        & ((labels[first] == labels[second]) | in_solid)
    )
    first, second, orders = first[bonded], second[bonded], np.exp(-stretch[bonded] / _PER_BOND_ORDER)
    orders = np.where(in_solid[bonded], 0.5, np.minimum(orders, 2.0))
    charges = np.bincount(
        first, _PER_ELECTRONEGATIVITY * orders * (electronegativity[second] - electronegativity[first]), count
    )
    # A formal charge spreads over its atom's neighbours and theirs, as resonance spreads it.
    graph = coo_array((np.ones(len(first)), (first, second)), (count, count)).tocsr()
    graph.setdiag(1)
    ends = np.where(graph.sum(axis=1) <= 2, 1.0, 0.1) * np.where(numbers == 1, 0.3, 1.0)
    reach = graph @ graph
    charges += ends * (reach @ (formal / (reach @ ends)))
    polar = (numbers == 1) & (graph @ np.isin(numbers, [7, 8, 9]) > 0)
    sigmas = np.where(
        metal,
        _SIGMA_PER_METAL * radii,
        _SIGMA_PER_VDW * vdw_radii[numbers] * np.interp(charges, *_SWELLING),
    )
    wells, oxygen = np.where(numbers == 1, _HYDROGEN_WELL, _WELL), water & (numbers == 8)
    sigmas[polar], charges[water] = _POLAR_SIGMA, -_SPC[0] / 2
    charges[oxygen], sigmas[oxygen], wells[oxygen] = _SPC
    return _Sites(np.sqrt(_COULOMB) * charges, sigmas / 2, 2 * np.sqrt(wells))


@kernel(reorder=True)
def _energy(molecule: np.ndarray, sites: _Sites, start: int, others: np.ndarray, count: int) -> float:
    """Return Lennard-Jones's energy with a hard core, and Coulomb's with its force shifted to zero at the cutoff."""
    xs, ys, zs, charges, radii, wells = (others[0], others[1], others[2], others[3], others[4], others[5])
    energy = 0.0
    for a in range(len(molecule)):
        x, y, z = molecule[a, 0], molecule[a, 1], molecule[a, 2]
        charge, radius, well = sites.charges[start + a], sites.radii[start + a], sites.wells[start + a]
        for n in range(count):
            r = min(np.sqrt((xs[n] - x) ** 2 + (ys[n] - y) ** 2 + (zs[n] - z) ** 2) + 1e-9, _CUTOFF)
            inverse = 1 / r
            square = ((radius + radii[n]) * inverse) ** 2
            sixth = square * square * square
            energy += charge * charges[n] * (inverse + r / _CUTOFF**2 - 2 / _CUTOFF) + well * wells[n] * sixth * (
                sixth - 1
            )
            energy += _CORE_STIFFNESS * max(_CORE - r, 0.0) ** 2
    return energy


@kernel()
def _sweep(
    grid: Grid, positions: np.ndarray, sites: _Sites, starts: np.ndarray, mobile: np.ndarray, rng: np.random.Generator
) -> None:
    binned, move = positions.copy(), np.empty(6)
    for k in mobile:
        own = positions[starts[k] : starts[k + 1]]
        centre = own.sum(axis=0) / len(own)
        size = np.sqrt(((own - centre) ** 2).sum(axis=1).max())
        found, vectors = neighbor_buffers(grid, _CUTOFF + size)
        pivot = ((own - centre) ** 2).sum(axis=1).argmin()
        others, trial, count = np.empty((6, len(found))), np.empty_like(own), 0
        for n in range(gather(grid, centre, _CUTOFF + size, found, vectors)):
            j = found[n]
            if not starts[k] <= j < starts[k + 1]:
                for c in range(3):
                    others[c, count] = centre[c] + vectors[n, c] + positions[j, c] - binned[j, c]
                others[3, count], others[4, count], others[5, count] = sites.charges[j], sites.radii[j], sites.wells[j]
                count += 1
        energy = _energy(own, sites, starts[k], others, count)
        for attempt in range(_TRIALS):
            for c in range(6):  # Every third trial turns it far, since a hydrogen bond holds against small turns.
                move[c] = (2 * rng.random() - 1) * (
                    _STEP if c < 3 else _STEP / (size + 0.3) * (4 if attempt % 3 == 0 else 1)
                )
            displace(own, (move[0], move[1], move[2]), (move[3], move[4], move[5]), pivot, trial)
            proposed = _energy(trial, sites, starts[k], others, count)
            if proposed - energy < -_THERMAL * np.log(1 - rng.random()):
                energy = proposed
                for a in range(len(own)):
                    for c in range(3):
                        own[a, c] = trial[a, c]
