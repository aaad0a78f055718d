"""Frames with the forces of a reference method: any structure format, n2p2's input.data and CP2K's pair of files."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree

from ..runtime.errors import InputError
from ..runtime.text import plain_name, text_lines
from ..validation import shortest_stretch
from .elements import symbol_of
from .source import Line, Source
from .structures import iterate_structures

_IN_BOHR = 1.4  # Bonds that seem so many times their length are in bohr.


def read_labelled(path: Path, cell: Sequence[float] | None = None) -> list[Atoms]:
    """Return the frames, in eV and Å. Each has a calculator with its forces, and any energy and stress."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    if re.search(r"-(pos|frc)-\d", path.name) and plain_name(path).suffix == ".xyz":
        return _cp2k(positions_of(path), cell)
    first = next((line.split()[0] for line in text_lines(path) if line.strip() and line.strip()[0] != "#"), "")
    return _n2p2(Source(path, None)) if first.lower() == "begin" else list(iterate_structures(path, cell, None))


def positions_of(path: Path) -> Path:
    """Return CP2K's file of positions for its file of forces, and any other path as it is."""
    return path.with_name(re.sub(r"-frc-(\d)", r"-pos-\1", path.name))


def _n2p2(source: Source) -> list[Atoms]:
    """Its units are the user's choice. They are Hartree and bohr if the bonds show it, and else eV and Å."""
    frames = [_n2p2_frame(source, lines) for lines in _n2p2_blocks(source)]
    if frames and shortest_stretch(frames[0]) > _IN_BOHR:
        for atoms in frames:
            results = atoms.calc.results
            atoms.cell, atoms.positions = atoms.cell.array * Bohr, atoms.positions * Bohr
            scaled = {name: value * Hartree / (Bohr if name == "forces" else 1) for name, value in results.items()}
            atoms.calc = SinglePointCalculator(atoms, **scaled)
    return frames


def _n2p2_blocks(source: Source) -> Iterator[dict[str, list[Line]]]:
    block: dict[str, list[Line]] | None = None
    for number, text in source.lines():
        word, rest = (text.split("#")[0].split(None, 1) + ["", ""])[:2]
        if (word.lower() == "begin") != (block is None) and word:
            raise source.error(number, f"expected {'end' if block is not None else 'begin'}. The file may be damaged.")
        if word.lower() == "begin":
            block = {"begin": [(number, rest)]}
        elif block is not None and word.lower() == "end":
            yield block
            block = None
        elif block is not None:
            block.setdefault(word.lower(), []).append((number, rest))
    if block is not None:
        warnings.warn(f"The last frame of {source.path} is incomplete, and is left out.", stacklevel=2)


def _n2p2_frame(source: Source, block: dict[str, list[Line]]) -> Atoms:
    def numbers(word: str, columns: slice, width: int) -> np.ndarray:
        lines = block.get(word, [])
        return (
            source.numbers(lines, [text.split()[columns] for _, text in lines], width, word)
            if lines
            else np.empty((0, width))
        )

    symbols = [symbol_of("".join(text.split()[3:4])) for _, text in block.get("atom", [])]
    if not symbols or not all(symbols) or len(block.get("lattice", [])) not in (0, 3):
        raise source.error(
            block["begin"][0][0], "this frame needs atoms with their elements, and no lattice line or three."
        )
    lattice = numbers("lattice", slice(3), 3)
    atoms = Atoms(symbols, numbers("atom", slice(3), 3), cell=lattice if len(lattice) else None, pbc=len(lattice) > 0)
    atoms.set_initial_charges(np.r_[np.rint(numbers("charge", slice(1), 1).sum()), np.zeros(len(atoms) - 1)])
    energy = {"energy": float(numbers("energy", slice(1), 1)[0, 0])} if "energy" in block else {}
    atoms.calc = SinglePointCalculator(atoms, forces=numbers("atom", slice(6, 9), 3), **energy)
    return atoms


def _cp2k(path: Path, cell: Sequence[float] | None) -> list[Atoms]:
    """Its forces are in Hartree/bohr, in a file of their own. A third file may hold the cell of each step."""
    of_forces = path.with_name(re.sub(r"-pos-(\d)", r"-frc-\1", path.name))
    of_cells = path.with_name(re.sub(r"-pos-(\d+).*", r"-\1.cell", path.name))
    if not (path.is_file() and of_forces.is_file()):
        raise InputError(
            f"A CP2K run needs both {path} and {of_forces.name}. Print &FORCES in &MOTION, and keep them together."
        )
    cells = _cp2k_cells(Source(of_cells, None)) if cell is None and of_cells.is_file() else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*CP2K writes no cell" if cells else "$^")
        structures = list(iterate_structures(path, cell, None))
    forces, frames = {step: values for step, _, values in _cp2k_blocks(Source(of_forces, None))}, []
    for atoms, (step, energy, _) in zip(structures, _cp2k_blocks(Source(path, None)), strict=False):
        if step in forces and (step in cells or not cells) and len(forces[step]) == len(atoms):
            if cells:
                atoms.cell, atoms.pbc = cells[step], True
            energies = {} if energy is None else {"energy": energy * Hartree}
            atoms.calc = SinglePointCalculator(atoms, forces=forces[step] * Hartree / Bohr, **energies)
            frames.append(atoms)
    if len(frames) < len(structures):
        warnings.warn(
            f"{len(structures) - len(frames)} frames of {path} have no forces or no cell, and are left out.",
            stacklevel=2,
        )
    return frames


def _cp2k_blocks(source: Source) -> Iterator[tuple[int, float | None, np.ndarray]]:
    """Yield the step, the energy and the three columns of each whole frame."""
    lines = (line for line in source.lines() if line[1].strip())
    for (number, text), (_, comment) in zip_longest(lines, lines, fillvalue=(0, "")):
        count = source.atom_count(number, text)
        rows = [line for _, line in zip(range(count), lines, strict=False)]
        if len(rows) < count or source.is_unfinished(rows[-1]) and len(rows[-1][1]) < len(rows[0][1]):
            return
        step, energy = re.search(r"i =\s*(\d+)", comment), re.search(r"E =\s*(-?\d+\.\d+)", comment)
        values = source.numbers(rows, [text.split()[1:4] for _, text in rows], 3, "an element and three numbers")
        yield int(step[1]) if step else number, float(energy[1]) if energy else None, values


def _cp2k_cells(source: Source) -> dict[int, np.ndarray]:
    lines = [line for line in source.lines() if line[1].strip() and not line[1].lstrip().startswith("#")]
    table = source.numbers(lines, [text.split()[:11] for _, text in lines], 11, "a step, a time and three vectors")
    return {int(row[0]): row[2:].reshape(3, 3) for row in table}
