"""Slater-Koster tables of s and p shells from two confined atoms, with their densities superposed.

S = ⟨a|b⟩ and H = ⟨a| T + V_A + V_B + v_xc[n_A + n_B] |b⟩, where V is the electrostatic potential of a neutral atom.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..parameters.skf import INTEGRALS
from .atom import RadialAtom, Shell
from .pbe import derivatives


class ConfinedAtom:
    """The valence orbitals of one confined atom, and the density and potential of another."""

    def __init__(self, for_orbitals: RadialAtom, for_density: RadialAtom, valence: list[Shell]) -> None:
        r = for_orbitals.r
        # R / r^l, which is smooth at the nucleus; the solid harmonic supplies the rest.
        self.radial = {
            "spd"[shell[1]]: CubicSpline(r, for_orbitals.orbitals[shell] / r ** shell[1]) for shell in valence
        }
        self.density = CubicSpline(r, for_density.density)
        self.screened_charge = CubicSpline(r, for_density.screened_charge)


class _Field(NamedTuple):
    """A function and its gradient in cylindrical coordinates, without the factor cos(mφ)."""

    value: np.ndarray
    gradient: np.ndarray  # (2, ...): along ρ and z


def _spherical(spline: CubicSpline, place: np.ndarray) -> _Field:
    r = np.hypot(*place)
    return _Field(spline(r), spline(r, 1) * place / r)


def _orbital(basis: ConfinedAtom, shell: str, m: int, place: np.ndarray) -> _Field:
    radial = _spherical(basis.radial[shell], place)
    if shell == "s":
        return _Field(radial.value / np.sqrt(4 * np.pi), radial.gradient / np.sqrt(4 * np.pi))
    axis, norm = 1 - m, np.sqrt(3 / (4 * np.pi))
    gradient = radial.gradient * place[axis]
    gradient[axis] += radial.value
    return _Field(norm * radial.value * place[axis], norm * gradient)


def two_center_table(first: ConfinedAtom, second: ConfinedAtom, distances: np.ndarray) -> np.ndarray:
    """Return the rows (distances, 20) of the file A-B.

    Prolate spheroidal coordinates cancel both nuclear singularities. Kinetic energy and the gradient correction
    are integrated by parts, so only first derivatives are needed.
    """
    (outward, outward_weights), (across, across_weights) = (np.polynomial.legendre.leggauss(n) for n in (70, 80))
    extent = 6.0 * (outward[:, None] + 1) ** 2  # r_A + r_B − R, up to 24 bohr and dense near the bond.
    extent_weights = 12.0 * (outward + 1) * outward_weights
    table = np.zeros((len(distances), 20))
    for row, distance in zip(table, distances, strict=True):
        xi = 1 + extent / distance
        rho, z = distance / 2 * np.sqrt((xi**2 - 1) * (1 - across**2)), distance / 2 * (1 + xi * across)
        volume = distance**2 / 8 * (xi**2 - across**2) * np.outer(extent_weights, across_weights)
        places = np.array([rho, z]), np.array([rho, z - distance])
        n_a, n_b = _spherical(first.density, places[0]), _spherical(second.density, places[1])
        slope = n_a.gradient + n_b.gradient
        potential, by_sigma = derivatives(n_a.value + n_b.value, np.sum(slope**2, axis=0))
        for basis, place in zip((first, second), places, strict=True):
            potential += basis.screened_charge(np.hypot(*place)) / np.hypot(*place)
        for column, (left, right, digit) in enumerate(map(tuple, INTEGRALS)):
            if left in first.radial and right in second.radial:
                m = int(digit)
                a, b = _orbital(first, left, m, places[0]), _orbital(second, right, m, places[1])
                product = a.value * b.value
                energy = (np.sum(a.gradient * b.gradient, axis=0) + m**2 * product / rho**2) / 2 + potential * product
                energy += 2 * by_sigma * np.sum(slope * (a.value * b.gradient + b.value * a.gradient), axis=0)
                row[column::10] = np.pi * (2 - m) * np.array([np.sum(volume * energy), np.sum(volume * product)])
    return np.where(np.abs(table) < 1e-12, 0.0, table)
