"""Noticing labels in other units, of the other sign, or of a calculation that failed. The model is the yardstick."""

import warnings
from collections import defaultdict

import numpy as np
from ase.units import Bohr, Hartree, Rydberg, kcal, kJ, mol

from ..runtime.errors import InputError
from .sample import Sample

# What forces in these units seem to be, times their true size.
_UNITS = {
    "Hartree/bohr": Bohr / Hartree, "Hartree/Å": 1 / Hartree, "Rydberg/bohr": Bohr / Rydberg, "eV/bohr": Bohr,
    "eV/nm": 10.0, "kcal/mol/Å": mol / kcal, "kJ/mol/Å": mol / kJ, "kJ/mol/nm": 10 * mol / kJ,
    "eV/Å divided by the bohr once too often": 1 / Bohr,
}  # fmt: skip
_LIKE = 3.0  # Even a poor model's forces are right within this factor.
_LIKE_IN_SHAPE = 1.5  # And within this one, if they point as the labels do,
_SAME_SHAPE = 0.8  # which is so from this cosine between the two on.
_LIKE_ENERGIES = 8.0  # The same for how much its energies and its stresses vary.
_OPPOSED = -0.3  # The cosine between the variations of two sets of stresses; sound ones have 0.7 or more.
_FARTHEST_STRESS = 0.2  # eV/Å³, or 32 GPa, between a source's stresses and the model's
_OUTLIER = 5.0  # times the error of a source's median frame; sound frames of water, brine and clusters reach 2.5
_LEAST_STRESS_OUTLIER = 0.02  # eV/Å³, or 3 GPa; a model errs by so much in some frames
_ENERGY_OUTLIER = 1.0  # eV per atom from the frames of the same formula; no model errs so unevenly


def sound_samples(numbered: dict[int, Sample], name: str) -> list[Sample]:
    """Return a source's samples less those that are absurd among the others, or refuse them all."""
    for what, errors in (("forces", _forces), ("stresses", _stresses), ("energies", _energies)):
        if absurd := errors(numbered):
            warnings.warn(
                f"These frames of {name} are left out, since their {what} are much farther from the model's than is "
                f"usual there: {', '.join(map(str, absurd))}. Check their units, and that their calculations "
                "converged.",
                stacklevel=3,
            )
            numbered = {number: sample for number, sample in numbered.items() if number not in absurd}
    samples = list(numbered.values())
    _check_forces(samples, name)
    _check_energies(samples, name)
    _check_stresses([each for each in samples if each.strain is not None], name)
    return samples


def _forces(numbered: dict[int, Sample]) -> list[int]:
    """One failed calculation can outweigh a hundred good ones. Its error is far above the others', and the forces."""
    usual = np.median([sample.forces.std() for sample in numbered.values()])
    return [k for k, each in numbered.items() if each.forces.std() > max(_OUTLIER * usual, each.model_forces.std())]


def _stresses(numbered: dict[int, Sample]) -> list[int]:
    errors = {
        k: np.abs(each.strain).max() / each.atoms.cell.volume for k, each in numbered.items() if each.strain is not None
    }
    allowed = max(_OUTLIER * np.median([*errors.values()] or 0.0), _LEAST_STRESS_OUTLIER)
    return [k for k, error in errors.items() if error > allowed]


def _energies(numbered: dict[int, Sample]) -> list[int]:
    """Only a molecule's can do harm. Cells whose energies lie apart get zeros of their own in the fit."""
    by_formula: dict[str, dict[int, float]] = defaultdict(dict)
    for k, each in numbered.items():
        if each.energy is not None and not each.atoms.pbc.any():
            by_formula[each.atoms.get_chemical_formula()][k] = each.energy / len(each.atoms)
    absurd = []
    for errors in by_formula.values():
        offsets = np.abs([*errors.values()] - np.median([*errors.values()]))
        allowed = max(_OUTLIER * np.median(offsets), _ENERGY_OUTLIER)
        absurd += [k for k, offset in zip(errors, offsets, strict=True) if offset > allowed]
    return sorted(absurd)


def _compared(reference: np.ndarray, model: np.ndarray) -> tuple[float, float]:
    """Return the ratio of the two arrays' norms, and the cosine between them."""
    norms = np.linalg.norm(reference) + 1e-30, np.linalg.norm(model) + 1e-30
    return float(norms[0] / norms[1]), float(np.vdot(reference, model) / norms[0] / norms[1])


def _check_forces(samples: list[Sample], name: str) -> None:
    model, missed = (np.concatenate([getattr(each, field) for each in samples]) for field in ("model_forces", "forces"))
    ratio, cosine = _compared(model + missed, model)
    off = abs(np.log(ratio))
    # Energies that vary in that same ratio show a reference that really is softer or stiffer than the model.
    confirmed = off < np.log(_LIKE) and abs(np.log(_energy_ratio(samples) / ratio)) < off / 3
    if off > np.log(_LIKE_IN_SHAPE if abs(cosine) > _SAME_SHAPE else _LIKE) and not confirmed:
        unit = min(_UNITS, key=lambda unit: abs(np.log(ratio / _UNITS[unit])))
        raise InputError(
            f"The forces of {name} are {ratio:.3g} times the model's. If their unit is {unit}, convert them to eV/Å."
        )
    if cosine < 0:
        raise InputError(f"The forces of {name} point against the model's. If they are gradients, change their sign.")


def _energy_ratio(samples: list[Sample]) -> float:
    """Return how much more the energies vary than the model's, or NaN. Medians, since their zero may change."""
    alike = [
        each for each in samples if each.energy is not None and str(each.atoms.symbols) == str(samples[0].atoms.symbols)
    ]
    if len(alike) <= 2:
        return np.nan
    steps = np.diff([(each.model_energy, each.model_energy + (each.energy or 0.0)) for each in alike], axis=0)
    of_model, of_reference = np.median(np.abs(steps), axis=0) + 1e-12
    return float(of_reference / of_model)


def _check_energies(samples: list[Sample], name: str) -> None:
    if abs(np.log(ratio := _energy_ratio(samples))) > np.log(_LIKE_ENERGIES):
        raise InputError(
            f"The energies of {name} vary {ratio:.3g} times as much as the model's. Convert their unit to eV, or "
            "remove them."
        )


def _check_stresses(samples: list[Sample], name: str) -> None:
    if not samples:
        return
    volumes = np.array([each.atoms.cell.volume for each in samples])[:, None, None]
    model, missed = (
        np.array([getattr(each, field) for each in samples]) / volumes for field in ("model_strain", "strain")
    )
    if (error := np.median(np.abs(missed).max(axis=(1, 2)))) > _FARTHEST_STRESS:
        raise InputError(f"The stresses of {name} are {error:.3g} eV/Å³ off the model's. Convert their unit to eV/Å³.")
    # A model's mean pressure may be far off, but it follows how the stress varies.
    ratio, cosine = _compared(*(each - np.trace(each.mean(axis=0)) / 3 * np.eye(3) for each in (model + missed, model)))
    if cosine < _OPPOSED:
        raise InputError(
            f"The stresses of {name} vary against the model's, so they have the other sign. ASE's stress is negative "
            "under compression, and a virial is minus the stress times the volume. Change their sign."
        )
    if cosine > -_OPPOSED and abs(np.log(ratio)) > np.log(_LIKE_ENERGIES):
        raise InputError(
            f"The stresses of {name} vary {ratio:.3g} times as much as the model's. Convert their unit to eV/Å³, and "
            "that of virials to eV."
        )
