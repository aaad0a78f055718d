"""What forces hardly tell a fit of water: the liquid's pressure, and its slow changes of structure. eV and Å.

Both are measured in runs with the fit so far, and the coefficients c are then moved where that costs the forces least.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ..front.calculator import CSSCalculator
from ..md.integrators import Integrator
from ..md.protocol import Protocol
from .features import FeatureSet
from .regression import Regression

# Langevin's friction reaches every mode. Under a thermostat of the total, the stretches stay cold for picoseconds.
_RUN = Protocol(timestep=1.2, temperature=298.0, thermostat="langevin", thermostat_time=200.0)
_MASS = 6.0  # Of every atom. Neither pressure nor structure depends on it, and it allows the long step.
_SETTLING, _EVERY = 800, 50  # Steps before a run is sampled, and between the frames whose features are taken.
_ENTROPY_WEIGHT = 4.0  # (eV/Å)²; of the relative entropy, against the sum of the forces' squared errors


class Run(NamedTuple):
    coefficients: np.ndarray
    features: np.ndarray  # (frames, coefficients), φ = dE/dc
    pressure: float
    pressure_slope: np.ndarray  # by each coefficient, for the same frames


def refined(
    regression: Regression,
    keywords: dict[str, Any],
    model: dict[str, Any],
    rounds: Sequence[tuple[Atoms, int]],
    like: Sequence[Atoms] = (),
) -> np.ndarray:
    """Return coefficients that give a mean pressure of 1 bar. Each round runs a box of water for a number of steps.

    Rounds whose box has the size of the frames `like` also draw the structure towards theirs. Those frames must have
    its cell and temperature.
    """
    coefficients, alike = regression.solve(), []
    reference = np.array([regression.basis.of(frame).energy for frame in like])
    for water, steps in rounds:
        water.set_masses(np.full(len(water), _MASS))
        with tempfile.TemporaryDirectory() as folder:
            regression.correction(coefficients, model).write(path := Path(folder, "trial.json"))
            water.calc = CSSCalculator(**keywords, correction=path, accuracy="fast")
            run = _sampled(water, regression.basis, coefficients, steps)
        print(f"Mean pressure: {run.pressure / units.bar:.0f} bar", flush=True)
        if like and len(water) == len(like[0]):
            alike.append(run)
        at_one_bar = run.pressure_slope, run.pressure_slope @ coefficients + units.bar - run.pressure
        penalty = _ENTROPY_WEIGHT * relative_entropy(alike, reference.mean(axis=0)) if alike else 0.0
        coefficients = regression.solve(at_one_bar, penalty)
    return coefficients


def relative_entropy(runs: Sequence[Run], reference: np.ndarray) -> np.ndarray:
    """Return Q, such that [c, −1]·Q·[c, −1] is the model's relative entropy from the reference, up to a constant.

    To second order in δ = c − c_run it is β (φ_reference − ⟨φ⟩)·δ + β² δ·cov(φ)·δ / 2 (Shell, doi:10.1063/1.2992060).
    """
    beta, frames = 1 / (units.kB * _RUN.temperature), sum(len(run.features) for run in runs)
    form = np.zeros((len(reference) + 1,) * 2)
    for run in runs:
        share, curvature = len(run.features) / frames, beta**2 * np.cov(run.features.T) / 2
        slope = beta * (reference - run.features.mean(axis=0))
        form[:-1, :-1] += share * curvature
        form[:-1, -1] += share * (curvature @ run.coefficients - slope / 2)
    form[-1] = form[:, -1]
    return form


def molecular_pressure(water: Atoms, strain: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return −dE/dV with each molecule moved whole, from dE/dε (3, 3, ...) and dE/dr (atoms, 3, ...).

    With kT for each molecule, its mean is the pressure. Unlike the atoms' pressure, it does not swing with the bonds.
    The molecules are OHH, and are not split by the cell.
    """
    molecules = water.positions.reshape(-1, 3, 3)
    from_oxygen = (molecules - molecules[:, :1]).reshape(-1, 3)
    return (np.tensordot(from_oxygen, gradient) - np.trace(strain)) / (3 * water.cell.volume)


def _sampled(water: Atoms, basis: FeatureSet, coefficients: np.ndarray, steps: int) -> Run:
    features, pressures, slopes, volume = [], [], [], water.cell.volume
    with water.calc.extended_dynamics():
        integrator = Integrator(water, _RUN)
        for step in range(-_SETTLING, steps):
            integrator.step()
            if step < 0:
                continue
            strain = volume * water.get_stress(voigt=False)
            pressures.append(molecular_pressure(water, strain, -water.get_forces(apply_constraint=False)))
            if step % _EVERY == 0:
                frame = basis.of(water)
                features.append(frame.energy)
                slopes.append(molecular_pressure(water, frame.strain, frame.gradient))
    ideal = len(water) // 3 * units.kB * _RUN.temperature / volume
    return Run(coefficients, np.array(features), float(np.mean(pressures)) + ideal, np.mean(slopes, axis=0))
