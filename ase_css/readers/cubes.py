"""An orbital of xTB on a grid, as a Gaussian cube file. bohr."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.cube import write_cube
from ase.units import Bohr

from ..geometry.layout import shortest
from ..models.protocol import System
from ..models.xtb.basis import Basis
from ..models.xtb.integrals import HARMONICS
from ..runtime.files import replacing

_SPACING, _REACH = 0.3, 7.0  # Of the grid; and how far an atom's orbitals are drawn.
_FAINT = 1e-3  # of the largest coefficient; atoms with less are left out
_MOST_POINTS = 2e7  # A spread-out orbital gets a coarser grid.


def write_orbital(path: Path, basis: Basis, system: System, vector: np.ndarray, title: str) -> None:
    """The grid spans the atoms that the orbital lies on. In a cell, the images nearest to its largest part."""
    sites, sizes = system.sites, np.maximum.reduceat(np.abs(vector), system.sites.first[:-1])
    peak, drawn = sites.positions[sizes.argmax()], np.flatnonzero(sizes > _FAINT * sizes.max())
    positions = peak + shortest(sites.positions - peak, sites.cell)
    low, high = positions[drawn].min(axis=0) - _REACH, positions[drawn].max(axis=0) + _REACH
    spacing = max(_SPACING, np.cbrt(np.prod(high - low) / _MOST_POINTS))
    axes = [np.arange(start, stop, spacing) for start, stop in zip(low, high, strict=True)]
    values = np.zeros([len(axis) for axis in axes])
    for i in drawn:
        near = tuple(
            slice(*np.searchsorted(axis, [x - _REACH, x + _REACH])) for axis, x in zip(axes, positions[i], strict=True)
        )
        x, y, z = np.ix_(*(axis[part] - place for axis, part, place in zip(axes, near, positions[i], strict=True)))
        coefficients = iter(vector[sites.first[i] :])
        for shell in basis.contractions[system.species[i]]:
            radial = sum(
                c * np.exp(-a * x * x) * np.exp(-a * y * y) * np.exp(-a * z * z)
                for a, c in zip(shell.exponents, shell.coefficients, strict=True)
            )
            for harmonic, coefficient in zip(HARMONICS[shell.momentum], coefficients, strict=False):
                values[near] += (
                    coefficient * radial * sum(factor * x**a * y**b * z**c for (a, b, c), factor in harmonic.items())
                )
    order = np.argsort(system.order) if system.order is not None else np.arange(len(positions))
    shown = order[np.all((low <= positions[order]) & (positions[order] <= high), axis=1)]
    atoms = Atoms(
        [basis.elements[a] for a in system.species[shown]],
        positions[shown] * Bohr,
        cell=np.array(values.shape) * spacing * Bohr,
    )
    with replacing(path) as partial, partial.open("w") as file:
        write_cube(file, atoms, values, low * Bohr, title)
