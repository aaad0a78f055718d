"""A run in words: what is about to run, and how it went."""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixCom
from ase.data import atomic_masses
from ase.units import _amu

from ..calculator import Identity
from ..io.log import LOG, read_log
from ..io.structures import TRAJECTORY
from . import checkpoint
from .protocol import Protocol
from .watch import EnergyWatch

_FS_PER_DAY_TO_PS = 86_400 / 1000


def density_of(atoms: Atoms) -> float:
    """In g/cm³."""
    return float(atoms.get_masses().sum() * _amu * 1e27 / atoms.get_volume())


def describe_plan(
    atoms: Atoms, identity: Identity, keywords: dict[str, Any], protocol: Protocol, step: int, steps: int
) -> str:
    place = "a molecule, with no cell"
    if atoms.pbc.any():
        place = f"periodic in {' x '.join(f'{length:.2f}' for length in atoms.cell.lengths()[atoms.pbc])} Å"
    ensemble = "NVE"
    if protocol.thermostat != "none":
        ensemble = f"{'NVT' if protocol.pressure is None else 'NPT'} at {protocol.temperature:g} K"
        if protocol.final_temperature is not None:
            ensemble += f" going to {protocol.final_temperature:g} K by step {protocol.ramp_steps}"
        ensemble += "" if protocol.pressure is None else f" and {protocol.pressure:g} bar"
        ensemble += f" ({protocol.thermostat})"
    held = "".join(
        f", {type(constraint).__name__}" for constraint in atoms.constraints if type(constraint) is not FixCom
    )
    if (masses := atoms.get_masses()[atoms.numbers == 1]).max(initial=0) > 1.01 * atomic_masses[1]:
        held += f", hydrogens of mass up to {masses.max():g}"
    accuracy = keywords["accuracy"] if isinstance(keywords["accuracy"], str) else "custom"
    return (
        f"System:   {atoms.get_chemical_formula()}, {len(atoms):,} atoms, charge {identity.charge:g}, {place}\n"
        f"Model:    {identity.parameters}, accuracy {accuracy}\n"
        f"Dynamics: {ensemble}{held}; steps {step} to {steps} of {protocol.timestep:g} fs, "
        f"ending at {steps * protocol.timestep / 1000:g} ps"
    )


def describe_outcome(folder: Path, atoms: Atoms) -> str:
    """Return the averages over the second half of the run's log, and the files that it has written."""
    log = read_log(folder)
    late, time_ps = slice(len(log["step"]) // 2, None), log["time_fs"] / 1000
    lines = [f"Finished: {log['step'][-1]:.0f} steps, {time_ps[-1]:g} ps"]
    if len(time_ps[late]) > 1:
        temperature, seconds = log["temperature_K"][late], max(log["seconds"][late].mean(), 1e-4)
        drift = np.polyfit(time_ps[late], log["conserved_eV"][late] / len(atoms), 1)[0]
        lines += [
            f"Its second half: {temperature.mean():.0f} ± {temperature.std():.0f} K, "
            f"conserved energy drifting by {1e6 * drift:.0f} µeV/atom/ps",
            f"Speed:    {seconds:.3g} s per step, {_FS_PER_DAY_TO_PS * log['time_fs'][1] / seconds:.1f} ps per day",
        ]
    lines += _energy_warnings(log, checkpoint.read_checkpoint(folder))
    if atoms.pbc.all():
        lines.append(f"Density:  {density_of(atoms):.3f} g/cm³ at the end")
    return "\n".join([*lines, f"Wrote {', '.join(str(folder / name) for name in (TRAJECTORY, LOG, checkpoint.NAME))}"])


def _energy_warnings(log: dict[str, np.ndarray], stored: checkpoint.Checkpoint) -> list[str]:
    """Return the first jump and the first drift of the whole log, also those from before a resume."""
    watch = EnergyWatch(stored.atoms, Protocol(**stored.protocol), stored.keywords)
    rows = zip(*(log[name].tolist() for name in ("step", "potential_eV", "kinetic_eV", "conserved_eV")), strict=True)
    by_kind: dict[str, list[str]] = {}
    for step, *energies in rows:
        if finding := watch.observe(int(step), *energies):
            by_kind.setdefault(finding.kind, []).append(finding.text)
    return [
        f"WARNING:  {first}" + (f" It happened {len(later):,} more times." if later else "")
        for first, *later in by_kind.values()
    ]
