"""The spherical, non-relativistic Kohn-Sham atom in the confining potential (r/r₀)². Hartree and bohr."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.linalg import eigh_tridiagonal

from ..runtime.errors import SCFError
from .pbe import derivatives

Shell = tuple[int, int]  # n, l

_POINTS, _SCALE, _OUTERMOST = 6000, 0.03, 40.0


@dataclass(frozen=True, eq=False)
class RadialAtom:
    """A solved atom on the grid `r`. Each orbital is R(r), positive in its outer lobe."""

    r: np.ndarray
    energies: dict[Shell, float]
    orbitals: dict[Shell, np.ndarray]
    density: np.ndarray
    screened_charge: np.ndarray  # r times the potential of the nucleus and the electrons


def solve_atom(number: int, occupations: dict[Shell, float], confinement: float = np.inf) -> RadialAtom:
    """Return the self-consistent atom with r₀ = `confinement`.

    On the grid r = a(eˣ − 1), φ = r R / √r′ obeys −(φ″ − φ/4) / 2r′² + (V + l(l + 1)/2r²) φ = ε φ.
    """
    x, step = np.linspace(0, np.log(1 + _OUTERMOST / _SCALE), _POINTS + 1, retstep=True)
    r, slope = _SCALE * np.expm1(x[1:]), _SCALE * np.exp(x[1:])
    kinetic, coupling = (1 / step**2 + 1 / 8) / slope**2, -0.5 / (step**2 * slope[1:] * slope[:-1])
    screening = np.zeros_like(r)
    for _ in range(300):
        energies, orbitals = {}, {}
        for n, momentum in occupations:
            potential = screening - number / r + (r / confinement) ** 2 + momentum * (momentum + 1) / (2 * r**2)
            nodes = n - momentum - 1
            value, vector = eigh_tridiagonal(
                kinetic + potential, coupling, select="i", select_range=(nodes, nodes), tol=1e-12
            )
            energies[n, momentum] = float(value[0])
            orbitals[n, momentum] = vector[:, 0] * np.sign(vector[0, 0]) * (-1) ** nodes / (r * np.sqrt(slope * step))
        density = np.sum([count * orbitals[shell] ** 2 for shell, count in occupations.items()], axis=0) / (4 * np.pi)
        hartree = _hartree(r, density)
        gradient = np.gradient(density, step) / slope
        by_density, by_sigma = derivatives(density, gradient**2)
        flux = 2 * by_sigma * gradient
        change = hartree + by_density - np.gradient(flux, step) / slope - 2 * flux / r - screening
        if np.sum(np.abs(change) * density * r**2 * slope) * step < 1e-8:
            return RadialAtom(r, energies, orbitals, density, r * hartree - number)
        screening += 0.35 * change
    raise SCFError(f"The atom with Z = {number} did not converge. Check its occupations.")


def _hartree(r: np.ndarray, density: np.ndarray) -> np.ndarray:
    inside = cumulative_simpson(4 * np.pi * r**2 * density, x=r, initial=0)
    outward = cumulative_simpson(4 * np.pi * r * density, x=r, initial=0)
    return inside / r + outward[-1] - outward


def hubbard_value(number: int, occupations: dict[Shell, float], shell: Shell) -> float:
    """Return U = ∂ε/∂n of a shell of the free atom, by a central difference."""
    above, below = (
        solve_atom(number, occupations | {shell: occupations[shell] + change}).energies[shell]
        for change in (0.01, -0.01)
    )
    return (above - below) / 0.02
