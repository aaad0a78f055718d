"""The room that atoms take up. Å."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii
from ase.units import _Nav

from ..chemistry.molecules import NON_METALS
from ..geometry.cells import build_grid, nearest_other
from ..runtime.threads import current_threads

_SMALLEST_ION, _ION_PER_COVALENT = 1.0, 0.8  # A metal is taken for an ion, which water comes close to.
_POINTS_ACROSS, _COARSEST = 30, 0.8  # Of the grid that measures a volume, which then errs by a per cent or two.

_MEASURED_IONS = {
    "H3O": 14.3, "Li": -4.7, "Na": -5.0, "K": 5.2, "Cs": 17.5, "NH4": 14.6, "Mg": -28.8, "Ca": -25.4, "Zn": -29.2,
    "OH": -0.2, "F": 2.6, "Cl": 21.6, "Br": 28.5, "I": 40.0, "NO3": 32.8, "CO3": 3.3, "SO4": 21.6,
}  # fmt: skip
"""Partial molar volumes in dilute water, cm³/mol (Durchschlag and Zipper, Prog. Colloid Polym. Sci. 94, 20, as pyEQL
lists them). That of H₃O⁺ is a water's and a proton's."""
_ESTIMATED_IONS = {"Rb": 10, "Ag": -5, "Sr": -26, "Ba": -20, "Cd": -28, "Al": -54, "ClO4": 48, "BF4": 48, "PF6": 62}
_LIMITING_SLOPE = (
    0.93  # cm³/mol per z² √(mol/L); by Debye and Hückel's law, an ion's volume grows so with ionic strength
)


def dissolved_volume(ions: list[tuple[Atoms, int]], volume: float) -> float:
    """Return what these counts of named ions add to a `volume` of water. A small ion draws water in, and takes away."""
    per_molar, of_ions = _Nav * 1e-27 * volume, _MEASURED_IONS | _ESTIMATED_IONS
    squares = sum(count * ion.get_initial_charges().sum() ** 2 for ion, count in ions)
    dilute = sum(count * of_ions[ion.info["name"]] for ion, count in ions)
    return float(dilute + _LIMITING_SLOPE * squares * np.sqrt(squares / 2 / per_molar)) * 1e24 / _Nav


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
