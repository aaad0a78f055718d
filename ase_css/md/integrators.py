"""ASE's integrators, with the two things they lack in common: a conserved energy and a state to restart from."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.constraints import FixCom
from ase.md.bussi import Bussi
from ase.md.langevin import Langevin
from ase.md.nose_hoover_chain import IsotropicMTKNPT, NoseHooverChainNVT
from ase.md.velocitydistribution import Stationary, thermalize_momenta
from ase.md.verlet import VelocityVerlet
from ase.parallel import DummyMPI

from ..chemistry.selection import select
from ..engine.state import State
from ..io.log import langevin_friction
from ..runtime.errors import InputError
from .barostat import CellRescaling
from .constraints import users_constraints, with_fixed
from .protocol import Protocol
from .rigid import FixXHBonds, change_masses, repartition_masses
from .thermostat import GLEThermostat

_COLD = 1e-6  # K; ASE cannot draw velocities for less
_RIGID_STEP = 1.5  # fs per √u; with rigid bonds, water is stable up to this step

# ASE keeps these in private attributes; the tests of resuming guard their names.
_CHAIN = ("_thermostat._eta", "_thermostat._p_eta")
_STATE = {
    Bussi: ("transferred_energy",),
    NoseHooverChainNVT: _CHAIN,
    IsotropicMTKNPT: (*_CHAIN, "_eps", "_p_eps", "_volume0", "_cell0", "_barostat._xi", "_barostat._p_xi"),
}


def _rescales(protocol: Protocol, constraints: list[Any]) -> bool:
    """ASE's barostat serves where it can, and stochastic cell rescaling everywhere else."""
    plain = protocol.thermostat == "nose-hoover" and protocol.cell_motion == "isotropic" and not constraints
    return protocol.pressure is not None and not plain


class _StartingForces(NamedTuple):
    calculator: Any
    positions: np.ndarray
    forces: np.ndarray

    def get_forces(self, atoms: Atoms) -> np.ndarray:
        return (
            self.forces.copy() if np.array_equal(atoms.positions, self.positions) else self.calculator.get_forces(atoms)
        )


class Integrator:
    """Moves `atoms`, which have a CSSCalculator, one step at a time."""

    def __init__(self, atoms: Atoms, protocol: Protocol, fresh: bool = True) -> None:
        """A `fresh` start draws velocities if the atoms have none, and holds their centre of mass still."""
        self.atoms, self._rng, self._heat = atoms, np.random.default_rng(protocol.seed), 0.0
        self._protocol, self._steps = protocol, 0
        self._timestep, coupling = protocol.timestep * units.fs, protocol.thermostat_time * units.fs
        # Every rank draws the same numbers, so ASE has nothing to communicate.
        common: dict[str, Any] = {"timestep": self._timestep, "comm": DummyMPI()}
        if fresh:
            self._prepare(protocol)
        self._gle = GLEThermostat(atoms, self._timestep, coupling, self._rng) if protocol.thermostat == "gle" else None
        if protocol.thermostat not in ("gle", "none"):
            common["temperature_K"] = protocol.temperature
        self._barostat = CellRescaling(atoms, protocol, self._rng) if _rescales(protocol, atoms.constraints) else None
        if protocol.pressure is not None and not self._barostat:
            pressure = protocol.pressure * units.bar
            self._ase = IsotropicMTKNPT(
                atoms, pressure_au=pressure, tdamp=coupling, pdamp=protocol.barostat_time * units.fs, **common
            )
        elif protocol.thermostat == "nose-hoover":
            self._ase = NoseHooverChainNVT(atoms, tdamp=coupling, **common)
        elif protocol.thermostat == "langevin":
            friction = langevin_friction(protocol.thermostat_time) / (1000 * units.fs)
            self._ase = Langevin(atoms, friction=friction, fixcm=False, rng=self._rng, **common)
        elif protocol.thermostat == "bussi":
            self._ase = Bussi(atoms, taut=coupling, rng=self._rng, **common)
        else:
            self._ase = VelocityVerlet(atoms, **common)

    def _prepare(self, protocol: Protocol) -> None:
        atoms = self.atoms
        users = with_fixed(users_constraints(atoms, protocol.rigid_xh), atoms, protocol.fix)
        if protocol.pressure is not None and not atoms.pbc.all():
            raise InputError("Constant pressure needs a periodic cell. Give a cell, or run at NVT.")
        for selection, mass in (protocol.isotopes or {}).items():
            change_masses(atoms, np.where(select(atoms, selection), mass, atoms.get_masses()))
        if protocol.hydrogen_mass is not None:
            repartition_masses(atoms, protocol.hydrogen_mass)
        atoms.set_constraint(users)
        if protocol.rigid_xh:
            atoms.set_constraint([*users, FixXHBonds.at_usual_lengths(atoms)])
        if not atoms.get_momenta().any() and protocol.temperature > _COLD:
            thermalize_momenta(atoms, protocol.temperature, comm=DummyMPI(), rng=self._rng)
            if len(atoms) > 1 and not users:
                Stationary(atoms)
        if (protocol.pressure is None or _rescales(protocol, atoms.constraints)) and len(atoms) > 1 and not users:
            atoms.constraints.append(FixCom())
        atoms.set_momenta(atoms.get_momenta())
        lightest = atoms.get_masses().min()
        if protocol.rigid_xh and protocol.timestep > _RIGID_STEP * np.sqrt(lightest):
            warnings.warn(
                f"Even with rigid bonds, {protocol.timestep:g} fs is long for atoms of mass {lightest:.3g}: the energy "
                "may drift, and steps may take several densities. Use --hydrogen-mass 3 and at most 2 fs.",
                stacklevel=2,
            )

    def _aim_at(self, temperature: float) -> None:
        """The chains keep the masses that the first temperature gave them."""
        dynamics, thermal = self._ase, units.kB * temperature
        if isinstance(dynamics, Langevin):
            dynamics.set_temperature(temperature_K=temperature)
        elif isinstance(dynamics, Bussi):
            dynamics.temp, dynamics.target_kinetic_energy = thermal, thermal * dynamics.ndof / 2
        elif self._protocol.thermostat == "nose-hoover":
            dynamics._thermostat._kT = thermal
        if isinstance(dynamics, IsotropicMTKNPT):
            dynamics._barostat._kT = thermal

    def step(self) -> None:
        self._steps += 1
        if self._protocol.final_temperature is not None:
            unchanged = self.conserved_energy()
            self._aim_at(self._protocol.temperature_at(self._steps))
            self._heat += self.conserved_energy() - unchanged
        if self._gle:
            self._heat += self._gle.apply(self._protocol.temperature_at(self._steps))
        with self._rescaled() if self._barostat else nullcontext():
            if isinstance(self._ase, Langevin):
                self._langevin_step()
            else:
                self._ase.step()

    @contextmanager
    def _rescaled(self) -> Iterator[None]:
        """Change the cell. The step starts with the forces from before that, so that it costs no second density."""
        assert self._barostat is not None
        atoms, calculator = self.atoms, self.atoms.calc
        forces = calculator.get_forces(atoms)
        self._barostat.rescale(self._protocol.temperature_at(self._steps))
        if isinstance(self._ase, NoseHooverChainNVT):
            self._ase._q = atoms.get_positions()
        atoms.calc = _StartingForces(calculator, atoms.get_positions(), forces)
        try:
            yield
        finally:
            atoms.calc = calculator
        self._heat += self._barostat.work()

    def _langevin_step(self) -> None:
        atoms = self.atoms
        positions, kinetic, before = atoms.get_positions(), atoms.get_kinetic_energy(), atoms.get_forces(md=True)
        after = self._ase.step(before)
        # What a Verlet step would add to the kinetic energy (Bussi and Parrinello, Phys. Rev. E 75, 056707).
        work = np.sum((atoms.positions - positions) * (before + after)) / 2
        work += self._timestep**2 / 8 * np.sum((after**2 - before**2) / atoms.get_masses()[:, None])
        self._heat += atoms.get_kinetic_energy() - kinetic - work

    def conserved_energy(self) -> float:
        """Return the energy of the atoms, less all that the thermostat and the barostat have put in (eV)."""
        if hasattr(self._ase, "get_conserved_energy"):
            return float(self._ase.get_conserved_energy() - self._heat)
        total = self.atoms.get_potential_energy(force_consistent=True) + self.atoms.get_kinetic_energy()
        return float(total - self._heat - getattr(self._ase, "transferred_energy", 0.0))

    def save(self) -> State:
        """Return the state beyond positions, momenta and cell."""
        names = _STATE.get(type(self._ase), ())
        private = {name: np.asarray(reduce(getattr, name.split("."), self._ase)).tolist() for name in names}
        values = {"rng": self._rng.bit_generator.state, "heat": float(self._heat), "ase": private, "steps": self._steps}
        return State(values, {"gle": self._gle.auxiliary} if self._gle and self._gle.auxiliary is not None else {})

    def restore(self, stored: State) -> None:
        state = stored.values
        if self._gle:
            self._gle.auxiliary = stored.arrays.get("gle")
        self._rng.bit_generator.state, self._heat = state["rng"], state["heat"]
        self._steps = state.get("steps", 0)  # Only a ramp needs it, and version 1 had none.
        if self._protocol.final_temperature is not None:
            self._aim_at(self._protocol.temperature_at(self._steps))
        for name, value in state["ase"].items():
            *owners, last = name.split(".")
            setattr(reduce(getattr, owners, self._ase), last, np.array(value) if isinstance(value, list) else value)
