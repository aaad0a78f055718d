"""A parameter set for given elements: its files, shells and third-order settings."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.errors import CalculatorSetupError, InputError
from .published import DATA, PUBLISHED, PublishedSet, locate, recognise
from .skf import INTEGRALS, FreeAtom, SlaterKosterFile, read_skf

BUILT_IN = "water-1"
SHELLS = "spd"


@dataclass(frozen=True, eq=False)
class ParameterSet:
    """Read-only parameters. Species k is `elements[k]`, and `files[a][b]` is the file A-B."""

    elements: tuple[str, ...]
    files: tuple[tuple[SlaterKosterFile, ...], ...]
    atoms: tuple[FreeAtom, ...]
    angular_momenta: np.ndarray
    hubbard_derivatives: np.ndarray | None
    hydrogen_damping: float | None
    d3bj: dict[str, float] | None

    @property
    def orbital_counts(self) -> np.ndarray:
        return (self.angular_momenta + 1) ** 2

    @property
    def hubbard(self) -> np.ndarray:
        """Without shell resolution, every atom uses the value of its s shell."""
        return np.array([atom.hubbard[0] for atom in self.atoms])

    @property
    def valence(self) -> np.ndarray:
        """The electrons of each neutral atom."""
        return np.array(
            [a.occupations[: top + 1].sum() for a, top in zip(self.atoms, self.angular_momenta, strict=True)]
        )

    @cached_property
    def fingerprint(self) -> str:
        """A digest of every number that enters a result."""
        digest = hashlib.sha256(repr((self.elements, self.hydrogen_damping)).encode())
        arrays: list[Any] = [self.angular_momenta, [] if self.hubbard_derivatives is None else self.hubbard_derivatives]
        for atom in self.atoms:
            arrays += [atom.energies, atom.hubbard, atom.occupations]
        for file in (file for row in self.files for file in row):
            arrays += [[file.step, *file.repulsive.head], file.table, file.repulsive.knots, file.repulsive.pieces]
        for array in arrays:
            digest.update(np.asarray(array, "<f8").tobytes())
        return digest.hexdigest()[:16]


def load_parameters(
    source: str | None,
    elements: Sequence[str],
    max_angular_momentum: Mapping[str, str] | None = None,
    hubbard_derivatives: Mapping[str, float] | None = None,
    hydrogen_damping: float | None = None,
) -> ParameterSet:
    """Load a set by name or folder. The mappings override a known set's own values, element by element.

    An empty `hubbard_derivatives` asks for DFTB2, and a `hydrogen_damping` of 0 for no damping.
    """
    paths, known = _find_files(source or BUILT_IN, elements)
    files = tuple(tuple(read_skf(paths[f"{a}-{b}"], a == b) for b in elements) for a in elements)
    atoms = tuple(atom for k in range(len(elements)) if (atom := files[k][k].atom))
    documented = {name: atom.documented_shell for name, atom in zip(elements, atoms, strict=True)}
    shells = {**({**documented, **known.shells} if known else {}), **(max_angular_momentum or {})}
    momenta = np.array([_top_shell(name, shells.get(name), files[k][k], atoms[k]) for k, name in enumerate(elements)])
    derivatives = None
    if hubbard_derivatives or (hubbard_derivatives is None and known and known.hubbard_derivatives):
        given = {**(known.hubbard_derivatives if known else {}), **(hubbard_derivatives or {})}
        if missing := [name for name in elements if name not in given]:
            raise InputError(f"DFTB3 needs a Hubbard derivative for {', '.join(missing)}; add to hubbard_derivatives.")
        derivatives = np.array([given[name] for name in elements], float)
    if hydrogen_damping is None and known and derivatives is not None:
        hydrogen_damping = known.hydrogen_damping
    d3bj = known.d3bj if known else None
    return ParameterSet(tuple(elements), files, atoms, momenta, derivatives, hydrogen_damping or None, d3bj)


def _find_files(source: str, elements: Sequence[str]) -> tuple[dict[str, Path], PublishedSet | None]:
    pairs = [f"{a}-{b}" for a, b in product(elements, repeat=2)]
    folder = DATA / source if source == BUILT_IN else Path(source).expanduser()
    if not folder.is_dir():
        if source in PUBLISHED:
            return locate(PUBLISHED[source], pairs), PUBLISHED[source]
        raise InputError(
            f"parameters={source!r} is neither a folder nor a known set ({', '.join([BUILT_IN, *PUBLISHED])})."
        )
    if (folder / "skfiles").is_dir():
        folder = folder / "skfiles"
    names = sorted(path.name for path in folder.iterdir() if path.suffix.lower() == ".skf")
    paths = {pair: folder / name for pair in pairs if (name := _file_name(pair, names))}
    if missing := [pair for pair in pairs if pair not in paths]:
        lacking = [name for name in elements if f"{name}-{name}" in missing]
        what = f"the element {', '.join(lacking)}" if lacking else f"the pair {', '.join(missing)}"
        where = f"The built-in set {BUILT_IN} (H and O)" if source == BUILT_IN else f"The folder {folder}"
        raise CalculatorSetupError(
            f"{where} has no parameters for {what}: {missing[0]}.skf is missing. Pass a set that has it, "
            "such as parameters='3ob-3-1' or 'mio-1-1'."
        )
    return paths, recognise(paths)


def _file_name(pair: str, names: list[str]) -> str | None:
    """Return the name for "O-H" among O-H.skf, OH.skf, o-h.skf and O_H.skf, preferring the exact case."""
    for flags in (0, re.IGNORECASE):
        for separator in ("-", "_", ""):
            pattern = re.compile(pair.replace("-", separator) + r"\.skf", flags)
            if match := next((name for name in names if pattern.fullmatch(name)), None):
                return match
    return None


def _top_shell(element: str, given: str | None, file: SlaterKosterFile, atom: FreeAtom) -> int:
    """Return the highest angular momentum of an element; it is inferred only where the file leaves no choice."""
    beyond_placeholders = file.table[int(1.5 / file.step) :]
    tabulated = [beyond_placeholders[:, 10 + INTEGRALS.index(f"{s}{s}0")].any() for s in SHELLS]
    highest = max((momentum for momentum in range(3) if tabulated[momentum]), default=0)
    occupied = int(np.flatnonzero(atom.occupations).max(initial=0))
    if given is None:
        if highest > occupied:
            raise InputError(
                f"The file for {element} has an empty {SHELLS[highest]} shell, which the set may or may not intend to "
                f"use. See its README, and pass for example max_angular_momentum={{'{element}': '{SHELLS[highest]}'}}."
            )
        return occupied
    if not occupied <= SHELLS.index(given) <= max(highest, occupied):
        allowed = " or ".join(repr(shell) for shell in SHELLS[occupied : max(highest, occupied) + 1])
        raise InputError(f"max_angular_momentum of {element} is {given!r}, but its file allows only {allowed}.")
    return SHELLS.index(given)
