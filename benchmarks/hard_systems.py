"""Systems on which settings that suit pure water fail. Each entry maps a folder of sets to (builder, keywords)."""

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule, nanotube
from ase.geometry import get_distances

from ase_css import water_box


def rattled(atoms: Atoms, amplitude: float) -> Atoms:
    atoms.rattle(amplitude, seed=1)
    return atoms


def with_solute(solute: Atoms, waters: int = 4096) -> Atoms:
    """Return a box of so many waters, less those that the solute displaces or would enclose."""
    water = water_box(waters)
    solute.positions += water.cell.lengths() / 2 - solute.get_center_of_mass()
    distances = get_distances(water.positions, [*solute.positions, solute.get_center_of_mass()])[1]
    return water[np.repeat(distances.reshape(waters, -1).min(axis=1) > 2.5, 3)] + solute


def droplet() -> Atoms:
    atoms = water_box(400)
    inside = np.linalg.norm(atoms.positions[::3] - atoms.cell.array.sum(axis=0) / 2, axis=1) < 9.5
    atoms.pbc = False
    return atoms[np.repeat(inside, 3)]


def slab() -> Atoms:
    atoms = water_box(150)
    atoms.cell[2, 2] += 25
    return atoms


def polyacetylene(units: int = 60) -> Atoms:
    unit = np.array([(0, 0, 0), (0, -1.09, 0), (1.17, 0.68, 0), (1.17, 1.77, 0)])
    backbone = (unit + 2.46 * np.arange(units)[:, None, None] * [1, 0, 0]).reshape(-1, 3)
    caps = [(-0.95, 0.54, 0), backbone[-2] + (0.95, -0.54, 0)]
    return rattled(Atoms("CHCH" * units + "HH", [*backbone, *caps]), 0.01)


HARD = {
    "droplet": lambda _: (droplet, {}),
    "slab": lambda _: (slab, {}),
    "hot compressed water": lambda _: (lambda: rattled(water_box(150, 1.5), 0.08), {}),
    "hot electrons": lambda _: (lambda: water_box(100), {"electronic_temperature": 20_000}),
    "diamond": lambda sets: (
        lambda: rattled(bulk("C", cubic=True) * (3, 3, 2), 0.03),
        {"parameters": sets / "mio-1-1"},
    ),
    "silicon": lambda sets: (lambda: rattled(bulk("Si", cubic=True) * 2, 0.03), {"parameters": sets / "matsci-0-3"}),
    "rock salt": lambda sets: (
        lambda: rattled(bulk("NaCl", "rocksalt", a=5.64, cubic=True) * (3, 2, 2), 0.05),
        {"parameters": sets / "3ob-3-1"},
    ),
    "polyacetylene": lambda sets: (polyacetylene, {"parameters": sets / "mio-1-1"}),
}
"""The constants of the estimates were set on these."""


def in_nitrogen(name: str) -> Atoms:
    """Return a molecule in a dense gas of 124 N₂."""
    rng, gas = np.random.default_rng(0), Atoms(cell=[24.0] * 3, pbc=True)
    for place in np.ndindex(5, 5, 5):
        one = molecule("N2" if any(place) else name)
        one.euler_rotate(*rng.uniform(0, 360, 3))
        one.translate(4.8 * np.array(place) + rng.uniform(-0.5, 0.5, 3))
        gas += one
    return gas


def tube() -> Atoms:
    atoms = nanotube(8, 0, 5, vacuum=5)
    atoms.pbc = True
    return rattled(atoms, 0.02)


UNSEEN = {
    "formaldehyde in N2": lambda sets: (lambda: in_nitrogen("H2CO"), {"parameters": sets / "mio-1-1"}),
    "ozone in N2": lambda sets: (lambda: in_nitrogen("O3"), {"parameters": sets / "3ob-3-1"}),
    "nanotube": lambda sets: (
        tube,
        {"parameters": sets / "mio-1-1", "electronic_temperature": 300},
    ),
    "pyridine in water": lambda sets: (lambda: with_solute(molecule("C5H5N"), 180), {"parameters": sets / "3ob-3-1"}),
    "magnesia": lambda _: (
        lambda: rattled(bulk("MgO", "rocksalt", a=4.21, cubic=True) * 2, 0.04),
        {"parameters": "gfn1-xtb", "electronic_temperature": 3000},
    ),
}
"""And on none of these."""
