"""Boxes of liquid water of any size."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_masses
from ase.units import _amu

from ..runtime.errors import MOST_ATOMS, InputError, MemoryBudgetError
from ..runtime.jit import announce_compilation
from ..runtime.limits import free_bytes
from ..runtime.numbers import checked_number
from .seams import anneal

TEMPLATE = Path(__file__).parent / "data" / "liquid.txt"
"""One molecule a row (O, H, H; Å), in a cubic box at TEMPLATE_DENSITY."""
TEMPLATE_DENSITY = 0.997

_BYTES_PER_MOLECULE = 800  # At the peak, measured on a million.
_SEAM = 2.5  # Å on each side of a face


def box_side(count: int, density: float) -> float:
    """Return the side (Å) of a cube of `count` molecules at `density` (g/cm³)."""
    return float(count * atomic_masses[[8, 1, 1]].sum() * _amu * 1e27 / density) ** (1 / 3)


def water_box(count: int, density: float = 0.997, seed: int = 0) -> Atoms:
    """Return `count` water molecules, each ordered O, H, H, in a periodic cube at `density` (g/cm³).

    The cube is cut from tiled liquid that was equilibrated with water-1 at 298 K. `seed` chooses the cut.
    """
    count = checked_number("The number of molecules", count, int, 1, True, MOST_ATOMS // 3)
    density = checked_number("density", density, float, 0, False)
    if density > 2:
        raise InputError(f"A density of {density:g} g/cm³ is beyond liquid water. If it is in kg/m³, divide by 1000.")
    return liquid(count, np.full(3, box_side(count, density)), density, seed)


def check_room(count: int, bytes_each: float, remedy: str) -> None:
    """Refuse, before any work, more molecules than the memory holds."""
    if (needed := bytes_each * count) > (free := free_bytes()):
        raise MemoryBudgetError(
            f"A box of {count:,} molecules needs {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free. {remedy}",
            needed,
        )


def liquid(count: int, sides: np.ndarray, density: float, seed: int) -> Atoms:
    """Return `count` molecules in a box with three `sides` (Å), whose volume gives them the `density`."""
    check_room(count, _BYTES_PER_MOLECULE, "Ask for fewer.")
    rng = np.random.default_rng(checked_number("seed", seed, int, 0, True))
    template = np.loadtxt(TEMPLATE).reshape(-1, 3, 3)[:, :, rng.permutation(3)] * rng.choice([-1, 1], 3)
    period = box_side(len(template), density)
    oxygens = (template[:, 0] / box_side(len(template), TEMPLATE_DENSITY) + rng.random(3)) % 1 * period
    tiles = (sides / period + 1.5).astype(int)
    shifts = (np.indices(tiles).reshape(3, -1).T - tiles / 2) * period
    centres = (shifts[:, None] + oxygens).reshape(-1, 3)
    depths = (sides / 2 - np.abs(centres)).min(axis=1)
    chosen = np.sort(np.argpartition(-depths, count - 1)[:count])
    molecules = (centres[chosen] + sides / 2)[:, None] + (template - template[:, :1])[chosen % len(template)]
    seamless = np.allclose(sides / period, np.rint(sides / period), 0, 1e-9)
    compressed = density > 1.1 * TEMPLATE_DENSITY
    if compressed or not seamless:
        with announce_compilation():
            anneal(molecules, sides, np.flatnonzero((depths[chosen] < _SEAM) | compressed), rng)
    molecules -= molecules[:, :1] // sides * sides
    return Atoms(numbers=np.tile([8, 1, 1], count), positions=molecules.reshape(-1, 3), cell=sides, pbc=True)
