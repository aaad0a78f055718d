"""Complete a structure from the PDB for a pH, without a box: for implicit solvent or vacuum."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms

from ..build.preparation import check_ph_is_given, prepared
from ..chemistry.charges import charged_residues
from ..chemistry.selection import select
from ..chemistry.state import total_charge
from ..io.source import ReadingWarning
from ..io.writing import STRUCTURE_FORMATS, check_format, write_structure
from ..runtime.errors import InputError
from ..runtime.ranks import Ranks
from ..runtime.threads import kernel_threads
from .files import check_outputs
from .options import add_structure, chosen_structure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_structure(parser)
    parser.add_argument("--output", type=Path, required=True, metavar="FILE", help=", ".join(STRUCTURE_FORMATS))
    add_completion(parser, 7.0)


def add_completion(parser: argparse.ArgumentParser, ph: float | None) -> None:
    add = parser.add_argument_group("proteins, nucleic acids and their ligands").add_argument
    text = "add missing atoms, and the hydrogens and charges of this pH"
    add("--ph", type=float, default=ph, help=text if ph is None else f"{text} (default: {ph:g})")
    pairs = {"nargs": 2, "action": "append", "default": []}
    add("--ligand", **pairs, metavar=("NAME", "SMILES"), help="what the residues of this name are")  # type: ignore[arg-type]
    add("--state", **pairs, metavar=("RESIDUE", "STATE"), help="a name or a charge, like B:25 ASH or A:301 +2")  # type: ignore[arg-type]
    add("--remove", action="append", default=[], metavar="SELECTION", help="leave these atoms out, like water")


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.from_first(lambda: _prepare(options))


def _prepare(options: argparse.Namespace) -> None:
    check_outputs(options, (options.output, STRUCTURE_FORMATS))
    atoms = completed_structure(options)
    say_charged_residues(atoms)
    check_format(options.output, atoms)
    write_structure(options.output, atoms)
    print(f"System:   {atoms.get_chemical_formula()} with charge {total_charge(atoms):g}; {len(atoms):,} atoms")
    print(f"Wrote {options.output}")


def completed_structure(options: argparse.Namespace) -> Atoms:
    """Return the chosen structure after the flags of `add_completion`, and say what has been done to it."""
    check_ph_is_given(options.ph, dict(options.ligand), dict(options.state))
    atoms = chosen_structure(options) if options.ph is None else _read_for_completion(options)
    if options.remove:
        with kernel_threads():
            removed = np.any([select(atoms, selection) for selection in options.remove], axis=0)
        if removed.all():
            raise InputError("--remove leaves no atom. Narrow its selection.")
        atoms = atoms[~removed]
        print(f"Removed:  {removed.sum():,} atoms")
    if options.ph is None:
        return atoms
    whole, choices = prepared(atoms, options.ph, dict(options.ligand), dict(options.state))
    print(f"Added:    {len(whole) - len(atoms):,} atoms, for pH {options.ph:g}")
    for choice in choices:
        print(f"Note:     {choice}")
    return whole


def _read_for_completion(options: argparse.Namespace) -> Atoms:
    """What the reader says of hydrogens and their charges is about to be outdated, so it is left out."""
    with warnings.catch_warnings(record=True) as said:
        atoms = chosen_structure(options)
    for warning in (each.message for each in said):
        if isinstance(warning, ReadingWarning):
            path, notes = warning.args
            if not (lasting := [note for note in notes if not note.of_hydrogens]):
                continue
            warning = ReadingWarning(path, lasting)
        warnings.warn(warning, stacklevel=2)
    return atoms


def say_charged_residues(atoms: Atoms) -> None:
    if charged := charged_residues(atoms):
        print(f"Charged:  {', '.join(charged)}")
