"""Ridge regression of a learned correction to what a model misses. No frame's features are kept, only their sums."""

from collections import Counter
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from scipy.linalg import blas, cho_solve, solve_triangular
from tqdm import tqdm

from ..models.learned.features import FeatureSet
from ..models.learned.least_squares import add_rows, factorised, normal_matrix
from ..parameters.correction import LearnedCorrection
from .sample import Sample

# Against forces in eV/Å: of a frame's energy in eV, and of its dE/dε, each over the root of its atoms.
_ENERGY_WEIGHT, _STRAIN_WEIGHT = 8.0, 1.0
_RIDGES = 10.0 ** np.arange(-6, 2.1, 0.5)
_SIMPLER = 1.01  # A stronger ridge is preferred while it costs no more than this on the frames that were held back.
_HELD_BACK, _BLOCKS = 5, 15  # Every fifth block of a source's frames. Neighbouring frames may be much alike.
_SQUARES, _ROW_COPIES = 3.2, 3  # How many copies of those exist at once.
_OTHER_ZERO = 0.1  # eV per atom; frames whose labels differ by more do not share a zero of energy
_VOLUME_RANGE = 1.02  # The largest over the smallest volume. Some hundred molecules of a liquid at 1 bar span this.


def bytes_needed(basis: FeatureSet, frames: int, most_atoms: int) -> float:
    """Return the peak memory of a fit: its square matrices, each frame's energy row, and one frame's other rows."""
    return 8.0 * basis.size * (_SQUARES * basis.size + _ROW_COPIES * (frames + 3 * most_atoms))


class Regression:
    def __init__(self, samples: list[Sample], basis: FeatureSet) -> None:
        self.samples, self.basis, elements = samples, basis, basis.elements
        size, atoms_in = self.basis.size, Counter[int]()
        for sample in samples:
            atoms_in[sample.source] += len(sample.atoms)
        # A small source would be drowned by a large one, so it counts for more, though not for as much.
        weights = np.array([(max(atoms_in.values()) / atoms_in[sample.source]) ** 0.25 for sample in samples])
        self.held_back = _held_back(np.array([sample.source for sample in samples]))
        # The normal equations, with the labels as a last column: of the frames that are fitted, and of the others.
        self._normal = [normal_matrix(size + 1) for _ in range(2)]
        self._energies = np.zeros((len(samples), size + 1))
        self._shortest = np.full((len(elements),) * 2, basis.form.pair_cutoff)
        self._crowding = np.tile([np.inf, 0.0], (len(elements), 1))
        for k, sample in enumerate(tqdm(samples, desc="Fitting", unit=" frames", mininterval=1.0)):
            self._add(weights[k] * self._rows(k, sample), self.held_back[k])
        self._add_energies(weights)

    def _add(self, rows: np.ndarray, held_back: bool) -> None:
        add_rows(self._normal[int(held_back)], rows)

    def _rows(self, k: int, sample: Sample) -> np.ndarray:
        features, counted = self.basis.of(sample.atoms), self.basis.counted(sample.atoms)
        species = self.basis.species(counted)
        self._energies[k] = np.r_[features.energy, sample.energy or 0.0]
        self._shortest = np.minimum(self._shortest, self.basis.shortest(counted))
        np.minimum.at(self._crowding[:, 0], species, features.crowding)
        np.maximum.at(self._crowding[:, 1], species, features.crowding)
        rows = [np.column_stack([features.gradient.reshape(-1, self.basis.size), -sample.forces.ravel()])]
        rows[0] *= sample.force_emphasis
        if sample.strain is not None:
            rows.append(
                np.column_stack([features.strain.reshape(9, -1), sample.strain.ravel()])
                * _STRAIN_WEIGHT
                / np.sqrt(len(sample.atoms))
            )
        return np.vstack(rows)

    def _counts(self, atoms: Atoms) -> np.ndarray:
        return np.bincount(atoms.numbers, minlength=len(chemical_symbols))

    def _add_energies(self, weights: np.ndarray) -> None:
        """Add them, less whatever the unknown zeros of energy can explain."""
        for group in _sharing_a_zero(self.samples):
            counts = np.array([self._counts(self.samples[k].atoms) for k in group])
            emphasis = np.array([self.samples[k].emphasis for k in group])
            scales = (_ENERGY_WEIGHT * emphasis * weights[group] / np.sqrt(counts.sum(axis=1)))[:, None]
            rows = scales * self._energies[group]
            rows -= scales * counts @ np.linalg.lstsq(scales * counts, rows, rcond=None)[0]
            for held_back in {*self.held_back[group].tolist()}:
                self._add(rows[self.held_back[group] == held_back], held_back)

    def _factor(self, normal: np.ndarray, ridge: float) -> tuple[np.ndarray, bool]:
        return factorised(normal, ridge * self.basis.roughness**2)

    def validate(self) -> np.ndarray:
        """Choose the ridge, and return the coefficients that the frames which were not held back give with it."""
        fitted, others = self._normal
        trials = [cho_solve(self._factor(fitted, ridge), fitted[:-1, -1]) for ridge in _RIDGES]
        errors = np.sqrt([max(np.r_[each, -1] @ blas.dsymv(1.0, others, np.r_[each, -1]), 0.0) for each in trials])
        best = np.flatnonzero(errors <= _SIMPLER * errors.min())[-1]
        self.ridge = float(_RIDGES[best])
        fitted += others
        del self._normal[1]
        return trials[best]

    def solve(self, condition: tuple[np.ndarray, float] | None = None, penalty: np.ndarray | float = 0.0) -> np.ndarray:
        """After `validate`, return the coefficients c from all frames.

        A `condition` (a, b) makes a·c = b. A `penalty` Q adds [c, −1]·Q·[c, −1] to the sum of squared errors.
        """
        normal = self._normal[0] + penalty
        factor = self._factor(normal, self.ridge)
        coefficients = cho_solve(factor, normal[:-1, -1])
        if condition is None:
            return coefficients
        cheapest = cho_solve(factor, condition[0])
        return coefficients + cheapest * (condition[1] - condition[0] @ coefficients) / (condition[0] @ cheapest)

    def doubts(self, frames: list[Atoms]) -> np.ndarray:
        """After `validate`, return the variance of each frame's predicted forces, in units of the labels' own."""
        upper = self._factor(self._normal[0], self.ridge)[0]
        rows = (self.basis.of(atoms).gradient.reshape(-1, self.basis.size) for atoms in frames)
        return np.array([np.mean(np.sum(solve_triangular(upper, each.T, "T") ** 2, axis=0)) for each in rows])

    def correction(self, coefficients: np.ndarray, model: dict[str, Any], note: str = "") -> LearnedCorrection:
        basis, frames = self.basis, [sample.atoms for sample in self.samples]
        offsets = basis.offsets(coefficients, frames, self._energies[:, :-1] @ coefficients)
        return LearnedCorrection(
            basis.elements, model, basis.aqueous, basis.form.pair_cutoff, basis.form.three_body_cutoff, self._shortest,
            self._crowding, offsets, *basis.unpacked(coefficients), note,
        )  # fmt: skip


def tell_the_pressure(samples: list[Sample]) -> bool:
    """Whether these have stresses, or energies of the same atoms at several volumes. Forces hardly fix a pressure."""
    cells = [[samples[k].atoms for k in group if samples[k].atoms.pbc.all()] for group in _sharing_a_zero(samples)]
    volumes = [[atoms.cell.volume for atoms in group] for group in cells if group]
    has_stresses = any(sample.strain is not None for sample in samples)
    return has_stresses or any(max(each) > _VOLUME_RANGE * min(each) for each in volumes)


def _held_back(sources: np.ndarray) -> np.ndarray:
    held = np.zeros(len(sources), bool)
    for members in (np.flatnonzero(sources == source) for source in np.unique(sources)):
        blocks = np.arange(len(members)) * min(_BLOCKS, len(members)) // len(members)
        held[members] = blocks % _HELD_BACK == 2
    held[-1] |= not held.any()
    return held


def _sharing_a_zero(samples: list[Sample]) -> list[np.ndarray]:
    """Return groups of frames whose energies differ from the true ones by a constant for each element.

    A source's molecules are one group, or one for each series. Its cells are compared only with those of the same
    atoms and charge.
    """
    groups: dict[tuple, list[int]] = {}
    for k, sample in enumerate(samples):
        if sample.energy is not None:
            atoms = sample.atoms
            kind = (
                (atoms.get_chemical_formula(), round(atoms.get_initial_charges().sum(), 3)) if atoms.pbc.any() else ()
            )
            groups.setdefault((sample.source, sample.series, kind), []).append(k)
    parts = []
    for (*_, kind), members in groups.items():
        per_atom = np.array([(samples[k].energy or 0.0) / len(samples[k].atoms) for k in members])
        breaks = np.flatnonzero(np.diff(np.sort(per_atom)) > (_OTHER_ZERO if kind else np.inf)) + 1
        parts += np.split(np.array(members)[np.argsort(per_atom)], breaks)
    return parts
