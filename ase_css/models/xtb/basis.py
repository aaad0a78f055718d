"""The shells of xTB's elements: their Gaussians, and their other numbers as arrays (species, SHELLS)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...parameters.tables import column, entries, padded
from ..protocol import Orbitals

SHELLS = 3
MULTIPOLES = 9
"""The dipole, and the traceless quadrupole xx, yy, zz, xy, yz, zx."""


class Contraction(NamedTuple):
    """The radial part Σ coefficients·exp(−exponents·r²), which a solid harmonic of degree `momentum` multiplies."""

    momentum: int
    exponents: np.ndarray
    coefficients: np.ndarray


class GaussianBasis:
    def __init__(self, name: str, elements: Sequence[str]) -> None:
        self.name, self.elements, self.rows = name, tuple(elements), entries(name, elements)
        self.contractions = [_contractions(row["shells"]) for row in self.rows]

    def of_atoms(self, key: str) -> np.ndarray:
        return column(self.rows, key)

    def of_shells(self, key: str) -> np.ndarray:
        return padded([[shell[key] for shell in row["shells"]] for row in self.rows], SHELLS)

    def orbitals(self, multipoles: bool) -> Orbitals:
        shells = [
            [k for k, each in enumerate(atom) for _ in range(2 * each.momentum + 1)] for atom in self.contractions
        ]
        counts = np.array([len(atom) for atom in shells])
        return Orbitals(
            counts, padded(shells, 9).astype(np.int64), self.of_shells("occupation"), MULTIPOLES * multipoles
        )


def _contractions(shells: list[dict]) -> list[Contraction]:
    result: list[Contraction] = []
    for shell in shells:
        momentum, exponents = shell["momentum"], np.array(shell["exponents"])
        norms = (2 * exponents / np.pi) ** 0.75 * (4 * exponents) ** (momentum / 2) / np.sqrt((1, 1, 3)[momentum])
        new = Contraction(momentum, exponents, norms * shell["coefficients"])
        if result and result[-1].momentum == momentum:  # GFN1's second s shell of hydrogen.
            old = result[-1]
            new = Contraction(
                0, np.r_[exponents, old.exponents], np.r_[new.coefficients, -_overlap(old, new) * old.coefficients]
            )
            new = new._replace(coefficients=new.coefficients / np.sqrt(_overlap(new, new)))
        result.append(new)
    return result


def _overlap(first: Contraction, second: Contraction) -> float:
    """Of two s shells on one atom."""
    return float(
        first.coefficients @ (np.pi / np.add.outer(first.exponents, second.exponents)) ** 1.5 @ second.coefficients
    )
