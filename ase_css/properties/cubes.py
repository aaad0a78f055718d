"""An orbital of xTB on a grid, as a Gaussian cube file. bohr."""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.io.cube import write_cube
from ase.units import Bohr

from ..geometry.layout import shortest
from ..models.protocol import System
from ..models.xtb.basis import Contraction, GaussianBasis
from ..models.xtb.integrals import HARMONICS
from ..runtime.files import replacing

_SPACING = 0.3  # bohr
_FAINT = 1e-3  # of the largest coefficient; atoms with less are left out
_TAIL = 1e-4  # bohr^-3/2; a shell is drawn as far as its part of the orbital is larger
_LEAST_REACH = 4.0  # bohr; the grid reaches at least so far beyond an atom
_MOST_POINTS = 2e7  # A spread-out orbital gets a coarser grid.
_RADII = np.arange(0.0, 40.0, 0.25)  # bohr; where a shell's tail is looked for


class _Grid(NamedTuple):
    """Point (i, j, k) lies at `origin` + (i, j, k)·`steps`."""

    origin: np.ndarray
    steps: np.ndarray  # (3, 3)
    shape: np.ndarray

    def indices(self, positions: np.ndarray) -> np.ndarray:
        return (positions - self.origin) @ np.linalg.inv(self.steps)


def write_orbital(path: Path, basis: GaussianBasis, system: System, vector: np.ndarray, title: str) -> None:
    """The grid spans the atoms that the orbital lies on, but at most one cell. Every image of an atom adds to it."""
    sites, sizes = system.sites, np.maximum.reduceat(np.abs(vector), system.sites.first[:-1])
    peak, drawn = sites.positions[sizes.argmax()], np.flatnonzero(sizes > _FAINT * sizes.max())
    positions = peak + shortest(sites.positions - peak, sites.cell)
    shells = [basis.contractions[system.species[i]] for i in drawn]
    reaches = np.array([_reach(own, sizes[i]) for own, i in zip(shells, drawn, strict=True)])
    periodic = np.array([sites.cell is not None] * 2 + [sites.cell is not None and not sites.slab])
    axes = np.eye(3) if sites.cell is None else sites.cell
    grid = _grid_round(positions[drawn], reaches, axes, periodic)
    values = np.zeros(grid.shape)
    for i, own, reach in zip(drawn, shells, reaches, strict=True):
        counts = periodic * np.ceil(reach * np.linalg.norm(np.linalg.inv(axes), axis=0) + 1).astype(int)
        for image in product(*(range(-count, count + 1) for count in counts)):
            _add_atom(values, grid, positions[i] + image @ axes, reach, own, vector[sites.first[i] :])
    order, places = np.argsort(system.order) if system.order is not None else slice(None), grid.indices(positions)
    inside = np.all((places > -1) & (places < grid.shape + 1), axis=1)[order]
    symbols = [basis.elements[a] for a in system.species[order][inside]]
    atoms = Atoms(symbols, positions[order][inside] * Bohr, cell=grid.shape[:, None] * grid.steps * Bohr)
    with replacing(path) as partial, partial.open("w") as file:
        write_cube(file, atoms, values, grid.origin * Bohr, title)


def _reach(shells: list[Contraction], coefficient: float) -> float:
    sizes = [_RADII**shell.momentum * np.abs(_radial(shell, _RADII**2)) for shell in shells]
    return float(_RADII[coefficient * np.max(sizes, axis=0) > _TAIL].max(initial=_LEAST_REACH))


def _radial(shell: Contraction, squares: np.ndarray) -> np.ndarray:
    terms = (c * np.exp(-a * squares) for a, c in zip(shell.exponents, shell.coefficients, strict=True))
    return sum(terms, np.zeros_like(squares))


def _grid_round(positions: np.ndarray, reaches: np.ndarray, axes: np.ndarray, periodic: np.ndarray) -> _Grid:
    """Return a grid along the `axes` that holds a sphere round each position, or one period where that is less."""
    inverse = np.linalg.inv(axes)
    centres, margins = positions @ inverse, reaches[:, None] * np.linalg.norm(inverse, axis=0)
    low, high = (centres - margins).min(axis=0), (centres + margins).max(axis=0)
    whole = periodic & (high - low > 1)
    low, spans = (
        np.where(whole, centres.min(axis=0) / 2 + centres.max(axis=0) / 2 - 0.5, low),
        np.where(whole, 1, high - low),
    )
    lengths = spans * np.linalg.norm(axes, axis=1)
    shape = np.ceil(lengths / max(_SPACING, np.cbrt(lengths.prod() / _MOST_POINTS))).astype(int)
    return _Grid(low @ axes, (spans / shape)[:, None] * axes, shape)


def _add_atom(
    values: np.ndarray, grid: _Grid, centre: np.ndarray, reach: float, shells: list[Contraction], vector: np.ndarray
) -> None:
    """`vector` begins with the coefficients of this atom's orbitals."""
    middle, margins = grid.indices(centre), reach * np.linalg.norm(np.linalg.inv(grid.steps), axis=0)
    starts, stops = (np.clip(np.ceil(middle + side * margins), 0, grid.shape).astype(int) for side in (-1, 1))
    if np.any(starts == stops):
        return
    near = tuple(map(slice, starts, stops))
    i, j, k = (index - place for index, place in zip(np.ogrid[near], middle, strict=True))
    x, y, z = (i * first + j * second + k * third for first, second, third in grid.steps.T)
    squares, coefficients = x * x + y * y + z * z, iter(vector)
    for shell in shells:
        angular = sum(
            coefficient * factor * x**a * y**b * z**c
            for harmonic, coefficient in zip(HARMONICS[shell.momentum], coefficients, strict=False)
            for (a, b, c), factor in harmonic.items()
        )
        values[near] += angular * _radial(shell, squares)
