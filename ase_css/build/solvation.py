"""A solute in a box of liquid water. Å."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii
from numba import get_num_threads

from ..geometry.cells import build_grid, nearest_other
from ..geometry.neighbours import close_pairs
from ..io.structures import CELL_LENGTHS
from ..keywords import checked_number
from ..runtime.errors import MOST_ATOMS, InputError
from ..runtime.jit import announce_compilation
from ..runtime.threads import kernel_threads
from ..validation import check_atoms
from .molecules import NON_METALS, anchors, connected, contacts, shortest_links, whole_positions
from .water import TEMPLATE_DENSITY, box_side, check_room, liquid

LEAST_PADDING = 3.0
"""With less, no water fits between the solute and its images."""

_CLEARANCES = np.array([1.1, 0.3, 0.3])  # Of water's O, H and H beyond a solute atom's radius; O–O is then 2.6 or more.
_SMALLEST_ION, _ION_PER_COVALENT = 1.0, 0.8  # A metal is taken for an ion, which water comes close to.
_SKIN = 0.5  # A partial molar volume reaches this far beyond the radii (Edward and Farrell, Can. J. Chem. 53, 2965).
_SAMPLE_SPACING = 0.8  # Of the points that measure that volume; it errs by 2% for one small molecule.
_LINK = 3.8  # Waters closer than this touch. Two on either side of a wall of atoms are 4.5 or more apart.
_MOST_COMPRESSION, _SPARE = 1.1, 1.003  # The liquid is packed so much closer at most, and with a few to spare.
_MOST_ROUNDS = 3
_BYTES_PER_WATER = 16_000  # The least that a calculation needs, and several times what building and writing do.
_WATER_NAMES = {"atomtypes": ["O", "H1", "H2"], "residuenames": ["HOH"] * 3}


def solvate(solute: Atoms, padding: float = 10.0, seed: int = 0) -> Atoms:
    """Return the solute, followed by water, in a periodic box that leaves `padding` (Å) on each side of it.

    The water has the density of the liquid in the volume that the solute leaves. Cavities that it could not reach
    from outside stay empty. The solute keeps its charge, magnetic moments, masses and constraints.
    """
    padding = checked_number("padding", padding, float, LEAST_PADDING, True, CELL_LENGTHS[1] / 2)
    with kernel_threads(), announce_compilation():
        check_atoms(solute, first_time=True)
        box = _centred(solute, padding)
        sides, molecule = box.cell.lengths(), box_side(1, TEMPLATE_DENSITY) ** 3
        count = round(checked_number("The number of waters", sides.prod() / molecule, float, 0, False, MOST_ATOMS // 3))
        check_room(count, _BYTES_PER_WATER, "Use a smaller padding; it is in Å.")
        wanted, most = round((sides.prod() - _volume(box)) / molecule), int(_MOST_COMPRESSION * count)
        for _ in range(_MOST_ROUNDS):
            # Water keeps clear of more than the solute's own volume. So it starts a little denser, and then closes in.
            water = liquid(count, sides, TEMPLATE_DENSITY * count * molecule / sides.prod(), seed)
            molecules = _fitting(water.positions.reshape(-1, 3, 3), box, wanted)
            if len(molecules) == wanted or count == most:
                break
            count = min(int(_SPARE * count * wanted / max(len(molecules), 1)) + 1, most)
    return _joined(box, molecules)


def _centred(solute: Atoms, padding: float) -> Atoms:
    """Return the solute in one piece, in the middle of its new cell."""
    box = solute.copy()
    if solute.pbc.any():
        if solute.pbc.sum() == 2 or _is_endless(solute):
            raise InputError(
                "The solute is a slab, or is bonded to its own periodic images, and a new box would cut it. "
                "Give a molecule or a cluster; if it is one, give it pbc=False."
            )
        box.positions = whole_positions(solute, anchors(shortest_links(solute), len(solute)))
    box.cell, box.pbc = np.ptp(box.positions, axis=0) + 2 * padding, True
    box.positions += padding - box.positions.min(axis=0)
    return box


def _is_endless(solute: Atoms) -> bool:
    """Whether bonds lead from an atom to its own image: doubling the cell then does not double the pieces."""

    def pieces(atoms: Atoms) -> int:
        return connected(contacts(atoms), len(atoms)).max() + 1

    bare = Atoms(solute.numbers, solute.positions, cell=solute.cell, pbc=solute.pbc)
    return any(pieces(bare * doubling) != 2 * pieces(bare) for doubling in 1 + np.eye(3, dtype=int)[solute.pbc])


def _radii(numbers: np.ndarray) -> np.ndarray:
    of_ions = np.maximum(_SMALLEST_ION, _ION_PER_COVALENT * covalent_radii[numbers])
    return np.where(np.isin(numbers, [1, 2, 10, 18, 36, 54, *NON_METALS]), vdw_radii[numbers], of_ions)


def _gaps(points: np.ndarray, box: Atoms, reach: float) -> np.ndarray:
    """Return how far each point lies outside the solute's spheres, up to `reach`."""
    gaps, radii, points = np.full(len(points), reach), _radii(box.numbers), np.ascontiguousarray(points)
    for radius in np.unique(radii):
        grid = build_grid(np.ascontiguousarray(box.positions[radii == radius]), box.cell.array)
        gaps = np.minimum(gaps, nearest_other(grid, points, radius + reach, get_num_threads())[1] - radius)
    return gaps


def _volume(box: Atoms) -> float:
    """Return the solute's partial molar volume, by counting points."""
    reach = _radii(box.numbers).max() + _SKIN
    low, high = box.positions.min(axis=0) - reach, box.positions.max(axis=0) + reach
    xs, ys, zs = (np.arange(start, stop, _SAMPLE_SPACING) for start, stop in zip(low, high, strict=True))
    slices = np.array_split(xs, min(len(xs), 8))  # So that the points take little memory.
    samples = (np.stack(np.meshgrid(part, ys, zs), axis=-1).reshape(-1, 3) for part in slices)
    return _SAMPLE_SPACING**3 * sum(int(np.sum(_gaps(points, box, 2 * _SKIN) < _SKIN)) for points in samples)


def _fitting(molecules: np.ndarray, box: Atoms, most: int) -> np.ndarray:
    """Return those of the waters (m, 3, 3) that overlap nothing and touch the bulk; at `most` the roomiest."""
    room = (_gaps(molecules.reshape(-1, 3), box, _LINK).reshape(-1, 3) - _CLEARANCES).min(axis=1)
    kept = np.flatnonzero(room > 0)
    oxygens = np.ascontiguousarray(molecules[kept, 0])
    links = close_pairs(build_grid(oxygens, box.cell.array), oxygens, np.arange(len(kept)), _LINK)
    pools = connected(links[:, :2].astype(int), len(kept))
    kept = kept[pools == np.bincount(pools, minlength=1).argmax()]
    return molecules[np.sort(kept[np.argsort(-room[kept], kind="stable")[:most]])]


def _joined(box: Atoms, molecules: np.ndarray) -> Atoms:
    water = Atoms(numbers=np.tile([8, 1, 1], len(molecules)), positions=molecules.reshape(-1, 3))
    for name, names in _WATER_NAMES.items():
        if box.has(name):
            box.arrays[name] = box.arrays[name].astype(np.promote_types(box.arrays[name].astype(str).dtype, "U3"))
            water.set_array(name, np.tile(names, len(molecules)))
    if box.has("residuenumbers"):
        water.set_array("residuenumbers", box.arrays["residuenumbers"].max() + 1 + np.arange(len(water)) // 3)
    box.set_array("momenta", None)  # A run draws velocities only if there are none.
    return box + water
