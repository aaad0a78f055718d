"""A solute or a slab in a liquid, with its ions. Å."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import _amu, _Nav
from scipy.spatial.transform import Rotation

from ..chemistry.charges import check_residues
from ..chemistry.molecules import connected, usual_lengths
from ..chemistry.state import CHARGE_ROUNDING, move_onto_atoms, total_charge
from ..chemistry.validation import check_atoms
from ..front.identity import FINGERPRINT_KEY
from ..front.suitability import states_a_charge
from ..geometry.cells import build_grid
from ..geometry.neighbours import close_pairs
from ..io.structures import CELL_LENGTHS
from ..runtime.errors import MOST_ATOMS, InputError
from ..runtime.numbers import checked_number
from ..runtime.threads import kernel_threads
from .joining import Batch
from .packing import BYTES_PER_ATOM, check_fit, packed, settled
from .preparation import Ligands, States, check_ph_is_given, prepare
from .room import Room, room_round
from .species import in_conformers, molecules_of, salt_ions
from .volumes import dissolved_volume, gaps, volume_of
from .water import TEMPLATE_DENSITY, box_side, check_room, liquid

LEAST_PADDING = 3.0
"""With less, no water fits between the solute and its images."""

CONCENTRATION_KEY = "salt_mol_per_l"
"""Where the box's `info` has the concentration that was reached, in the volume that the solute leaves."""

_WATER = Atoms("OH2")
_WATERS_OWN_VOLUME = 18.0  # Å³, within its atoms' radii
_CLEARANCES = np.array([1.1, 0.3, 0.3])  # Of water's O, H and H beyond a solute atom's radius; O–O is then 2.6 or more.
_LINK = 3.8  # Waters closer than this touch. Two on either side of a wall of atoms are 4.5 or more apart.
_MOST_COMPRESSION, _SPARE = 1.1, 1.003  # The liquid is packed so much closer at most, and with a few to spare.
_MOST_ROUNDS = 3
_SETTLED = 12.0  # Water that is farther from the solute and from every ion is liquid already.
_ION_SPACING = 6.0  # From the solute and from each other, if there is room.
_SPACING_STEP = 0.2  # By which that is lowered whenever there is no more room.
_MOST_IONS = 0.3  # of the solvent's molecules; no salt dissolves so well


def solvate(
    solute: Atoms, padding: float = 10.0, seed: int = 0, *, neutralize: bool = False,
    salt: tuple[str, float] | None = None, ph: float | None = None, solvent: Any = None, density: float | None = None,
    ligands: Ligands = None, states: States = None,
) -> Atoms:  # fmt: skip
    """Return the solute, followed by the liquid and any ions, in a periodic box with `padding` (Å) on each side of it.

    A slab keeps its cell in the plane. The solute keeps its shape, charges, magnetic moments, masses and constraints.
    `salt` is a formula and its mol/L, like ("NaCl", 0.15). `neutralize` adds counter-ions: that salt's, or Na⁺ or Cl⁻.
    `solvent` is Atoms, a file or SMILES, with its `density` in g/cm³; the default is water. `ph` completes a protein
    as `prepare` does, with its `ligands` and `states`.
    """
    padding = checked_number("padding", padding, float, LEAST_PADDING, True, CELL_LENGTHS[1] / 2)
    seed = checked_number("seed", seed, int, 0, True)
    if (solvent is None) != (density is None):
        raise InputError(
            "A solvent needs its density in g/cm³, and a density its solvent. Give both, or neither for water."
        )
    check_ph_is_given(ph, ligands, states)
    if ph is not None:
        solute = prepare(solute, ph, ligands=ligands, states=states)
    with kernel_threads():
        check_atoms(solute, first_time=True)
        stated = states_a_charge(solute)
        move_onto_atoms(solute := solute.copy())
        check_residues(solute, charge := total_charge(solute), stated)
        room = room_round(solute, padding)
        ions, concentration = _ions(room, charge * neutralize, salt)
        batches = _in_water(room, ions, seed) if solvent is None else _in_solvent(room, solvent, density, ions, seed)
        box = settled(room.solute, batches, _SETTLED if solvent is None and not room.is_slab else None, seed)
    box.info.pop(FINGERPRINT_KEY, None)  # It depends on the elements, unlike the model's other entries.
    box.info |= {} if salt is None else {CONCENTRATION_KEY: concentration}
    return box


def _ions(room: Room, charge: float, salt: tuple[str, float] | None) -> tuple[list[tuple[Atoms, int]], float]:
    """Return the cation and the anion with their counts, which cancel `charge`; and the salt's concentration."""
    if salt is not None and (isinstance(salt, str) or len(salt) != 2):
        raise InputError(f"salt must be a formula and its mol/L, like ('NaCl', 0.15); not {salt!r}.")
    if abs(charge - round(charge)) > CHARGE_ROUNDING:
        raise InputError(f"No ions cancel a charge of {charge:g}. Correct the solute's charge.")
    formula, wanted = salt or ("NaCl", 0.0)
    (cation, per_unit), (anion, anions_per_unit) = salt_ions(formula)
    per_molar = _Nav * 1e-27 * room.volume
    units = round(checked_number("The salt's concentration", wanted, float, 0, True, 30) * per_molar)
    if wanted and not units:
        raise InputError(
            f"One {formula} in this box is {1 / per_molar:.2g} mol/L, far more than {wanted:g}. Use a larger padding."
        )
    plus, minus = round(total_charge(cation)), -round(total_charge(anion))
    extra_anions = next(
        count
        for count in range(abs(round(charge)) + plus + 1)
        if (rest := count * minus - round(charge)) >= 0 and rest % plus == 0
    )
    extra_cations = (extra_anions * minus - round(charge)) // plus
    ions = [(cation, units * per_unit + extra_cations), (anion, units * anions_per_unit + extra_anions)]
    return ions, units / per_molar


def _in_solvent(room: Room, solvent: Any, density: Any, ions: list[tuple[Atoms, int]], seed: int) -> list[Batch]:
    """A solvent of several molecules, as an ionic liquid is, has as many of each."""
    density, molecules = checked_number("density", density, float, 0, False), molecules_of(solvent, seed)
    parts = [conformers[0] for conformers in molecules]
    if abs(sum(map(total_charge, parts))) > CHARGE_ROUNDING:
        raise InputError("The solvent is charged. Give a neutral one, or both of its ions, like 'CC[NH3+].[Cl-]'.")
    each = sum(part.get_masses().sum() for part in parts) * _amu * 1e27 / density
    taken = each / sum(volume_of(part, 0.0) for part in parts) * sum(count * volume_of(ion, 0.0) for ion, count in ions)
    count = round(
        checked_number("The number of solvent molecules", (room.volume - taken) / each, float, 1, True, MOST_ATOMS)
    )
    contents = [share for conformers in molecules for share in in_conformers(conformers, count)] + ions
    check_fit(contents, room.volume, room.sides, density)
    obstacles = (room.solute.positions - room.origin) @ room.axes.T
    if room.is_slab:  # Its images in the plane cover the box, whatever the angle of its cell.
        vectors = room.solute.cell.array @ room.axes.T
        images = (obstacles[:, None] + (np.indices((5, 5, 5)).reshape(3, -1).T - 2) @ vectors).reshape(-1, 3)
        obstacles = images[np.all((images >= 0) & (images < room.sides), axis=1)]
    return [
        Batch(molecule, room.placed(positions)) for molecule, positions in packed(contents, room.sides, obstacles, seed)
    ]


def _in_water(room: Room, ions: list[tuple[Atoms, int]], seed: int) -> list[Batch]:
    molecule, whole = box_side(1, TEMPLATE_DENSITY) ** 3, room.sides.prod()
    count = round(checked_number("The number of waters", whole / molecule, float, 0, False, MOST_ATOMS // 3))
    check_room(count, 3 * BYTES_PER_ATOM, "Use a smaller padding; it is in Å.")
    wanted, most = round(room.volume / molecule), int(_MOST_COMPRESSION * count)
    if sum(number for _, number in ions) > _MOST_IONS * wanted:
        raise InputError(
            f"{sum(number for _, number in ions):,} ions do not dissolve in {wanted:,} waters. Use less salt, or a "
            "larger padding."
        )
    # The ions will take the places of some waters, and those that are left must give the solution its density.
    wanted += sum(number * _displaced(ion) for ion, number in ions) - round(
        dissolved_volume(ions, room.volume) / molecule
    )
    for _ in range(_MOST_ROUNDS):
        # Water keeps clear of more than the solute's own volume. So it starts a little denser, and then closes in.
        water = liquid(count, room.sides, TEMPLATE_DENSITY * count * molecule / whole, seed)
        waters = _fitting(_at_rest(room.placed(water.positions).reshape(-1, 3, 3)), room.solute, wanted)
        if len(waters) == wanted or count == most:
            break
        count = min(int(_SPARE * count * wanted / max(len(waters), 1)) + 1, most)
    return _with_ions(waters, room.solute, ions, np.random.default_rng(seed))


def _at_rest(waters: np.ndarray) -> np.ndarray:
    """Give the warm liquid's bonds their usual length. Settling turns a water away from what has stretched them."""
    bonds = waters[:, 1:] - waters[:, :1]
    length = usual_lengths(np.array([8]), np.array([2]))
    waters[:, 1:] = waters[:, :1] + bonds * length / np.linalg.norm(bonds, axis=2, keepdims=True)
    return waters


def _fitting(molecules: np.ndarray, box: Atoms, most: int) -> np.ndarray:
    """Return those of the waters (m, 3, 3) that overlap nothing and touch the bulk; at `most` the roomiest."""
    room = (gaps(molecules.reshape(-1, 3), box, _LINK).reshape(-1, 3) - _CLEARANCES).min(axis=1)
    kept = np.flatnonzero(room > 0)
    oxygens = np.ascontiguousarray(molecules[kept, 0])
    links = close_pairs(build_grid(oxygens, box.cell.array), oxygens, np.arange(len(kept)), _LINK)
    pools = connected(links[:, :2].astype(int), len(kept))
    kept = kept[pools == np.bincount(pools, minlength=1).argmax()]
    return molecules[np.sort(kept[np.argsort(-room[kept], kind="stable")[:most]])]


def _displaced(ion: Atoms) -> int:
    """Return how many waters make room for an ion."""
    return max(round(volume_of(ion, 0.0) / _WATERS_OWN_VOLUME) - 1, 1) if len(ion) > 1 else 1


def _with_ions(
    waters: np.ndarray, solute: Atoms, ions: list[tuple[Atoms, int]], rng: np.random.Generator
) -> list[Batch]:
    """Each ion takes the place of a water, and a large one that of its nearest neighbours too."""
    oxygens = np.ascontiguousarray(waters[:, 0])
    grid, clear, batches = build_grid(oxygens, solute.cell.array), gaps(oxygens, solute, _ION_SPACING), []
    places = _roomiest(clear, rng)
    for ion, count in ions:
        displaced = _displaced(ion)
        copies = np.empty((count, len(ion), 3))
        for copy in copies:
            place = next(places)
            copy[:] = oxygens[place] + Rotation.random(None, rng).apply(ion.positions)
            near = close_pairs(grid, oxygens, np.array([place]), _ION_SPACING)
            near = near[np.argsort(near[:, 5], kind="stable")]
            others = near[:, 1].astype(int)
            np.minimum.at(clear, others, np.sqrt(near[:, 5]))
            clear[others[np.isfinite(clear[others])][:displaced]] = -np.inf
        batches.append(Batch(ion, copies))
    return [Batch(_WATER, waters[np.isfinite(clear)]), *batches]


def _roomiest(clear: np.ndarray, rng: np.random.Generator) -> Iterator[int]:
    """Yield waters at random from among those that are farthest from all else. The caller lowers `clear` meanwhile."""
    while np.isfinite(clear).any():
        wanted = clear.max() - _SPACING_STEP
        yield from (place for place in rng.permutation(np.flatnonzero(clear >= wanted)) if clear[place] >= wanted)
    raise InputError("The ions would displace all of the water. Use less salt, or a larger padding.")
