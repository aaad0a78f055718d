"""From a frame's labels and numbers to Atoms, with a note of what was guessed or dropped."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import groupby, product
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers, covalent_radii
from scipy.spatial import KDTree

from ..runtime.errors import InputError
from .elements import ISOTOPES, VIRTUAL, Label, Reading, is_biological, read_label, symbol_of
from .source import Source

_LONGEST_BOND = 1.2  # times the sum of the covalent radii
_NOBLE = ("He", "Ne")
_MOST_LISTED = 8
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
    for label, reading in by_label.items():
        if reading.symbol is None:
            where = f" of residue {label.residue}" if label.residue else ""
            raise InputError(
                f"{source.path}: cannot tell the element of atom {labels.index(label) + 1}, {label.name!r}{where}. "
                "Rename it to its element, or to X if it is no atom. Coarse-grained models cannot be used."
            )
    readings = [by_label[label] for label in labels]
    symbols = np.array([reading.symbol for reading in readings], "U2")
    doubtful = [k for k, reading in enumerate(readings) if reading.rival]
    for k, fitting in zip(doubtful, _by_distance(doubtful, readings, symbols, positions, cell), strict=True):
        if not readings[k].hinted:
            symbols[k] = fitting
        elif fitting != symbols[k]:
            source.note(f"{labels[k].name} is read as {symbols[k]}, though its neighbours suggest {fitting}")
    _note_guesses(source, Counter(zip(labels, symbols.tolist(), strict=True)))
    return symbols


def _by_distance(
    doubtful: list[int], readings: list[Reading], symbols: np.ndarray, positions: np.ndarray, cell: np.ndarray | None
) -> list[str]:
    """Return for each doubtful atom the reading whose covalent radius suits the distance to its nearest atom."""
    if not doubtful:
        return []
    real, shifts = np.flatnonzero(symbols != VIRTUAL), np.zeros((1, 3))
    if cell is not None and abs(np.linalg.det(cell)) > 0:
        positions, shifts = (
            positions @ np.linalg.inv(cell) % 1 @ cell,
            np.array(list(product((0, 1, -1), repeat=3))) @ cell,
        )
    distances, found = KDTree(positions[real]).query(positions[doubtful, None] + shifts, k=2)
    distances[:, 0, 0] = np.inf  # The atom itself.
    chosen = []
    for k, near, others in zip(doubtful, distances, found, strict=True):
        light, heavy = sorted((str(readings[k].symbol), str(readings[k].rival)), key=len)
        neighbour = symbols[real[min(others.flat[near.argmin()], len(real) - 1)]]
        as_light, as_heavy = (max(near.min(), 0.1) / (_radius(own) + _radius(neighbour)) for own in (light, heavy))
        fits_better = heavy in _NOBLE or as_light * as_heavy < 1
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
    biological = {symbol for label, symbol in counts if is_biological(label.residue)}
    if biological & {"C", "N", "O"} and not biological & {"H", *ISOTOPES}:
        source.note("its residues have no hydrogens, which a quantum calculation needs, so add them first")
