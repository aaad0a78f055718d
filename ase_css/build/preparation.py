"""A protein, a nucleic acid or their ligands, from a file without hydrogens to atoms that can be computed."""

import warnings
from collections.abc import Mapping

from ase import Atoms

from ..chemistry.molecules import anchors, bonds, whole_positions
from ..runtime.errors import InputError
from ..runtime.extras import library
from ..runtime.numbers import checked_number
from ..runtime.threads import kernel_threads

Ligands = Mapping[str, str] | None
States = Mapping[str, str | int] | None


def prepare(atoms: Atoms, ph: float = 7.0, *, ligands: Ligands = None, states: States = None) -> Atoms:
    """Return the residues with their missing atoms, the hydrogens of this pH and their formal charges, as a molecule.

    `ligands` gives SMILES by a residue's name. `states` sets single residues, like {"B:25": "ASH"} or {"A:301": 2}.
    One warning lists every choice that is not the usual one.
    """
    whole, choices = prepared(atoms, ph, ligands, states)
    if choices:
        warnings.warn(f"In preparing this structure: {'; '.join(choices)}.", stacklevel=2)
    return whole


def check_ph_is_given(ph: float | None, ligands: Ligands, states: States) -> None:
    if ph is None and (ligands or states):
        raise InputError("Ligands and states are for completing a protein. Give the pH too, like --ph 7.")


def prepared(atoms: Atoms, ph: float, ligands: Ligands, states: States) -> tuple[Atoms, list[str]]:
    """Return the same, and those choices."""
    ph = checked_number("ph", ph, float, 0, True, 14)
    if not all(map(atoms.has, ("atomtypes", "residuenames", "residuenumbers"))) or not (atoms.numbers > 1).any():
        raise InputError(
            "--ph is for proteins, nucleic acids and ligands with the names of a PDB or mmCIF file, and these atoms "
            "have none."
        )
    if not all(each is None or isinstance(each, Mapping) for each in (ligands, states)):
        raise InputError("ligands and states are dictionaries, like ligands={'LIG': 'CCO'}, states={'A:25': 'ASH'}.")
    for name in ("rdkit.Chem", "biotite"):
        library(name, "Preparing a protein")
    from .biomolecules.completion import completed

    if atoms.constraints or atoms.has("masses") or atoms.get_initial_magnetic_moments().any():
        warnings.warn(
            "Adding hydrogens renumbers the atoms, so their constraints, masses and magnetic moments are dropped.",
            stacklevel=2,
        )
    with kernel_threads():
        atoms = atoms.copy()
        if atoms.pbc.any():
            atoms.positions = whole_positions(atoms, anchors(bonds(atoms), len(atoms)))
        atoms.cell, atoms.pbc = None, False
        return completed(atoms, ph, ligands or {}, states or {})
