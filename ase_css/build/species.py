"""Molecules and ions to add to a box: from a file, from SMILES, or by a salt's formula. Å."""

import os
import re
from math import gcd
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from ..chemistry.charges import LONE_IONS
from ..chemistry.molecules import anchors, shortest_links, whole_positions
from ..chemistry.state import OPEN_D_OR_F_SHELL, move_onto_atoms
from ..io.structures import read_structure
from ..runtime.errors import InputError
from .extras import library

_TETRAHEDRON = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / np.sqrt(3)
_OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
_TRIANGLE = np.array([(np.cos(angle), np.sin(angle), 0) for angle in 2 * np.pi / 3 * np.arange(3)])
# The centre, its ligands, where they point, the bond's length, and the charge.
_POLYATOMIC = {
    "H": ("O", "H", 0.954 * _TRIANGLE + (0, 0, 0.3), 0.98, 1),
    "NH4": ("N", "H", _TETRAHEDRON, 1.03, 1),
    "OH": ("O", "H", np.eye(3)[:1], 0.97, -1),
    "NO3": ("N", "O", _TRIANGLE, 1.26, -1),
    "CO3": ("C", "O", _TRIANGLE, 1.29, -2),
    "SO4": ("S", "O", _TETRAHEDRON, 1.48, -2),
    "ClO4": ("Cl", "O", _TETRAHEDRON, 1.45, -1),
    "BF4": ("B", "F", _TETRAHEDRON, 1.40, -1),
    "PF6": ("P", "F", _OCTAHEDRON, 1.61, -1),
}
_CHARGES = {name: LONE_IONS[number] for name, number in atomic_numbers.items() if LONE_IONS.get(number)}
_CHARGES |= {name: entry[-1] for name, entry in _POLYATOMIC.items()}


def ion(name: str) -> Atoms:
    """Return an ion with its charge on its first atom. "H" is H₃O⁺."""
    centre, ligand, directions, length, charge = _POLYATOMIC.get(
        name, (name, "", np.empty((0, 3)), 0.0, _CHARGES[name])
    )
    atoms = Atoms([centre] + [ligand] * len(directions), np.vstack([np.zeros(3), length * directions]))
    atoms.set_initial_charges(np.r_[charge, np.zeros(len(directions))])
    atoms.info["name"] = "H3O" if name == "H" else name
    return atoms


def salt_ions(formula: str) -> list[tuple[Atoms, int]]:
    """Return the cation and the anion of a salt like "CaCl2", each with its number in the formula."""

    def written(name: str, count: int) -> str:
        return name if count == 1 else f"({name}){count}" if name in _POLYATOMIC and name != "H" else f"{name}{count}"

    cations, anions = ([name for name, charge in _CHARGES.items() if sign * charge > 0] for sign in (1, -1))
    for cation in cations:
        for anion in anions:
            plus, minus = _CHARGES[cation], -_CHARGES[anion]
            counts = minus // gcd(plus, minus), plus // gcd(plus, minus)
            if str(formula).lower() == (written(cation, counts[0]) + written(anion, counts[1])).lower():
                return [(ion(cation), counts[0]), (ion(anion), counts[1])]
    raise InputError(
        f"{formula!r} is not a known salt. Write a neutral formula, like NaCl, CaCl2 or (NH4)2SO4, from "
        f"{', '.join(cations)} and {', '.join(anions)}. ase-css pack takes any other ions."
    )


def molecules_of(source: Any) -> list[Atoms]:
    """Return the molecule of some Atoms or of a file, or those of a SMILES text. They are centred, and have no cell."""
    if isinstance(source, Atoms):
        found = [source.copy()]
    elif isinstance(source, os.PathLike) or os.path.isfile(source) or re.search(r"\.(?!ccc)[a-z]{3,}$", str(source)):  # noqa: PTH113  (SMILES may be too long for a Path)
        found = [read_structure(Path(source))]
    else:
        found = _from_smiles(str(source))
    for atoms in found:
        if not len(atoms):
            raise InputError("A molecule to add has no atoms. Check that it was read or built as intended.")
        move_onto_atoms(atoms)
        if atoms.pbc.any():
            atoms.positions = whole_positions(atoms, anchors(shortest_links(atoms), len(atoms)))
        atoms.cell, atoms.pbc, atoms.constraints = None, False, []
        atoms.positions -= atoms.positions.mean(axis=0)
    return found


def _from_smiles(text: str) -> list[Atoms]:
    chem, embedding = (
        library(f"rdkit.{name}", f"{text!r} is no file, and SMILES") for name in ("Chem", "Chem.AllChem")
    )
    found = []
    with library("rdkit.rdBase", "SMILES").BlockLogs():
        if not text.strip() or " " in text.strip() or (whole := chem.MolFromSmiles(text)) is None:
            raise InputError(
                f"{text!r} is neither a file nor valid SMILES. Check the path, or write it like CCO or [Li+]."
            )
        for molecule in chem.GetMolFrags(chem.AddHs(whole), asMols=True):
            atoms = Atoms(
                [atom.GetSymbol() for atom in molecule.GetAtoms()],
                charges=[atom.GetFormalCharge() for atom in molecule.GetAtoms()],
            )
            # SMILES does not tell the spin of a d or f shell, though RDKit guesses one.
            unpaired = [atom.GetNumRadicalElectrons() for atom in molecule.GetAtoms()]
            if np.any(moments := unpaired * ~np.isin(atoms.numbers, OPEN_D_OR_F_SHELL)):
                atoms.set_initial_magnetic_moments(moments)
            if any(atom.GetIsotope() for atom in molecule.GetAtoms()):
                masses = zip(molecule.GetAtoms(), atoms.get_masses(), strict=True)
                atoms.set_masses([atom.GetMass() if atom.GetIsotope() else usual for atom, usual in masses])
            atoms.positions = _embedded(molecule, atoms.numbers, embedding, text)
            found.append(atoms)
    return found


def _embedded(molecule: Any, numbers: np.ndarray, embedding: Any, text: str) -> np.ndarray:
    degrees = np.array([atom.GetDegree() for atom in molecule.GetAtoms()])
    if len(numbers) == 7 and degrees.max() == 6:  # RDKit's force fields have no octahedron.
        centre = degrees.argmax()
        ligands = _OCTAHEDRON * (covalent_radii[np.delete(numbers, centre)] + covalent_radii[numbers[centre]])[:, None]
        return np.insert(ligands, centre, 0, axis=0)
    if (
        embedding.EmbedMolecule(molecule, randomSeed=1) < 0
        and embedding.EmbedMolecule(molecule, randomSeed=1, useRandomCoords=True) < 0
    ):
        raise InputError(f"RDKit finds no geometry for {text!r}. Give a structure file instead.")
    if embedding.MMFFHasAllMoleculeParams(molecule):
        embedding.MMFFOptimizeMolecule(molecule, maxIters=2000)
    elif embedding.UFFHasAllMoleculeParams(molecule):
        embedding.UFFOptimizeMolecule(molecule, maxIters=2000)
    return molecule.GetConformer().GetPositions()
