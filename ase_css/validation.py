"""Checks of an Atoms object, made before any physics. Lengths in Å."""

import warnings
from numbers import Real
from pathlib import PurePath

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import minkowski_reduce
from ase.units import Bohr
from numba import get_num_threads

from .geometry.cells import build_grid, nearest_other
from .geometry.slabs import slab_cell
from .runtime.errors import InputError

CHARGE_ROUNDING = 0.02
"""Partial charges are stored rounded, so their sum only comes this close (e) to the whole number that is meant."""
ORIGIN_KEY, FINGERPRINT_KEY = "ase_css_parameters", "ase_css_fingerprint"
"""Where `Atoms.info` of our outputs names the parameter set that they had."""

_CLOSEST = 0.3  # Slater-Koster tables hold only placeholders up to 0.25 Å.
_SQUARENESS = 1e-6  # The cosine up to which a field counts as normal to a cell vector.
_DEGENERATE = 1e-3  # eV
_BROKEN_OH = 1.3  # The bonds of warm water stay below 1.15, and its hydrogen bonds above 1.4.
_OPEN_F_SHELL = range(58, 71)  # Ce to Yb
_NM_HINT = "If the positions are in nm, multiply them and the cell by 10: ASE works in Å."


def check_atoms(atoms: Atoms, first_time: bool) -> None:
    """Raise an InputError for a system that has no meaningful result. Units are questioned the `first_time` only."""
    if not len(atoms):
        raise InputError("There are no atoms. Check that the structure was read or built as intended.")
    if not np.isfinite(atoms.positions).all():
        index = int(np.flatnonzero(~np.isfinite(atoms.positions).all(axis=1))[0])
        raise InputError(f"The position of atom {index} is not finite: {atoms.positions[index]}. Check the structure.")
    _check_distances(atoms, _checked_cell(atoms), first_time)


def periodic_cell(atoms: Atoms) -> np.ndarray | None:
    """Return the cell in which to look for neighbours: none for a molecule, and one with vacuum for a slab."""
    if atoms.pbc.sum() == 1:
        raise InputError(
            f"pbc={atoms.pbc.tolist()}: wires are not supported. Add vacuum and make it periodic: atoms.center("
            f"vacuum=10, axis={tuple(np.flatnonzero(~atoms.pbc).tolist())}); atoms.pbc = True."
        )
    if atoms.pbc.sum() == 2:
        with np.errstate(invalid="ignore"):  # A flat plane gives NaN, which `check_atoms` reports.
            return slab_cell(atoms.positions / Bohr, atoms.cell.array[atoms.pbc] / Bohr) * Bohr
    return atoms.cell.array if atoms.pbc.any() else None


def _checked_cell(atoms: Atoms) -> np.ndarray | None:
    if (cell := periodic_cell(atoms)) is None:
        return None
    if not (np.isfinite(cell).all() and abs(np.linalg.det(cell)) > 1e-6 * np.linalg.norm(cell, axis=1).prod()):
        raise InputError(
            f"The atoms are periodic, but the cell is zero or flat: {atoms.cell.array.tolist()}. "
            "Give each periodic direction an independent vector, or set pbc=False for a molecule."
        )
    if 1 / np.linalg.norm(np.linalg.inv(cell), axis=0).max() < 2.0:  # Thin as given; perhaps only skewed.
        cell = minkowski_reduce(cell)[0][:]
        if (length := np.linalg.norm(cell, axis=1).min()) < 2 * _CLOSEST:
            raise InputError(f"Each atom is {length:.3g} Å from its own image: the cell is too small. {_NM_HINT}")
    return cell


def _check_distances(atoms: Atoms, cell: np.ndarray | None, first_time: bool) -> None:
    positions = np.ascontiguousarray(atoms.positions)
    grid = build_grid(positions, cell)
    partners, distances = nearest_other(grid, positions, _CLOSEST, get_num_threads())
    if (partners >= 0).any():
        i = int(distances.argmin())
        j = int(partners[i])
        across = cell is not None and np.linalg.norm(positions[i] - positions[j]) > _CLOSEST
        remedy = _NM_HINT if np.mean(partners >= 0) > 0.9 and distances[i] > 0.05 else "Remove or move one of them."
        raise InputError(
            f"Atoms {i} ({atoms.symbols[i]}) and {j} ({atoms.symbols[j]}) overlap: they are {distances[i]:.3f} Å "
            f"apart{' across the periodic boundary' if across else ''}. {remedy}"
        )
    if first_time and 1.6 < (stretch := shortest_stretch(atoms)) < 2.4:
        warnings.warn(
            f"No two atoms are bonded: the closest pair is {stretch:.1f} times a bond length apart. "
            "If the positions are in bohr, multiply them and the cell by ase.units.Bohr.",
            stacklevel=2,
        )


def shortest_stretch(atoms: Atoms) -> float:
    """Return the least ratio of a distance to the sum of the two covalent radii, or infinity if all are far apart."""
    positions = np.ascontiguousarray(atoms.positions)
    partners, distances = nearest_other(build_grid(positions, periodic_cell(atoms)), positions, 5.0, get_num_threads())
    bonds = covalent_radii[atoms.numbers] + covalent_radii[atoms.numbers[partners]]
    return float((distances / bonds)[partners >= 0].min(initial=np.inf))


def total_charge(atoms: Atoms) -> float:
    """Return the sum of the initial charges."""
    charge = float(atoms.get_initial_charges().sum())
    charge = float(np.rint(charge)) + 0.0 if abs(charge - np.rint(charge)) < CHARGE_ROUNDING else charge
    stated = atoms.info.get("charge")
    if isinstance(stated, Real) and abs(float(stated) - charge) > CHARGE_ROUNDING:
        warnings.warn(
            f"atoms.info gives a charge of {stated:g}, but the initial charges add up to {charge:g}, which is used. "
            "Pass charge= to the calculator, or read the file with ase_css.read_structure.",
            stacklevel=2,
        )
    return charge


def unpaired_electrons(atoms: Atoms, keyword: int | None) -> int | None:
    """Return the electrons of spin up less those of spin down, or None if the two spins share their orbitals."""
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim > 1 or not np.isfinite(moments).all():
        raise InputError("The initial magnetic moments must be one finite number for each atom: spin is collinear.")
    total = float(moments.sum())
    if keyword is None and abs(total - round(total)) > CHARGE_ROUNDING:
        raise InputError(
            f"The initial magnetic moments add up to {total:g}, which is no number of unpaired electrons. Set "
            "unpaired_electrons, or clear them with atoms.set_initial_magnetic_moments(None)."
        )
    unpaired = round(total) if keyword is None else keyword
    opposed = moments.min() < -CHARGE_ROUNDING and moments.max() > CHARGE_ROUNDING
    return unpaired if unpaired or opposed else None


def check_surroundings(atoms: Atoms, charge: float, field: list[float] | None, embedded: bool) -> None:
    """Refuse what has no finite energy in a periodic system."""
    if atoms.pbc.sum() == 2 and abs(charge) > 1e-9:
        raise InputError(
            f"A slab with a charge of {charge:g} has no finite energy. Add counter-ions, or set pbc=True for a stack "
            "of slabs in a neutralising background."
        )
    if embedded and atoms.pbc.any():
        raise InputError("Point charges can only surround a molecule. Set pbc=False for the embedded atoms.")
    if field is not None:
        vectors = atoms.cell.array[atoms.pbc]
        if np.any(np.abs(vectors @ field) > _SQUARENESS * np.linalg.norm(vectors, axis=1) * np.linalg.norm(field)):
            raise InputError(
                f"electric_field={field} has a part along a periodic direction, where its potential would not be "
                "periodic. Use a molecule, or a slab with the field normal to it."
            )


def check_origin(atoms: Atoms, name: str, fingerprint: str) -> None:
    """Warn if the atoms come from one of our outputs that had another parameter set."""
    origin = str(atoms.info.get(ORIGIN_KEY, name))
    if PurePath(origin).name != PurePath(name).name and atoms.info.get(FINGERPRINT_KEY) != f"sha256:{fingerprint}":
        warnings.warn(
            f"This structure was computed with the parameters {origin}, and now has {name}. "
            f"If that is not meant, pass --parameters {origin}.",
            stacklevel=2,
        )


def warn_unless_water(atoms: Atoms, charge: float) -> bool:
    """Warn, and return True, if these H and O atoms are not the neutral, whole molecules that water-1 was fitted to."""
    if abs(charge) > 1e-9:
        finding = f"this system has a charge of {charge:g}"
    elif len(strays := _outside_water(atoms)):
        finding = f"atom {strays[0]} ({atoms.symbols[strays[0]]}) is in no H2O molecule"
    else:
        return False
    warnings.warn(
        f"water-1 was fitted to neutral, intact water only, and {finding}. For H3O+, OH- and reactions of water "
        "choose water-2, and for other molecules parameters such as gfn2-xtb or 3ob-3-1.",
        stacklevel=2,
    )
    return True


def _outside_water(atoms: Atoms) -> np.ndarray:
    """Return the hydrogens that have no oxygen, and the oxygens that have not two hydrogens."""
    positions, oxygen = np.ascontiguousarray(atoms.positions), atoms.numbers == 8
    grid = build_grid(positions, periodic_cell(atoms), np.flatnonzero(oxygen))
    hosts = nearest_other(grid, positions, _BROKEN_OH, get_num_threads())[0]
    hydrogens_held = np.bincount(hosts[~oxygen & (hosts >= 0)], minlength=len(atoms))
    return np.flatnonzero(np.where(oxygen, hydrogens_held != 2, hosts < 0))


def check_filling(gap: float, temperature: float, whole: bool) -> None:
    """Warn if rounding may decide which levels are filled. If no `whole` number are, that has been said."""
    if gap < _DEGENERATE and not temperature and whole:
        warnings.warn(
            "The highest filled and the lowest empty level are degenerate, so at 0 K the forces and charges are not "
            "unique. Set electronic_temperature (300 K is usual).",
            stacklevel=2,
        )


def warn_of_heat(asked: float, used: float) -> None:
    warnings.warn(
        f"The charges did not converge at an electronic temperature of {asked:g} K, since levels cross at the Fermi "
        f"level. This result is for {used:g} K. Set electronic_temperature={used:g} to have that from the start.",
        stacklevel=2,
    )


def warn_of_f_electrons(atoms: Atoms, unpaired: int) -> None:
    """xTB has no f orbitals, so a lanthanide's true spin would put its ligands into an excited state."""
    if lanthanides := sorted(set(atoms.symbols[np.isin(atoms.numbers, _OPEN_F_SHELL)])):
        warnings.warn(
            f"xTB keeps the f electrons of {', '.join(lanthanides)} in the core. The {unpaired} unpaired electrons "
            "are put into the other orbitals, so leave the f electrons out of that number and of the magnetic moments.",
            stacklevel=2,
        )


def check_electrons(count: float, charge: float, orbitals: int, unpaired: int | None) -> None:
    """Refuse an electron count that the basis cannot hold, and warn of an open shell."""
    if not 0 <= count <= 2 * orbitals:
        raise InputError(
            f"A charge of {charge:g} leaves {count:g} valence electrons, but the basis holds 0 to {2 * orbitals}. "
            "Check the charge."
        )
    if unpaired is not None:
        if (count - unpaired) % 2 or abs(unpaired) > min(count, 2 * orbitals - count):
            raise InputError(
                f"With a charge of {charge:g} there are {count:g} valence electrons, of which {abs(unpaired)} cannot "
                "be unpaired. Check the charge, and unpaired_electrons or the atoms' initial magnetic moments."
            )
    elif abs(count / 2 - round(count / 2)) > 1e-9:
        kind = "an odd" if count == round(count) else "a fractional"
        warnings.warn(
            f"With a charge of {charge:g} there is {kind} number of electrons ({count:g}). The result is "
            "spin-restricted, with a partly filled level. For a closed shell set charge, and for a radical "
            "unpaired_electrons.",
            stacklevel=2,
        )
