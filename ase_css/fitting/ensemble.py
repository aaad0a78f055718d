"""What forces hardly tell a fit of a liquid: its pressure, and its slow changes of structure. eV and Å.

Both are measured in runs with the fit so far, and the coefficients c are then moved where that costs the forces least.
"""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ..chemistry.molecules import bonds
from ..chemistry.state import statements
from ..front.calculator import CSSCalculator
from ..geometry.layout import shortest
from ..md.barostat import density_of
from ..md.integrators import Integrator
from ..md.protocol import Protocol
from ..models.learned.features import FeatureSet
from ..runtime.errors import InputError
from ..runtime.numbers import checked_number
from .regression import Regression

# Langevin's friction reaches every mode. Under a thermostat of the total, the stretches stay cold for picoseconds.
RUN = Protocol(timestep=1.2, temperature=298.0, thermostat="langevin", thermostat_time=200.0)
MASS = 6.0  # Of every atom. Neither pressure nor structure depends on it, and it allows the long step.
_SETTLING = 800  # Steps before a run is sampled, or a quarter of its length if that is less.
_EVERY = 50  # Steps between the frames whose features are taken.
FOR_PRESSURE = (1200, 3200)
"""Steps of the runs that set a pressure. For water, runs of this length give it to about 500 bar."""
_REACHED = 2000 * units.bar  # Four times a run's scatter. A run that is further off is repeated.
_MOST_RUNS = 6  # Of one round. Each takes away about three quarters of water's error.
_MOST_SCALING = 1.25  # Of a frame's volume. Its bonds are scaled with it, and would not survive more.
_ENTROPY_WEIGHT = 4.0  # (eV/Å)²; of the relative entropy, against the sum of the forces' squared errors


class Run(NamedTuple):
    coefficients: np.ndarray
    features: np.ndarray  # (frames, coefficients), φ = dE/dc
    pressure: float
    pressure_slope: np.ndarray  # by each coefficient, for the same frames
    frames: list[Atoms]


def refined(
    regression: Regression,
    keywords: dict[str, Any],
    model: dict[str, Any],
    rounds: Sequence[tuple[Atoms, int]],
    like: Sequence[Atoms] = (),
    temperature: float = RUN.temperature,
    penalty_with: Callable[[list[Atoms]], np.ndarray | float] = lambda _: 0.0,
) -> np.ndarray:
    """Return coefficients that give a mean pressure of 1 bar. Each round runs a box of liquid for a number of steps.

    Rounds whose box has the size of the frames `like` also draw the structure towards theirs. Those frames must have
    its cell and temperature. `penalty_with` is given each run's frames, and returns a penalty for `Regression.solve`.
    """
    coefficients, alike, near = regression.solve(penalty=penalty_with([])), [], defaultdict[int, list[Run]](list)
    reference = np.array([regression.basis.of(frame).energy for frame in like])
    for liquid, steps in rounds:
        liquid.set_masses(np.full(len(liquid), MASS))
        for _ in range(_MOST_RUNS):
            with tempfile.TemporaryDirectory() as folder:
                regression.correction(coefficients, model).write(path := Path(folder, "trial.json"))
                liquid.calc = CSSCalculator(**keywords | {"correction": path, "accuracy": "fast"})
                run = _sampled(liquid, regression.basis, coefficients, steps, temperature)
            print(f"Mean pressure: {run.pressure / units.bar:.0f} bar", flush=True)
            if like and len(liquid) == len(like[0]):
                alike.append(run)
            if reached := abs(run.pressure) < _REACHED:
                near[len(liquid)].append(run)
            entropy = _ENTROPY_WEIGHT * relative_entropy(alike, reference.mean(axis=0)) if alike else 0.0
            penalty = penalty_with(run.frames) + entropy
            coefficients = regression.solve(at_one_bar(near[len(liquid)] if reached else [run]), penalty)
            if reached:
                break
        else:
            raise InputError(
                "The liquid's pressure could not be brought to 1 bar: the last run gave "
                f"{run.pressure / units.bar:.0f}. Check the density, or fit to frames with stresses, or leave out the "
                "density and keep the volume."
            )
    return coefficients


def at_one_bar(runs: Sequence[Run]) -> tuple[np.ndarray, float]:
    """Return (a, b) such that coefficients with a·c = b would have given these runs a mean pressure of 1 bar."""
    rows = [np.r_[run.pressure_slope, run.pressure_slope @ run.coefficients + units.bar - run.pressure] for run in runs]
    mean = np.average(rows, axis=0, weights=[len(run.features) for run in runs])
    return mean[:-1], mean[-1]


def liquid_at(density: float, frames: list[Atoms]) -> Atoms:
    """Return the frame whose density is nearest to this one (g/cm³), scaled to it."""
    density = checked_number("density", density, float, 0, False)
    cells = [atoms for atoms in frames if atoms.pbc.all()]
    misfits = [abs(np.log(density_of(atoms) / density)) for atoms in cells]
    if min(misfits, default=np.inf) > np.log(_MOST_SCALING):
        raise InputError(
            f"No frame is a periodic cell near the density {density:g} g/cm³, so there is no liquid to run. Check the "
            "density, or add such frames."
        )
    frame = cells[int(np.argmin(misfits))]
    liquid = frame.copy()
    liquid.constraints, liquid.info = [], statements(frame)
    liquid.set_cell(frame.cell * (density_of(frame) / density) ** (1 / 3), scale_atoms=True)
    return liquid


def relative_entropy(runs: Sequence[Run], reference: np.ndarray) -> np.ndarray:
    """Return Q, such that [c, −1]·Q·[c, −1] is the model's relative entropy from the reference, up to a constant.

    To second order in δ = c − c_run it is β (φ_reference − ⟨φ⟩)·δ + β² δ·cov(φ)·δ / 2 (Shell, doi:10.1063/1.2992060).
    """
    beta, frames = 1 / (units.kB * RUN.temperature), sum(len(run.features) for run in runs)
    form = np.zeros((len(reference) + 1,) * 2)
    for run in runs:
        share, curvature = len(run.features) / frames, beta**2 * np.cov(run.features.T) / 2
        slope = beta * (reference - run.features.mean(axis=0))
        form[:-1, :-1] += share * curvature
        form[:-1, -1] += share * (curvature @ run.coefficients - slope / 2)
    form[-1] = form[:, -1]
    return form


def hosts_of(atoms: Atoms) -> np.ndarray:
    """Return for each hydrogen the heavier atom that it is bonded to, and for any other atom itself."""
    pairs, hosts = bonds(atoms), np.arange(len(atoms))
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    hydrogens, heavier = pairs[(atoms.numbers[pairs[:, 0]] == 1) & (atoms.numbers[pairs[:, 1]] > 1)].T
    hosts[hydrogens] = heavier
    return hosts


def molecular_pressure(atoms: Atoms, strain: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return −dE/dV with each hydrogen moved with its host, from dE/dε (3, 3, ...) and dE/dr (atoms, 3, ...).

    With kT for each host, its mean is the pressure. Unlike the atoms' pressure, it does not swing with those bonds.
    """
    from_host = shortest(atoms.positions - atoms.positions[hosts_of(atoms)], atoms.cell.array)
    return (np.tensordot(from_host, gradient) - np.trace(strain)) / (3 * atoms.cell.volume)


def _sampled(liquid: Atoms, basis: FeatureSet, coefficients: np.ndarray, steps: int, temperature: float) -> Run:
    frames, features, pressures, slopes, volume = [], [], [], [], liquid.cell.volume
    with liquid.calc.extended_dynamics():
        integrator = Integrator(liquid, replace(RUN, temperature=temperature))
        for step in range(-min(_SETTLING, steps // 4), steps):
            integrator.step()
            if step < 0:
                continue
            strain = volume * liquid.get_stress(voigt=False)
            pressures.append(molecular_pressure(liquid, strain, -liquid.get_forces(apply_constraint=False)))
            if step % _EVERY == 0:
                frames.append(Atoms(liquid.numbers, liquid.positions, cell=liquid.cell, pbc=True))
                frame = basis.of(liquid)
                features.append(frame.energy)
                slopes.append(molecular_pressure(liquid, frame.strain, frame.gradient))
    ideal = len(np.unique(hosts_of(liquid))) * units.kB * temperature / volume
    return Run(coefficients, np.array(features), float(np.mean(pressures)) + ideal, np.mean(slopes, axis=0), frames)
