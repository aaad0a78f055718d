"""The charge and the spin that a file states or implies, onto its atoms."""

from contextlib import suppress

import numpy as np
from ase import Atoms

from ..chemistry.charges import by_residues, unknown_ligands
from ..chemistry.residues import AMINO_ACIDS, NUCLEOTIDES, residue_names
from ..chemistry.state import CHARGE_ROUNDING, move_onto_atoms, set_total_charge, stated_number
from ..runtime.errors import InputError
from ..runtime.threads import kernel_threads
from .source import Source


def take_up_residues(source: Source, atoms: Atoms) -> None:
    """Give the charges that their hydrogens imply to those standard residues and ions for which the file has none."""
    if not atoms.has("residuenames") or not np.isfinite(atoms.positions).all():
        return
    with kernel_threads():
        residues, stated = by_residues(atoms), atoms.get_initial_charges()
    open_to = (np.bincount(residues.labels, np.abs(stated)) == 0)[residues.labels]
    if (added := residues.charges * open_to).any():
        atoms.set_initial_charges(stated + added)
        if round(added.sum()):
            total = (stated + added).sum()
            source.note(f"by their hydrogens, its residues and ions have a charge of {total:+.0f}", of_hydrogens=True)
    names = residue_names(atoms)
    standard = np.isin(names, [*AMINO_ACIDS, *NUCLEOTIDES])
    unknown = [name for name in residues.unknown if open_to[names == name].any()]
    if unknown and standard.any() and not stated[standard].any():  # A file that charges those would charge a ligand.
        source.note(unknown_ligands(unknown), of_hydrogens=True)


def take_up_statements(source: Source, atoms: Atoms) -> None:
    """Move the charge and the spin that the file states, or a charge that its results imply, into the atoms' arrays."""
    results, initial = getattr(atoms.calc, "results", {}), float(atoms.get_initial_charges().sum())
    if (stated := stated_number(atoms, "charge")) is not None:
        del atoms.info["charge"]
        if atoms.get_initial_charges().any() and abs(initial - stated) > CHARGE_ROUNDING:
            source.note(f"its total charge of {stated:g} replaces its atoms' charges, which add up to {initial:g}")
        set_total_charge(atoms, stated)
    elif "charges" in results and not atoms.get_initial_charges().any():
        total = float(np.sum(results["charges"]))
        if abs(total - round(total)) < CHARGE_ROUNDING:
            set_total_charge(atoms, round(total))
    with suppress(InputError):  # A spin that does not fit stays in `info`, where a calculation will refuse it.
        move_onto_atoms(atoms)
    if atoms.calc is not None and hasattr(atoms.calc, "atoms"):
        atoms.calc.atoms = atoms.copy()  # So that the stored results still count as those of these atoms.
