"""Iterative Boltzmann inversion: pair corrections that give a liquid its target RDFs and pressure. Å and eV.

Each round samples the liquid and adds ΔV(r) = damping·k_B T·ln(g / g_target), smoothed by a fit to B-splines. A ramp
on the first pair then cancels the error of the pressure, to first order.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms, units
from ase.symbols import string2symbols
from scipy.interpolate import BSpline

from ..analysis.deviation import deviation
from ..analysis.rdf import RDF, compute_rdf
from ..front.calculator import CSSCalculator
from ..io.reference import Curves
from ..md.integrators import Integrator
from ..md.protocol import Protocol
from ..parameters.sets import Choices, load_parameters
from ..runtime.errors import InputError
from ..runtime.files import replacing
from ..runtime.timing import logger
from .repulsive import Files, spline_through, with_repulsive, write_set

FORMAT_VERSION = 1
_FLOOR = 0.05  # Added to both g, so that the logarithm stays calm where neither has any counts.
_SAMPLE_EVERY = 5


@dataclass(frozen=True)
class Correction:
    """A cubic spline for one pair ("OH") that is zero, with slope and curvature, outside `start` to `stop`."""

    pair: str
    start: float
    stop: float
    spacing: float = 0.2
    damping: float = 0.4

    def basis(self, r: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Return the B-splines, or a derivative, as (points, functions)."""
        knots = np.linspace(self.start, self.stop, round((self.stop - self.start) / self.spacing) + 1)
        splines = [BSpline.basis_element(knots[k : k + 5], extrapolate=False) for k in range(len(knots) - 4)]
        return np.nan_to_num(np.array([spline(r, derivative) for spline in splines]).T)

    def fit(self, r: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the coefficients nearest to `values`; where the weights vanish, the spline stays smooth."""
        basis = self.basis(r)
        bending = np.diff(np.eye(basis.shape[1] + 1)[:, :-1], 1, axis=0)
        normal = basis.T @ (weights[:, None] * basis) + 0.02 * bending.T @ bending
        return np.linalg.solve(normal, basis.T @ (weights * values))


def sample_liquid(atoms: Atoms, protocol: Protocol, steps: int) -> tuple[RDF, float]:
    """Run `atoms` for `steps` steps; return the intermolecular RDF and the pressure (bar) of the last four fifths."""
    integrator, pressures = Integrator(atoms, protocol), []

    def frames() -> Iterator[Atoms]:
        for step in range(steps):
            integrator.step()
            if step >= steps // 5:
                pressures.append(-atoms.get_stress(include_ideal_gas=True)[:3].mean() / units.bar)
                if step % _SAMPLE_EVERY == 0:
                    yield atoms

    with protocol.charge_dynamics(atoms.calc):
        return compute_rdf(frames(), intermolecular=True), float(np.mean(pressures))


@dataclass
class Inversion:
    """Corrects the repulsives of the set `parameters` until the liquid `atoms` has the `targets` at `pressure` (bar).

    `folder` receives the current set in "set", and all that is needed to continue after an interruption.
    `keywords` go to the calculator.
    """

    atoms: Atoms
    parameters: str | Path
    targets: Curves
    corrections: tuple[Correction, ...]
    folder: Path
    protocol: Protocol
    pressure: float | None = 1.0
    keywords: Mapping[str, Any] | None = None

    def run(self, schedule: list[tuple[int, float]]) -> Files:
        """Run the rounds that are still to do, and return the corrected set.

        A round is (MD steps, strength). The strength scales the RDFs' update but not the pressure's, so weak last
        rounds let the pressure settle.
        """
        for correction in self.corrections:
            if correction.pair not in self.targets:
                raise InputError(
                    f"There is no target RDF for {correction.pair}; the targets are {', '.join(self.targets)}."
                )
        record = self.folder / "rounds.json"
        rounds = json.loads(record.read_text())["rounds"] if record.exists() else []
        atoms = ase.io.read(self.folder / f"round-{len(rounds)}.traj") if rounds else self.atoms.copy()
        for steps, strength in schedule[len(rounds) :]:
            current = rounds[-1]["next"] if rounds else {}
            write_set(self.folder / "set", self._corrected(current))
            atoms.calc = CSSCalculator(self.folder / "set", **(self.keywords or {}))
            rdf, pressure = sample_liquid(atoms, self.protocol, steps)
            misfit = {
                pair: deviation(rdf.r, g, self.targets[pair])[0] for pair, g in rdf.g.items() if pair in self.targets
            }
            following = {pair: c.tolist() for pair, c in self._improved(current, rdf, pressure, strength).items()}
            rounds.append({"steps": steps, "pressure_bar": pressure, "rms": misfit, "next": following})
            logger.info(
                "round %d: %.0f bar, rms %s", len(rounds), pressure, {k: round(v, 3) for k, v in misfit.items()}
            )
            rdf.write_csv(self.folder / f"round-{len(rounds)}.csv")
            ase.io.write(self.folder / f"round-{len(rounds)}.traj", atoms)
            with replacing(record) as partial:
                partial.write_text(json.dumps({"version": FORMAT_VERSION, "rounds": rounds}))
        return self._corrected(rounds[-1]["next"])

    def _corrected(self, coefficients: Mapping[str, Any]) -> Files:
        elements = sorted(set(self.atoms.symbols))
        loaded = load_parameters(
            str(self.parameters), elements, Choices((self.keywords or {}).get("max_angular_momentum"))
        )
        files = {(a, b): loaded.files[i][j] for i, a in enumerate(elements) for j, b in enumerate(elements)}
        for correction in (c for c in self.corrections if c.pair in coefficients):
            first, second = string2symbols(correction.pair)
            files = _add(files, (first, second), correction, np.array(coefficients[correction.pair]))
        return files

    def _improved(
        self, current: Mapping[str, Any], rdf: RDF, pressure: float, strength: float
    ) -> dict[str, np.ndarray]:
        thermal, r, changes = units.kB * self.protocol.temperature, rdf.r, {}
        for correction in self.corrections:
            if correction.stop > r[-1] + r[0]:
                raise InputError(f"The {correction.pair} correction ends beyond half the cell. Use more molecules.")
            g, target = rdf.g[correction.pair], np.interp(r, *self.targets[correction.pair])
            wanted = strength * correction.damping * thermal * np.log((g + _FLOOR) / (target + _FLOOR))
            changes[correction.pair] = correction.fit(r, wanted, np.minimum(g + target, 1.0))
        if self.pressure is not None:
            first = self.corrections[0]
            ramp = first.fit(r, np.maximum(1 - r / first.stop, 0), np.minimum(rdf.g[first.pair], 1.0))
            expected = sum(self._pressure_of(c, changes[c.pair], rdf) for c in self.corrections)
            needed = 1.2 * (self.pressure - pressure) - expected  # The structure relaxes, and undoes some of it.
            changes[first.pair] += needed / self._pressure_of(first, ramp, rdf) * ramp
        return {pair: change + current.get(pair, 0.0) for pair, change in changes.items()}

    def _pressure_of(self, correction: Correction, coefficients: np.ndarray, rdf: RDF) -> float:
        """Return the virial pressure (bar) of a pair potential at fixed structure."""
        a, b = string2symbols(correction.pair)
        pairs = np.diff(rdf.n[correction.pair], prepend=0) * self.atoms.symbols.count(a) / (2 if a == b else 1)
        virial = -np.sum(pairs * rdf.r * (correction.basis(rdf.r, 1) @ coefficients))
        return float(virial / (3 * self.atoms.get_volume()) / units.bar)


def _add(files: Files, pair: tuple[str, str], correction: Correction, coefficients: np.ndarray) -> Files:
    base = files[pair].repulsive

    def curve(r: np.ndarray, derivative: int) -> np.ndarray:
        added = correction.basis(r * units.Bohr, derivative) @ coefficients * units.Bohr**derivative / units.Hartree
        return base(r, derivative) + added

    cutoff = max(base.knots[-1], correction.stop / units.Bohr)
    return with_repulsive(files, pair, spline_through(curve, max(base.knots[0], 0.8), cutoff))
