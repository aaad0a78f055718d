"""Completing a protein or a nucleic acid, by PDBFixer and OpenMM: its missing atoms, and its hydrogens for a pH."""

import random
import warnings
from io import StringIO
from typing import Any

import numpy as np
from ase import Atoms

from ..chemistry.charges import AMINO_ACIDS, NUCLEOTIDES, by_residues, residue_labels
from ..io.formats.pdb_writing import pdb_lines
from ..runtime.errors import InputError
from ..runtime.numbers import checked_number
from .extras import library

_WATERS = ("HOH", "WAT", "SOL")
_LINKS = (("C", "N"), ("O3'", "P"))  # The atoms that join one residue to the next.
_LONGEST_LINK = 2.2  # Å
_NAMES = ("atomtypes", "residuenames", "residuenumbers")


def with_hydrogens(atoms: Atoms, ph: float, seed: int) -> Atoms:
    """Return the completed residues and waters with their formal charges, followed by all else as it was.

    No residue is added. A chain that lacks some is ended on both sides of the gap, with a warning.
    """
    ph = checked_number("ph", ph, float, 0, True, 14)
    names = np.char.strip(atoms.arrays["residuenames"].astype(str)) if all(map(atoms.has, _NAMES)) else np.array([""])
    if not np.isin(names, [*AMINO_ACIDS, *NUCLEOTIDES]).any():
        raise InputError(
            "--ph is for proteins and nucleic acids with the names of a PDB or mmCIF file, and these atoms have none."
        )
    known = np.isin(names, [*AMINO_ACIDS, *NUCLEOTIDES, *_WATERS])
    others = atoms[~known]
    if bare := [
        name for name in np.unique(names[~known]) if 6 in (own := atoms.numbers[names == name]) and 1 not in own
    ]:
        warnings.warn(
            f"{', '.join(bare)} is no standard residue, and gets no hydrogens. Remove it, or add them with another "
            "program.",
            stacklevel=2,
        )
    if atoms.constraints or atoms.has("masses") or atoms.get_initial_magnetic_moments().any():
        warnings.warn(
            "Adding hydrogens renumbers the atoms, so their constraints, masses and magnetic moments are dropped.",
            stacklevel=2,
        )
    completed = _completed(_as_chains(atoms[known]), ph, seed)
    completed.set_initial_charges(by_residues(completed).charges)
    rest = Atoms(others.numbers, others.positions, charges=others.get_initial_charges())
    for name in _NAMES:
        completed.arrays[name] = completed.arrays[name].astype(
            np.promote_types(completed.arrays[name].dtype, others.arrays[name].dtype)
        )
        rest.arrays[name] = others.arrays[name]
    return completed + rest


def _as_chains(atoms: Atoms) -> str:
    """Return the text of a PDB file in which a chain ends wherever two residues are not joined."""
    atoms, labels = atoms.copy(), residue_labels(atoms)
    atoms.cell, atoms.pbc = None, False
    records = [line[:78] for line in pdb_lines(atoms) if line.startswith(("ATOM", "HETATM"))]
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    names = np.char.strip(atoms.arrays["atomtypes"].astype(str))
    numbers = atoms.arrays["residuenumbers"]
    lines: list[str] = []
    before: dict[str, np.ndarray] = {}
    for start, stop in zip(starts, [*starts[1:], len(atoms)], strict=True):
        own = dict(zip(names[start:stop].tolist(), atoms.positions[start:stop], strict=True))
        distances = [
            np.linalg.norm(before[last] - own[first]) for last, first in _LINKS if last in before and first in own
        ]
        if lines and not (distances and min(distances) < _LONGEST_LINK):
            lines.append("TER")
            if distances and "OXT" not in before and numbers[start] > numbers[start - 1]:
                warnings.warn(
                    f"The chain has a gap between residues {numbers[start - 1]} and {numbers[start]}. The missing loop "
                    "is not built: both sides become charged ends. Model it with another program if it matters.",
                    stacklevel=3,
                )
        lines, before = lines + records[start:stop], own
    return "\n".join([*lines, "END", ""])


def _completed(text: str, ph: float, seed: int) -> Atoms:
    openmm, state = library("openmm", "--ph"), random.getstate()
    platform: Any = openmm.Platform.getPlatformByName("CPU")
    threads = platform.getPropertyDefaultValue("Threads")
    try:
        random.seed(seed)  # OpenMM draws from Python's own generator, and only one thread sums in one order.
        platform.setPropertyDefaultValue("Threads", "1")
        fixer = library("pdbfixer", "--ph").PDBFixer(pdbfile=StringIO(text), platform=platform)
        fixer.missingResidues = {}
        fixer.findMissingAtoms()
        fixer.addMissingAtoms(seed=seed % 2**30 + 1)
        model = library("openmm.app", "--ph").Modeller(fixer.topology, fixer.positions)
        model.addHydrogens(pH=ph, platform=platform)
    except (ValueError, KeyError, IndexError, openmm.OpenMMException) as error:
        raise InputError(
            f"PDBFixer cannot complete this structure ({error}). Check the names of its atoms and residues."
        ) from None
    finally:
        random.setstate(state)
        platform.setPropertyDefaultValue("Threads", threads)
    listed = list(model.topology.atoms())
    atoms = Atoms(
        [atom.element.atomic_number for atom in listed], np.array(model.positions.value_in_unit(openmm.unit.angstrom))
    )
    columns = zip(*((atom.name, atom.residue.name, int(atom.residue.id)) for atom in listed), strict=True)
    atoms.arrays.update({name: np.array(column) for name, column in zip(_NAMES, columns, strict=True)})
    return atoms
