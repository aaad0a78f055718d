"""The room that atoms take up. Å."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii

from ..chemistry.molecules import NON_METALS
from ..geometry.cells import build_grid, nearest_other
from ..runtime.threads import current_threads

_SMALLEST_ION, _ION_PER_COVALENT = 1.0, 0.8  # A metal is taken for an ion, which water comes close to.
_POINTS_ACROSS, _COARSEST = 30, 0.8  # Of the grid that measures a volume, which then errs by a per cent or two.


def _radii(numbers: np.ndarray) -> np.ndarray:
    of_ions = np.maximum(_SMALLEST_ION, _ION_PER_COVALENT * covalent_radii[numbers])
    return np.where(np.isin(numbers, [1, 2, 10, 18, 36, 54, *NON_METALS]), vdw_radii[numbers], of_ions)


def gaps(points: np.ndarray, atoms: Atoms, reach: float) -> np.ndarray:
    """Return how far each point lies outside the atoms' spheres, up to `reach`."""
    found, radii, points = np.full(len(points), reach), _radii(atoms.numbers), np.ascontiguousarray(points)
    for radius in np.unique(radii):
        grid = build_grid(
            np.ascontiguousarray(atoms.positions[radii == radius]), atoms.cell.array if atoms.pbc.all() else None
        )
        found = np.minimum(found, nearest_other(grid, points, radius + reach, current_threads())[1] - radius)
    return found


def volume_of(atoms: Atoms, skin: float) -> float:
    """Return the volume within `skin` of a molecule's spheres, by counting points."""
    reach = _radii(atoms.numbers).max() + skin
    low, high = atoms.positions.min(axis=0) - reach, atoms.positions.max(axis=0) + reach
    spacing = min(np.max(high - low) / _POINTS_ACROSS, _COARSEST)
    xs, ys, zs = (np.arange(start, stop, spacing) for start, stop in zip(low, high, strict=True))
    slices = np.array_split(xs, min(len(xs), 8))  # So that the points take little memory.
    samples = (np.stack(np.meshgrid(part, ys, zs), axis=-1).reshape(-1, 3) for part in slices)
    return spacing**3 * sum(int(np.sum(gaps(points, atoms, skin + 1) < skin)) for points in samples)
