"""Short-range repulsives, fitted so that a molecule gets its measured bond length and frequency."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.optimize import BFGS
from ase.units import Bohr, Hartree, _amu, _e, _hbar, invcm
from scipy.interpolate import CubicSpline
from scipy.optimize import root

from ..front.calculator import CSSCalculator
from ..parameters.repulsive import Repulsive
from ..parameters.skf import SlaterKosterFile, write_skf
from ..runtime.errors import CalculationFailed

Files = dict[tuple[str, str], SlaterKosterFile]

_KNOT_SPACING = 0.05  # bohr


def spline_through(curve: Callable[[np.ndarray, int], np.ndarray], start: float, cutoff: float) -> Repulsive:
    """Return the Spline block for `curve(r, derivative)`, with continuous value, slope and curvature throughout.

    Cubics follow the curve from `start`. An exponential continues them inward, and a quintic takes them to zero.
    """
    knots = np.linspace(start, cutoff, round((cutoff - start) / _KNOT_SPACING) + 1)
    ends = [(2, float(curve(knots[[k]], 2)[0])) for k in (0, -2)]
    cubic = CubicSpline(knots[:-1], curve(knots[:-1], 0), bc_type=ends)
    pieces = np.zeros((len(knots) - 1, 6))
    pieces[:-1, :4] = cubic.c[::-1].T
    pieces[-1, :3] = cubic(knots[-2]), cubic(knots[-2], 1), cubic(knots[-2], 2) / 2
    at_end = np.array([[1, 1, 1, 1, 1, 1], [0, 1, 2, 3, 4, 5], [0, 0, 2, 6, 12, 20]]) * np.diff(knots)[-1] ** np.arange(
        6
    )
    pieces[-1, 3:] = np.linalg.solve(at_end[:, 3:], -at_end[:, :3] @ pieces[-1, :3])
    value, slope, curvature = pieces[0, :3] * [1, 1, 2]
    decay, height = -curvature / slope, slope**2 / curvature
    return Repulsive((decay, np.log(height) + decay * start, value - height), knots, pieces)


def with_repulsive(files: Files, pair: tuple[str, str], repulsive: Repulsive) -> Files:
    """Return the files with a new repulsive in both A-B and B-A."""
    return files | {key: replace(files[key], repulsive=repulsive) for key in (pair, (pair[1], pair[0]))}


def write_set(folder: Path, files: Files, note: str = "") -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for (a, b), content in files.items():
        write_skf(folder / f"{a}-{b}.skf", content, note)


@dataclass(frozen=True)
class Bond:
    """The bond between atoms 0 and 1 of `molecule`: its length (Å), and the mean frequency (cm⁻¹) of `modes`.

    Modes count from the highest, which is 0. The repulsive ends at `cutoff` (bohr).
    """

    molecule: Atoms
    length: float
    frequency: float
    modes: tuple[int, ...]
    cutoff: float

    @property
    def pair(self) -> tuple[str, str]:
        return self.molecule.symbols[0], self.molecule.symbols[1]

    def repulsive(self, force: float, power: float) -> Repulsive:
        """Return A·(cutoff − r)^power, which pushes with `force` (Hartree/bohr) at the measured length."""
        length = self.length / Bohr
        scale = force / (power * (self.cutoff - length) ** (power - 1))

        def curve(r: np.ndarray, derivative: int) -> np.ndarray:
            return scale * np.prod(np.arange(derivative) - power) * (self.cutoff - r) ** (power - derivative)

        return spline_through(curve, round(0.75 * length, 1), self.cutoff)


def frequencies(atoms: Atoms) -> np.ndarray:
    """Return the harmonic frequencies in cm⁻¹, highest first, from central differences of the forces."""
    centre, rows = atoms.get_positions(), []
    for shift in 2e-3 * np.eye(centre.size).reshape(-1, *centre.shape):
        forces = []
        for sign in (-1, 1):
            atoms.positions = centre + sign * shift
            forces.append(atoms.get_forces().ravel())
        rows.append((forces[0] - forces[1]) / 4e-3)
    atoms.positions = centre
    weights = np.repeat(atoms.get_masses() ** -0.5, 3)
    squares = np.linalg.eigvalsh((np.array(rows) + np.array(rows).T) / 2 * np.outer(weights, weights))[::-1]
    return np.sqrt(np.abs(squares)) * _hbar * 1e10 / np.sqrt(_e * _amu) / invcm


def measure(bond: Bond, folder: Path, **keywords: Any) -> tuple[float, float]:
    """Return the bond's length and frequency in the relaxed molecule, with the set in `folder`."""
    atoms = bond.molecule.copy()
    atoms.calc = CSSCalculator(folder, solver="exact", accuracy="tight", scc_tolerance=1e-10, **keywords)
    BFGS(atoms, logfile=None, maxstep=0.05).run(fmax=1e-6, steps=300)
    return atoms.get_distance(0, 1), float(frequencies(atoms)[list(bond.modes)].mean())


def fit_bond(files: Files, bond: Bond, **keywords: Any) -> Files:
    """Return the files with the repulsive that gives `bond` its length and frequency, with a calculator's keywords."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def misfit(logarithms: np.ndarray) -> list[float]:
            write_set(folder, with_repulsive(files, bond.pair, bond.repulsive(*np.exp(logarithms))))
            length, frequency = measure(bond, folder, **keywords)
            return [10 * (length / bond.length - 1), frequency / bond.frequency - 1]

        # Start from the force that balances the electrons' pull at the measured length.
        write_set(folder, with_repulsive(files, bond.pair, bond.repulsive(1e-9, 5.0)))
        atoms = bond.molecule.copy()
        atoms.calc = CSSCalculator(folder, solver="exact", **keywords)
        pull = -atoms.get_forces()[1] @ atoms.get_distance(0, 1, vector=True) / bond.length * Bohr / Hartree
        solution = root(misfit, np.log([pull, 5.0]), options={"eps": 1e-7, "xtol": 1e-6, "factor": 0.1})
    if np.abs(solution.fun).max() > 1e-4:
        raise CalculationFailed(f"No {'-'.join(bond.pair)} repulsive of this form fits the bond. Try another cutoff.")
    return with_repulsive(files, bond.pair, bond.repulsive(*np.exp(solution.x)))
