"""MDL molfiles and SD files, V2000 and V3000: the first molecule with its charges, radicals and isotopes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from ...runtime.errors import InputError
from ..elements import VIRTUAL, isotope_mass, labels_of
from ..frame import assemble, listed
from ..source import Frames, Line, Source

_UNPAIRED, _BONDS_TAKEN = {2: 1, 3: 2}, {1: 2, 2: 1, 3: 2}  # By the format's code: 1 singlet, 2 doublet, 3 triplet.
_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, 4: 1.5}  # By a bond's type. The others, such as dative bonds, take no valence.
_OUTER_ELECTRONS = {"B": 3, "C": 4, "Si": 4, "N": 5, "P": 5, "As": 5, "O": 6, "S": 6, "Se": 6}
_OUTER_ELECTRONS |= dict.fromkeys(("F", "Cl", "Br", "I"), 7)
_NO_VALENCE = (15, -1)  # How V2000 and V3000 state a valence of 0.


@dataclass
class _Site:
    symbol: str
    position: np.ndarray
    charge: int = 0
    radical: int = 0
    valence: int = 0  # 0: the element's usual one
    mass_number: int = 0  # 0: the element's own mass, plus any `mass_difference`
    mass_difference: int = 0
    bonds: float = 0.0  # The sum of their orders.

    @property
    def implicit_hydrogens(self) -> int:
        if self.valence:
            return 0 if self.valence in _NO_VALENCE else max(int(self.valence - self.bonds), 0)
        if self.symbol not in _OUTER_ELECTRONS:
            return 0
        electrons = _OUTER_ELECTRONS[self.symbol] - self.charge
        return max(int(min(electrons, 8 - electrons) - _BONDS_TAKEN.get(self.radical, 0) - self.bonds), 0)


def frames(source: Source) -> Frames:
    lines = list(source.lines())
    ends = [k for k, (_, text) in enumerate(lines) if text.startswith("M  END")]
    if len(ends) > 1:
        source.note("only the first of its molecules is read")
    if len(lines) > 3:
        yield partial(_parse, source, lines[: ends[0] if ends else None])


def _parse(source: Source, lines: list[Line]) -> Atoms:
    sites = _v3000(source, lines) if "V3000" in lines[3][1] else _v2000(source, lines)
    positions = np.reshape([site.position for site in sites], (-1, 3))
    if lines[1][1][20:22] == "2D" and len(sites) > 1 and not positions[:, 2].any():
        raise InputError(
            f"{source.path} is a flat drawing, not a structure. Save it with 3D coordinates and all hydrogens."
        )
    atoms = assemble(source, labels_of([site.symbol for site in sites]), positions, None)
    real = [site for site, symbol in zip(sites, source.resolved[1], strict=True) if symbol != VIRTUAL]
    lists_no_bonds = 1 in atoms.numbers and not any(site.bonds for site in real)
    if not lists_no_bonds and (
        bare := [f"{k} ({site.symbol})" for k, site in enumerate(real, 1) if site.implicit_hydrogens]
    ):
        raise InputError(
            f"{source.path} leaves out the hydrogens of atoms {listed(bare)}, and a quantum calculation needs them. "
            "Save it with explicit hydrogens; or, if it is a radical or an ion, mark that in the file."
        )
    atoms.set_initial_charges([site.charge for site in real])
    if any(unpaired := [_UNPAIRED.get(site.radical, 0) for site in real]):
        atoms.set_initial_magnetic_moments(unpaired)
    if any(site.mass_number or site.mass_difference for site in real):
        atoms.set_masses([_mass(site, atom.number, atom.mass) for site, atom in zip(real, atoms, strict=True)])
    return atoms


def _mass(site: _Site, number: int, usual: float) -> float:
    if not (site.mass_number or site.mass_difference):
        return usual
    return isotope_mass(number, site.mass_number or round(atomic_masses[number]) + site.mass_difference)


def _v2000(source: Source, lines: list[Line]) -> list[_Site]:
    """Its columns are fixed. Any line "M  CHG" or "M  RAD" replaces all charges and radicals in those columns."""
    (number, counts), rest = lines[3], iter(lines[4:])
    atom_lines = source.take(rest, source.atom_count(number, counts[:3]), number, "atoms")
    columns = [[text[:10], text[10:20], text[20:30]] for _, text in atom_lines]
    positions, sites = source.numbers(atom_lines, columns, 3, "three coordinates in columns 1 to 30"), []
    for (_, text), position in zip(atom_lines, positions, strict=True):
        difference, code, valence = (
            int(text[start:stop].strip() or 0) for start, stop in ((34, 36), (36, 39), (48, 51))
        )
        sites.append(_Site(text[31:34].strip(), position, code and 4 - code, 2 * (code == 4), valence, 0, difference))
    for _, text in source.take(rest, int(counts[3:6]), number, "bonds"):
        for end in (text[:3], text[3:6]):
            sites[int(end) - 1].bonds += _ORDERS.get(int(text[6:9]), 0.0)
    fields = {"M  CHG": "charge", "M  RAD": "radical", "M  ISO": "mass_number"}
    properties = [
        (fields[text[:6]], [int(word) for word in text.split()[3:]]) for _, text in rest if text[:6] in fields
    ]
    if any(name != "mass_number" for name, _ in properties):
        for site in sites:
            site.charge = site.radical = 0
    for name, entries in properties:
        for atom, value in zip(entries[::2], entries[1::2], strict=True):
            setattr(sites[atom - 1], name, value)
    return sites


def _v3000(source: Source, lines: list[Line]) -> list[_Site]:
    sites: dict[str, _Site] = {}
    block, fields = "", {"CHG": "charge", "RAD": "radical", "MASS": "mass_number", "VAL": "valence"}
    for line, words in _continued(lines):
        if words[0] in ("BEGIN", "END"):
            block = words[1] if words[0] == "BEGIN" else ""
        elif block == "ATOM":
            position = source.numbers([line], [words[2:5]], 3, "a number, an element and three coordinates")[0]
            pairs = (word.partition("=") for word in words[6:])
            sites[words[0]] = _Site(words[1], position, **{fields[key]: int(x) for key, _, x in pairs if key in fields})
        elif block == "BOND":
            for end in words[2:4]:
                sites[end].bonds += _ORDERS.get(int(words[1]), 0.0)
    if block:
        raise source.error(lines[-1][0], f"the file ends within its {block} block. It is truncated.")
    return list(sites.values())


def _continued(lines: list[Line]) -> Iterator[tuple[Line, list[str]]]:
    """Yield V3000's lines with their words. One that ends in a hyphen goes on in the next."""
    start = ""
    for number, text in lines:
        if text.startswith("M  V30 "):
            start += text[7:].rstrip().removesuffix("-")
            if start.strip() and not text.rstrip().endswith("-"):
                yield (number, start), start.split()
                start = ""
