"""The recipe of the built-in set, water-1.

The electronic part follows the published recipe of mio (Elstner et al., Phys. Rev. B 58, 7260).
"""

from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers

from ..build.water import water_box
from ..io.reference import Curves
from ..md.protocol import Protocol
from ..parameters.repulsive import Repulsive
from ..parameters.skf import FreeAtom, SlaterKosterFile
from ..runtime.accuracy import Settings
from .atom import Shell, hubbard_value, solve_atom
from .inversion import Correction, Inversion
from .repulsive import Bond, Files, fit_bond
from .two_center import ConfinedAtom, two_center_table


class Element(NamedTuple):
    occupations: dict[Shell, float]
    valence: list[Shell]
    orbital_radius: float  # bohr
    density_radius: float


ELEMENTS = {
    "H": Element({(1, 0): 1.0}, [(1, 0)], 3.0, 2.5),
    "O": Element({(1, 0): 2.0, (2, 0): 2.0, (2, 1): 4.0}, [(2, 0), (2, 1)], 2.3, 9.0),
}

SCHEDULE = [(2000, 1.0)] * 8 + [(4000, 1.0)] * 5 + [(5000, 0.3)] * 2
NOTE = "water-1 of ase_css (MIT licence): DFTB2 for neutral liquid water near 298 K and 1 bar. Shells: H s, O p."

_STEP, _ROWS = 0.02, 499


def _bent(length: float, angle: float, twist: float = 0.0) -> np.ndarray:
    """Return a vector at `angle` (degrees) to the z axis, turned about it by `twist`."""
    theta, phi = np.radians([angle, twist])
    return length * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


# Gas-phase values. H2 and H2O: equilibrium lengths and harmonic frequencies. H2O2: the O-O fundamental.
BONDS = (
    Bond(Atoms("H2", [(0, 0, 0), (0, 0, 0.7414)]), 0.7414, 4401.2, (0,), 2.5),
    Bond(Atoms("OH2", [(0, 0, 0), (0, 0, 0.9572), _bent(0.9572, 104.52)]), 0.9572, (3942.5 + 3832.2) / 2, (0, 1), 3.4),
    Bond(
        Atoms("O2H2", [(0, 0, 0), (0, 0, 1.475), _bent(0.96, 100), _bent(0.96, 80, 112) + (0, 0, 1.475)]),
        1.475, 877.0, (4,), 4.2,
    ),
)  # fmt: skip


def free_atom(symbol: str) -> FreeAtom:
    """Return the header of a homonuclear file. Every shell gets the Hubbard value of the highest one."""
    element, number = ELEMENTS[symbol], atomic_numbers[symbol]
    levels, missing = solve_atom(number, element.occupations).energies, [0.0] * (3 - len(element.valence))
    return FreeAtom(
        np.array([levels[shell] for shell in element.valence] + missing),
        np.full(3, hubbard_value(number, element.occupations, element.valence[-1])),
        np.array([element.occupations[shell] for shell in element.valence] + missing),
        atomic_masses[number],
    )


def basis(symbol: str, element: Element | None = None) -> ConfinedAtom:
    element, number = element or ELEMENTS[symbol], atomic_numbers[symbol]
    confined = (solve_atom(number, element.occupations, r) for r in (element.orbital_radius, element.density_radius))
    return ConfinedAtom(next(confined), next(confined), element.valence)


def gas_phase_set(elements: dict[str, Element] = ELEMENTS, **keywords: Any) -> Files:
    """Return the tables, with repulsives fitted to H2, H2O and H2O2: water-1 before its fit to the liquid."""
    bases = {symbol: basis(symbol, element) for symbol, element in elements.items()}
    distances = _STEP * np.arange(1, _ROWS + 1)
    none = Repulsive((0.0, 0.0, 0.0), np.array([0.0, 0.1]), np.zeros((1, 6)))
    files = {
        (a, b): SlaterKosterFile(
            _STEP, two_center_table(bases[a], bases[b], distances), none, free_atom(a) if a == b else None
        )
        for a, b in product(ELEMENTS, repeat=2)
    }
    for bond in BONDS:
        files = fit_bond(files, bond, **keywords)
    return files


def liquid_inversion(gas_phase: Path, targets: Curves, folder: Path) -> Inversion:
    """Return the fit of the O-O and O-H corrections to the liquid at 298 K, 0.997 g/cm³ and 1 bar."""
    atoms = water_box(128)
    # Classical structure does not depend on mass. Equal masses slow the O-H stretch, which allows a longer step.
    atoms.set_masses(np.full(len(atoms), 6.0))
    # The thermostat absorbs force errors of a few meV/Å, and the RDF does not feel them.
    rough = Settings.for_level(
        "fast", density_distance=12.5, overlap_distance=12.5, threshold=3e-4, krylov_tolerance=3e-4, error_control=False
    )
    corrections = (Correction("OO", 1.8, 6.4), Correction("OH", 1.15, 4.45, 0.15, 0.3))
    protocol = Protocol(timestep=1.3, thermostat="bussi")
    return Inversion(
        atoms, gas_phase, targets, corrections, folder, protocol, keywords={"accuracy": rough, "solver": "css"}
    )
