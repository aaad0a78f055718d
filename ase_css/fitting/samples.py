"""Frames beside what a model gives for them, and the checks that the two can be compared. eV and Å."""

import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import Bohr, Hartree, kcal, kJ, mol
from tqdm import tqdm

from ..calculator import CSSCalculator
from ..io.training import positions_of, read_labelled
from ..runtime.errors import InputError, SCFError
from ..validation import shortest_stretch

Frames = Iterable[Any] | str | os.PathLike
"""A file, a list of Atoms, or a list of several of either."""

_UNITS = {"Hartree/bohr": Bohr / Hartree, "Hartree/Å": 1 / Hartree, "kcal/mol/Å": mol / kcal, "kJ/mol/Å": mol / kJ}
_LIKE, _LIKE_ENERGIES = 3.0, 8.0  # A model's forces, and the spread of its energies, are right within these factors.
_BONDS = 0.5, 1.5  # times the covalent radii; where a file's shortest distance must lie
_MOST_UNSOLVED = 0.2
_OUTLIER = 5.0  # times the error of a source's median frame; sound frames of water, brine and clusters reach 2.5


class Sample(NamedTuple):
    """Each label is the reference's less the model's, or None if the frame has none."""

    atoms: Atoms
    source: int  # Frames of one source share their zero of energy.
    model_forces: np.ndarray
    model_energy: float
    forces: np.ndarray
    energy: float | None
    strain: np.ndarray | None  # dE/dε
    emphasis: float = 1.0  # Its energy counts this many times as much as usual.


def sources_of(frames: Frames, cell: Sequence[float] | None = None) -> dict[str, list[Atoms]]:
    """Return the frames of each source by its name. Frames that are given singly make one."""
    sources: dict[str, list[Atoms]] = {}
    for entry in [frames] if isinstance(frames, str | os.PathLike | Atoms) else frames:
        if isinstance(entry, Atoms):
            sources.setdefault("the frames", []).append(entry)
        elif not isinstance(entry, str | os.PathLike):
            sources[f"list {len(sources) + 1}"] = list(entry)
        elif (name := str(positions_of(Path(entry)))) not in sources:
            sources[name] = read_labelled(Path(entry), cell)
    for name, listed in sources.items():
        if lacking := [
            k for k, atoms in enumerate(listed) if not np.isfinite(_labels(atoms).get("forces", np.nan)).all()
        ]:
            raise InputError(
                f"Frame {lacking[0] + 1} of {name} has no finite forces. Give frames that hold the reference's forces."
            )
        if listed and not _BONDS[0] < (stretch := min(map(shortest_stretch, listed[:10]))) < _BONDS[1]:
            raise InputError(
                f"The shortest bond in {name} is {stretch:.2g} times its usual length. Positions must be in Å."
            )
    return sources


def _labels(atoms: Atoms) -> dict[str, Any]:
    """Return a frame's results, also under the names that the files of other fitting programs have."""
    stored = {
        name.lower().removeprefix("ref_").removeprefix("dft_"): value
        for name, value in (atoms.info | atoms.arrays).items()
    }
    stored |= {"forces": stored["force"]} if "force" in stored else {}
    if "virial" in stored and atoms.pbc.all():
        stored["stress"] = -np.asarray(stored["virial"]) / atoms.cell.volume
    return {name: stored[name] for name in ("forces", "energy", "stress") if name in stored} | getattr(
        atoms.calc, "results", {}
    )


def compare(sources: dict[str, list[Atoms]], keywords: dict[str, Any]) -> list[Sample]:
    """Run the model on every frame. A few whose charges do not converge, or whose forces are absurd, are left out."""
    samples: list[Sample] = []
    calculator, total = CSSCalculator(**{"accuracy": "fast"} | keywords), sum(map(len, sources.values()))
    with tqdm(total=total, desc="Running the model", unit=" frames", mininterval=1.0) as bar:
        for source, (name, frames) in enumerate(sources.items()):
            own = {}
            for number, frame in enumerate(frames, 1):
                try:
                    own[number] = _sample(frame, source, calculator)
                except SCFError:
                    if len(frames) * _MOST_UNSOLVED < 1:
                        raise
                bar.update()
            if (unsolved := len(frames) - len(own)) > _MOST_UNSOLVED * len(frames):
                raise SCFError(f"The charges of {unsolved} frames of {name} do not converge. Check their total charge.")
            if unsolved:
                warnings.warn(
                    f"The charges of {unsolved} frames of {name} do not converge; they are left out.", stacklevel=2
                )
            sound = _without_outliers(own, name) if own else []
            _check_units(sound, name)
            samples += sound
    return samples


def _without_outliers(numbered: dict[int, Sample], name: str) -> list[Sample]:
    """One failed calculation can outweigh a hundred good ones. Its error is far above the others', and the forces."""
    usual = np.median([sample.forces.std() for sample in numbered.values()])
    absurd = [
        number
        for number, sample in numbered.items()
        if sample.forces.std() > max(_OUTLIER * usual, sample.model_forces.std())
    ]
    if absurd:
        warnings.warn(
            f"These frames of {name} are left out, since their forces are over {_OUTLIER:g} times as far from the "
            f"model's as is usual there: {', '.join(map(str, absurd))}. Check that their calculations converged.",
            stacklevel=3,
        )
    return [sample for number, sample in numbered.items() if number not in absurd]


def _sample(frame: Atoms, source: int, calculator: CSSCalculator) -> Sample:
    labels = _labels(frame)
    atoms = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.pbc, info=frame.info)
    charge = float(frame.info.get("charge", round(frame.get_initial_charges().sum())))
    atoms.set_initial_charges(np.full(len(atoms), charge / len(atoms)))
    atoms.set_initial_magnetic_moments(frame.arrays.get("initial_magmoms"))
    forces, energy = calculator.get_forces(atoms), calculator.get_property("free_energy", atoms)
    missed = labels["forces"] - forces
    reference, strain = labels.get("free_energy", labels.get("energy")), None
    if "stress" in labels and atoms.pbc.all():
        stress = np.ravel(labels["stress"])
        stress = stress.reshape(3, 3) if len(stress) == 9 else voigt_6_to_full_3x3_stress(stress)
        strain = (stress - voigt_6_to_full_3x3_stress(calculator.get_stress(atoms))) * atoms.cell.volume
    # A net force comes from the reference's grid.
    return Sample(
        atoms,
        source,
        forces,
        energy,
        missed - missed.mean(axis=0),
        None if reference is None else reference - energy,
        strain,
    )


def _check_units(samples: list[Sample], name: str) -> None:
    if not samples:
        return
    model, missed = (np.concatenate([getattr(each, field) for each in samples]) for field in ("model_forces", "forces"))
    ratio = np.linalg.norm(model + missed) / np.linalg.norm(model)
    if not 1 / _LIKE < ratio < _LIKE:
        unit = min(_UNITS, key=lambda unit: abs(np.log((ratio + 1e-9) / _UNITS[unit])))
        raise InputError(
            f"The forces of {name} are {ratio:.3g} times the model's. If their unit is {unit}, convert them to eV/Å."
        )
    if np.vdot(model + missed, model) < 0:
        raise InputError(f"The forces of {name} point against the model's. If they are gradients, change their sign.")
    alike = [
        each for each in samples if each.energy is not None and str(each.atoms.symbols) == str(samples[0].atoms.symbols)
    ]
    if len(alike) > 2:  # Medians, since the zero of energy may change within a file.
        of_model, of_both = np.diff(
            [(each.model_energy, each.model_energy + (each.energy or 0.0)) for each in alike], axis=0
        ).T
        ratio = np.median(np.abs(of_both)) / (np.median(np.abs(of_model)) + 1e-12)
        if not 1 / _LIKE_ENERGIES < ratio < _LIKE_ENERGIES:
            raise InputError(
                f"The energies of {name} vary {ratio:.3g} times as much as the model's. Convert their unit to eV, or "
                "remove them."
            )
    strains = [np.abs(each.strain).max() / each.atoms.cell.volume for each in samples if each.strain is not None]
    if strains and np.median(strains) > 0.2:  # 32 GPa
        raise InputError(
            f"The stresses of {name} are {np.median(strains):.3g} eV/Å³ off the model's. Convert their unit to eV/Å³."
        )
