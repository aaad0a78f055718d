"""Refusing what could be computed, but not rightly: another molecule than is meant, or a model out of its range."""

import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from .chemistry.charges import check_residues
from .chemistry.molecules import contacts, in_water, molecule_labels
from .chemistry.state import OPEN_F_SHELL, stated_number
from .identity import ORIGIN_KEY
from .parameters.catalogue import WATER_2
from .parameters.sets import BUILT_IN
from .parameters.tables import xtb_name
from .runtime.errors import InputError

_OTHER_MODELS = (
    "parameters='gfn2-xtb' (built in, H to Rn) or, for organic molecules, '3ob-3-1' with dispersion='d3bj'; on the "
    "command line, --parameters gfn2-xtb"
)
_MOST_OWN_MOMENT = 0.3  # electrons; a lanthanide beside a radical has less, and each f electron adds one


def check_start(atoms: Atoms, keywords: dict[str, Any], charge: float, unpaired: int | None) -> None:
    """Judge the first geometry of a series. What the atoms then do, such as a reaction, is the model's to say."""
    name = keywords["parameters"]
    if name is None and (finding := not_water(atoms, charge, unpaired, ions=True)):
        raise InputError(
            f"The default model, water-2, is for water, H3O+ and OH- alone, and {finding}. Choose {_OTHER_MODELS}."
        )
    if name in BUILT_IN and (finding := not_water(atoms, charge, unpaired, ions=name == WATER_2.name)):
        warnings.warn(
            f"{name} was fitted to {'water and its ions' if name == WATER_2.name else 'neutral water'} only, and "
            f"{finding}. For H3O+ and OH- choose water-2, and for other molecules {_OTHER_MODELS}.",
            stacklevel=2,
        )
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


def not_water(atoms: Atoms, charge: float, unpaired: int | None, ions: bool) -> str:
    """Return what shows that the atoms are more than H₂O, or with `ions` than H₂O, H₃O⁺ and OH⁻; else nothing."""
    labels, oxygen = molecule_labels(atoms), atoms.numbers == 8
    members = {own: in_water(atoms, labels, own) for own in ((0, 1, -1) if ions else (0,))}
    if len(strays := np.flatnonzero(~np.any(list(members.values()), axis=0))):
        formula = atoms[labels == labels[strays[0]]].get_chemical_formula()
        return f"atom {strays[0]} ({atoms.symbols[strays[0]]}) belongs to {formula}"
    of_ions = sum(own * np.count_nonzero(chosen & oxygen) for own, chosen in members.items())
    if abs(charge - of_ions) > 1e-9:
        return f"it has a charge of {charge:g} though its ions add up to {of_ions} (check the charge)"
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
