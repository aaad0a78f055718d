"""Refusing what could be computed, but not rightly: another molecule than is meant, or a model out of its range."""

import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ..chemistry.charges import check_residues
from ..chemistry.molecules import contacts, in_water, molecule_labels
from ..chemistry.state import OPEN_F_SHELL, stated_number
from ..geometry.cells import build_grid, nearest_other
from ..geometry.periodic import periodic_cell
from ..parameters.catalogue import WATER_2
from ..parameters.tables import xtb_name
from ..runtime.errors import InputError
from ..runtime.threads import current_threads
from .identity import ORIGIN_KEY

_OTHER_MODELS = (
    "parameters='gfn2-xtb' (built in, H to Rn) or, for organic molecules, '3ob-3-1' with dispersion='d3bj'; on the "
    "command line, --parameters gfn2-xtb"
)
_BROKEN_OH = 1.3  # Å; the bonds of warm water stay below 1.15, and its hydrogen bonds above 1.4
_MOST_OWN_MOMENT = 0.3  # electrons; a lanthanide beside a radical has less, and each f electron adds one


def check_start(atoms: Atoms, keywords: dict[str, Any], charge: float, unpaired: int | None) -> None:
    """Judge the first geometry of a series. What the atoms then do, such as a reaction, is the model's to say."""
    name = keywords["parameters"]
    if name in (None, WATER_2.name) and (finding := _beyond_water_and_its_ions(atoms, charge, unpaired)):
        text = f"water-2 is for water, H3O+ and OH- alone, and {finding}. For other systems choose {_OTHER_MODELS}."
        if name is None:
            raise InputError(f"The default model {text}")
        warnings.warn(text, stacklevel=2)
    if name in (None, WATER_2.name) and keywords["dispersion"]:
        raise InputError("water-2 has learned its dispersion, so D3 would count it twice. Leave out dispersion.")
    if keywords["charge"] is None and charge % 1 and stated_number(atoms, "charge") is None:
        raise InputError(
            f"The initial charges add up to {charge:g}, which is no whole number of electrons. Atoms may have been "
            "removed. Give the total with charge=, or --charge."
        )
    check_residues(atoms, charge, stated=states_a_charge(atoms) or keywords["charge"] is not None)
    if xtb_name(name) and unpaired:
        _refuse_f_electrons(atoms, charge, unpaired)


def states_a_charge(atoms: Atoms) -> bool:
    """Whether a charge of 0 would be meant, and not only what is left when a file's reader knows of no charge."""
    return atoms.has("initial_charges") or stated_number(atoms, "charge") is not None or ORIGIN_KEY in atoms.info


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
    hosts = nearest_other(grid, positions, _BROKEN_OH, current_threads())[0]
    hydrogens_held = np.bincount(hosts[~oxygen & (hosts >= 0)], minlength=len(atoms))
    return np.flatnonzero(np.where(oxygen, hydrogens_held != 2, hosts < 0))


def _beyond_water_and_its_ions(atoms: Atoms, charge: float, unpaired: int | None) -> str:
    """Return what shows that the atoms are more than H₂O, H₃O⁺ and OH⁻; else nothing."""
    labels, oxygen = molecule_labels(atoms), atoms.numbers == 8
    members = {own: in_water(atoms, labels, own) for own in (0, 1, -1)}
    if len(strays := np.flatnonzero(~np.any(list(members.values()), axis=0))):
        formula = atoms[labels == labels[strays[0]]].get_chemical_formula()
        return f"atom {strays[0]} ({atoms.symbols[strays[0]]}) belongs to {formula}"
    of_ions = sum(own * np.count_nonzero(chosen & oxygen) for own, chosen in members.items())
    if abs(charge - of_ions) > 1e-9:
        return f"it has a charge of {charge:g} though its ions add up to {of_ions}. Check the charge"
    return "it has unpaired electrons" if unpaired is not None else ""


def _refuse_f_electrons(atoms: Atoms, charge: float, unpaired: int) -> None:
    """xTB has no f orbitals, so a lanthanide's true spin would put its ligands into an excited state."""
    lanthanides, moments = np.isin(atoms.numbers, OPEN_F_SHELL), atoms.get_initial_magnetic_moments()
    in_core = np.sum(atoms.numbers[lanthanides] - OPEN_F_SHELL.start + 1)
    by_parity = round(atoms.numbers.sum() - in_core - charge) % 2
    on_ligands = abs(moments.sum() - unpaired) < 0.5 and np.all(np.abs(moments[lanthanides]) < _MOST_OWN_MOMENT)
    if lanthanides.any() and abs(unpaired) > by_parity and not on_ligands:
        raise InputError(
            f"xTB keeps the f electrons of {', '.join(sorted(set(atoms.symbols[lanthanides])))} in the core, so "
            f"{abs(unpaired)} unpaired electrons would excite the ligands. Leave the f electrons out of "
            "unpaired_electrons and of the magnetic moments. For a radical beside the metal, put the moments on the "
            "radical's atoms."
        )


def check_repulsion(atoms: Atoms, lacking: tuple[tuple[str, str], ...]) -> None:
    """Refuse to move atoms if two that are bonded are among the pairs of elements `lacking` a repulsive potential."""
    numbers = atoms.numbers[contacts(atoms)] if lacking else np.empty((0, 2))
    for first, second in lacking:
        if (numbers == (atomic_numbers[first], atomic_numbers[second])).all(axis=1).any():
            raise InputError(
                f"The parameters have no repulsive potential for {first}-{second}, so those bonds would collapse in a "
                "relaxation or in MD. Use this set for levels and charges, and move the atoms with another model, such "
                "as gfn2-xtb."
            )
