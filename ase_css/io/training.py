"""Frames with the forces of a reference method: any structure format, n2p2's input.data and CP2K's pair of files."""

import re
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import Bohr, Hartree

from ..chemistry.validation import IN_BOHR, shortest_stretch
from ..runtime.errors import InputError
from ..runtime.text import plain_name, text_lines
from .elements import symbol_of
from .source import Line, Source
from .structures import iterate_structures

_LOW_SHARE = 0.1  # Of the frames. The others may be of atoms far apart, and these few of atoms pressed together.


def read_labelled(path: Path, cell: Sequence[float] | None = None) -> list[Atoms]:
    """Return the frames, in eV and Å. Each has a calculator with its forces, and any energy and stress."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    if len(files := companions(path)) > 1:
        return _cp2k(files, cell)
    first = next((line.split()[0] for line in text_lines(path) if line.strip() and line.strip()[0] != "#"), "")
    return _n2p2(Source(path, None)) if first.lower() == "begin" else list(iterate_structures(path, cell, None))


def companions(path: Path) -> list[Path]:
    """Return CP2K's files of positions, forces and cells for one of the first two, and any other path alone."""
    if not (re.search(r"-(pos|frc)-\d", path.name) and plain_name(path).suffix == ".xyz"):
        return [path]
    name = positions_of(path).name
    return [path.with_name(re.sub(r"-pos-(\d+)(.*)", form, name)) for form in (r"\g<0>", r"-frc-\1\2", r"-\1.cell")]


def positions_of(path: Path) -> Path:
    """Return CP2K's file of positions for its file of forces, and any other path as it is."""
    return path.with_name(re.sub(r"-frc-(\d)", r"-pos-\1", path.name))


def _n2p2(source: Source) -> list[Atoms]:
    """Its units are the user's choice. They are Hartree and bohr if the bonds show it, and else eV and Å."""
    frames = [_n2p2_frame(source, lines) for lines in _n2p2_blocks(source)]
    stretches = [stretch for stretch in map(shortest_stretch, frames) if np.isfinite(stretch)]
    if stretches and np.quantile(stretches, _LOW_SHARE) > IN_BOHR:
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


def _cp2k(files: list[Path], cell: Sequence[float] | None) -> list[Atoms]:
    """Its forces are in Hartree/bohr, in a file of their own. A third file may hold the cell of each step.

    A rerun appends to the files and repeats step numbers. So of the frames with one step and energy, the first
    positions belong to the first forces, and so on.
    """
    path, of_forces, of_cells = files
    if not (path.is_file() and of_forces.is_file()):
        raise InputError(
            f"A CP2K run needs both {path} and {of_forces.name}. Print &FORCES in &MOTION, and keep them together."
        )
    cells = _cp2k_cells(Source(of_cells, None)) if cell is None and of_cells.is_file() else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*CP2K writes no cell" if cells else "$^")
        structures = list(iterate_structures(path, cell, None))
    forces: dict[tuple[int, float | None], deque] = defaultdict(deque)
    frames = []
    for step, energy, values in _cp2k_blocks(Source(of_forces, None)):
        forces[step, energy].append(values)
    headers = [(step, energy) for step, energy, _ in _cp2k_blocks(Source(path, None))]
    repeats, seen = Counter(step for step, _ in headers), Counter[int]()
    for atoms, (step, energy) in zip(structures, headers, strict=False):
        own = forces[step, energy].popleft() if forces[step, energy] else ()
        vectors = _cell_of(cells.get(step, []), seen[step], repeats[step])
        seen[step] += 1
        if len(own) == len(atoms) and (vectors is not None or not cells):
            if cells:
                atoms.cell, atoms.pbc = vectors, True
            energies = {} if energy is None else {"energy": energy * Hartree}
            atoms.calc = SinglePointCalculator(atoms, forces=own * Hartree / Bohr, **energies)
            frames.append(atoms)
    if len(frames) < len(structures):
        warnings.warn(
            f"{len(structures) - len(frames)} frames of {path} have no forces or no cell, and are left out.",
            stacklevel=2,
        )
    return frames


def _cell_of(listed: list[np.ndarray], place: int, repeats: int) -> np.ndarray | None:
    """Return the cell of a step's frame number `place` among its `repeats`, or None if those `listed` leave doubt."""
    if len(listed) == repeats:
        return listed[place]
    return listed[0] if listed and not np.ptp(listed, axis=0).any() else None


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
        yield int(step[1]) if step else 0, float(energy[1]) if energy else None, values


def _cp2k_cells(source: Source) -> dict[int, list[np.ndarray]]:
    lines = [line for line in source.lines() if line[1].strip() and not line[1].lstrip().startswith("#")]
    table = source.numbers(lines, [text.split()[:11] for _, text in lines], 11, "a step, a time and three vectors")
    cells = defaultdict(list)
    for row in table:
        cells[int(row[0])].append(row[2:].reshape(3, 3))
    return cells
