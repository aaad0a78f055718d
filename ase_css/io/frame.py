"""From a frame's labels and numbers to Atoms, with a note of what was guessed or dropped."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import groupby, product
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers, covalent_radii
from scipy.spatial import KDTree

from ..runtime.errors import InputError
from .elements import ISOTOPES, VIRTUAL, Label, Reading, is_biological, is_water, read_label, symbol_of, united_group
from .source import Source

_LONGEST_BOND = 1.2  # times the sum of the covalent radii
_NOBLE = ("He", "Ne")
_MOST_LISTED = 8
_DRUDE_REACH = 0.5  # Å; force fields keep such a particle within 0.25 of its atom, and a deuteron is 0.7 or more away
_SHORTEST_CL_O = 1.38  # Å; perchlorate's bond is as long as an ether's, but an ether's carbon has a nearer hydrogen
_ADDING_HYDROGENS = "ase-css prepare adds them"
_FEWEST_HYDROGENS = 0.7  # per carbon; a protein has 1.5, haem 0.9, and a protein of united atoms 0.5
_TRAILING = "0123456789+-"  # What follows an element in H12 and Fe3+.


def assemble(
    source: Source, labels: list[Label], positions: np.ndarray, cell: np.ndarray | None, **arrays: Any
) -> Atoms:
    """Return the real atoms among the sites. `arrays` hold a value per site; `velocities` are in ASE's units."""
    if source.resolved[0] != labels:
        source.resolved = labels, _resolve(source, labels, positions, cell)
    symbols = source.resolved[1]
    real = symbols != VIRTUAL
    kinds, kind_of_atom = np.unique(symbols[real], return_inverse=True)
    numbers = np.array([atomic_numbers.get(kind, 1) for kind in kinds], int)
    atoms = Atoms(numbers=numbers[kind_of_atom], positions=positions[real], cell=cell, pbc=cell is not None)
    if ISOTOPES.keys() & set(kinds):
        masses = [ISOTOPES.get(kind, mass) for kind, mass in zip(kinds, atomic_masses[numbers], strict=True)]
        atoms.set_masses(np.array(masses)[kind_of_atom])
    velocities = arrays.pop("velocities", None)
    for name, values in arrays.items():
        atoms.set_array(name, np.asarray(values)[real])
    if velocities is not None:
        atoms.set_velocities(velocities[real])
    if "initial_charges" in arrays and len(atoms):  # A virtual site carries part of its molecule's charge.
        atoms.arrays["initial_charges"][0] += np.sum(np.asarray(arrays["initial_charges"])[~real])
    return atoms


def typed_labels(source: Source, types: Sequence[int]) -> list[Label]:
    """Return the labels of numbered atom types, by the user's map."""
    if not source.types or not 1 <= min(types) <= max(types) <= len(source.types):
        raise InputError(
            f"{source.path} has atom types numbered up to {max(types)} in place of elements. Name the element of "
            "each type in order, like --types O,H (in Python, types=['O', 'H']); X drops a type."
        )
    labels = [Label(symbol, stated=symbol) for symbol in source.types]
    return [labels[number - 1] for number in types]


def alone_in_residue(residues: Iterable[Hashable]) -> list[bool]:
    """Given each atom's residue, return whether the atoms before and after it both belong to others."""
    lengths = [len(list(run)) for _, run in groupby(residues)]
    return np.repeat(np.equal(lengths, 1), lengths).tolist()


def listed(items: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(items))
    return ", ".join(distinct[:_MOST_LISTED] + ["..."] * (len(distinct) > _MOST_LISTED))


def _resolve(source: Source, labels: list[Label], positions: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    by_label = {label: read_label(label) for label in dict.fromkeys(labels)}
    _refuse_united_atoms(source, by_label)
    readings = [by_label[label] for label in labels]
    for k in _drude_particles(labels, positions, cell):
        readings[k] = Reading(VIRTUAL)
    for number, (label, reading) in enumerate(zip(labels, readings, strict=True), 1):
        if reading.symbol is None:
            where = f" of residue {label.residue}" if label.residue else ""
            raise InputError(
                f"{source.path}: cannot tell the element of atom {number}, {label.name!r}{where}. "
                "Rename it to its element, or to X if it is no atom. Coarse-grained models cannot be used."
            )
    symbols = np.array([reading.symbol for reading in readings], "U2")
    doubtful = [k for k, reading in enumerate(readings) if reading.rival]
    for k, fitting in zip(doubtful, _by_distance(doubtful, readings, symbols, positions, cell), strict=True):
        if not readings[k].hinted:
            symbols[k] = fitting
        elif fitting != symbols[k]:
            source.note(f"{labels[k].name} is read as {symbols[k]}, though its neighbours suggest {fitting}")
    _note_guesses(source, Counter(zip(labels, symbols.tolist(), strict=True)))
    return symbols


def _refuse_united_atoms(source: Source, readings: dict[Label, Reading]) -> None:
    """They show by their mass, or by a name like CH2 in a residue that has no hydrogen."""
    with_hydrogen = {label.residue for label, reading in readings.items() if reading.symbol in ("H", *ISOTOPES)}
    for label in readings:
        bare = label.residue not in with_hydrogen and not is_biological(label.residue) and not label.stated
        group = united_group(label.mass) if label.mass else None
        if group := group or (label.name if bare and re.fullmatch(r"CH[2-4]", label.name) else None):
            raise InputError(
                f"{source.path} has united atoms: one site stands for {group}. A quantum calculation needs every "
                "hydrogen, so add them first."
            )


def _nearest(
    chosen: Sequence[int], among: np.ndarray, positions: np.ndarray, cell: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each of the `chosen` sites the distance to the nearest other one `among` some, and which that is."""
    shifts = np.zeros((1, 3))
    if cell is not None and abs(np.linalg.det(cell)) > 0:
        positions = positions @ np.linalg.inv(cell) % 1 @ cell
        shifts = np.array(list(product((0, 1, -1), repeat=3))) @ cell
    distances, found = KDTree(positions[among]).query(positions[chosen, None] + shifts, k=2)
    distances[np.isin(chosen, among), 0, 0] = np.inf  # The site itself.
    distances, found = distances.reshape(len(chosen), -1), found.reshape(len(chosen), -1)
    best = found[np.arange(len(chosen)), distances.argmin(axis=1)]
    return distances.min(axis=1), among[np.minimum(best, len(among) - 1)]


def _drude_particles(labels: list[Label], positions: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """Return the sites whose names begin with D, and which sit on an atom."""
    named = np.array([label.name.startswith("D") for label in labels], bool)
    if named.all() or not named.any():
        return np.empty(0, int)
    distances = _nearest(np.flatnonzero(named).tolist(), np.flatnonzero(~named), positions, cell)[0]
    return np.flatnonzero(named)[distances < _DRUDE_REACH]


def _by_distance(
    doubtful: list[int], readings: list[Reading], symbols: np.ndarray, positions: np.ndarray, cell: np.ndarray | None
) -> list[str]:
    """Return for each doubtful atom the reading whose covalent radius suits the distance to its nearest atom."""
    if not doubtful:
        return []
    distances, others = _nearest(doubtful, np.flatnonzero(symbols != VIRTUAL), positions, cell)
    chosen = []
    for k, distance, neighbour in zip(doubtful, distances, symbols[others], strict=True):
        light, heavy = sorted((str(readings[k].symbol), str(readings[k].rival)), key=len)
        as_light, as_heavy = (max(distance, 0.1) / (_radius(own) + _radius(neighbour)) for own in (light, heavy))
        oxyanion = (heavy, neighbour) == ("Cl", "O") and distance > _SHORTEST_CL_O
        fits_better = heavy in _NOBLE or (as_light * as_heavy < 1 and not oxyanion)
        chosen.append(light if as_light < _LONGEST_BOND and fits_better else heavy)
    return chosen


def _radius(symbol: str) -> float:
    return covalent_radii[atomic_numbers.get(symbol, 1)]


def _note_guesses(source: Source, counts: Counter) -> None:
    guessed = [
        (label, symbol)
        for label, symbol in counts
        if symbol
        not in (
            VIRTUAL,
            symbol_of(label.stated.strip(_TRAILING)),
            label.name.capitalize(),
            label.name.rstrip(_TRAILING),
        )
    ]
    if guessed:
        # Those that a reader is likeliest to dispute come first.
        guessed.sort(key=lambda pair: (is_biological(pair[0].residue), not symbol_of(pair[0].name.rstrip(_TRAILING))))
        source.note(
            f"elements were guessed from names ({listed(f'{each.name} is {symbol}' for each, symbol in guessed)})"
        )
    if virtual := {label: count for (label, symbol), count in counts.items() if symbol == VIRTUAL}:
        source.note(f"{sum(virtual.values())} virtual sites were dropped ({listed(label.name for label in virtual)})")
    _note_missing_hydrogens(source, counts)


def _note_missing_hydrogens(source: Source, counts: Counter) -> None:
    in_water: Counter = Counter()
    in_others: Counter = Counter()
    for (label, symbol), count in counts.items():
        if is_biological(label.residue):
            (in_water if is_water(label.residue) else in_others)["H" if symbol in ISOTOPES else symbol] += count
    if any(group["C"] + group["N"] + group["O"] and not group["H"] for group in (in_water, in_others)):
        source.note(
            f"its residues have no hydrogens, which a quantum calculation needs; {_ADDING_HYDROGENS}", of_hydrogens=True
        )
    elif in_others["H"] < _FEWEST_HYDROGENS * in_others["C"]:
        source.note(f"its residues lack most hydrogens, as with united atoms; {_ADDING_HYDROGENS}", of_hydrogens=True)
