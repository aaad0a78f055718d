"""One time step, made of parts: the thermostat, the barostat if there is one, and velocity Verlet."""

import warnings

import numpy as np
from ase import Atoms, units
from ase.constraints import FixCom
from ase.md.velocitydistribution import Stationary, thermalize_momenta
from ase.md.verlet import VelocityVerlet
from ase.parallel import DummyMPI

from ..chemistry.selection import select
from ..engine.state import State
from ..runtime.errors import InputError
from .barostat import CellRescaling
from .constraints import users_constraints, with_fixed
from .protocol import Protocol
from .rigid import FixXHBonds, change_masses, repartition_masses
from .thermostat import THERMOSTATS

_COLD = 1e-6  # K; ASE cannot draw velocities for less
_RIGID_STEP = 1.5  # fs per √u; with rigid bonds, water is stable up to this step


class Integrator:
    """Moves `atoms` one step at a time. Every rank draws the same random numbers, so nothing is communicated."""

    def __init__(self, atoms: Atoms, protocol: Protocol, fresh: bool = True) -> None:
        """A `fresh` start draws velocities if the atoms have none, and holds their centre of mass still."""
        self.atoms, self._protocol, self._rng = atoms, protocol, np.random.default_rng(protocol.seed)
        self._steps, self._heat = 0, 0.0
        if fresh:
            _prepare(atoms, protocol, self._rng)
        timestep, coupling_time = protocol.timestep * units.fs, protocol.thermostat_time * units.fs
        self._thermostat = THERMOSTATS[protocol.thermostat](atoms, timestep, coupling_time, self._rng)
        self._barostat = None if protocol.pressure is None else CellRescaling(atoms, protocol, self._rng)
        self._verlet = VelocityVerlet(atoms, timestep, comm=DummyMPI())

    def step(self) -> None:
        self._steps += 1
        temperature = self._protocol.temperature_at(self._steps)
        self._heat += self._thermostat.apply(temperature)
        forces = self.atoms.get_forces(md=True)  # From before the cell changes, so that this costs no second density.
        if self._barostat:
            self._barostat.rescale(temperature)
        self._verlet.step(forces)
        if self._barostat:
            self._heat += self._barostat.work()

    def conserved_energy(self) -> float:
        """Return the energy of the atoms, less all that the thermostat and the barostat have put in (eV)."""
        total = self.atoms.get_potential_energy(force_consistent=True) + self.atoms.get_kinetic_energy()
        return float(total - self._heat)

    def save(self) -> State:
        """Return the state beyond positions, momenta and cell."""
        values = {"rng": self._rng.bit_generator.state, "heat": float(self._heat), "steps": self._steps}
        auxiliary = self._thermostat.auxiliary
        return State(values, {} if auxiliary is None else {"thermostat": auxiliary})

    def restore(self, stored: State) -> None:
        self._rng.bit_generator.state = stored.values["rng"]
        self._heat, self._steps = stored.values["heat"], stored.values["steps"]
        self._thermostat.auxiliary = stored.arrays.get("thermostat")


def _prepare(atoms: Atoms, protocol: Protocol, rng: np.random.Generator) -> None:
    """Give the atoms the masses, the constraints and the velocities with which a run starts."""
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
    floats_freely = len(atoms) > 1 and not users
    if not atoms.get_momenta().any() and protocol.temperature > _COLD:
        thermalize_momenta(atoms, protocol.temperature, comm=DummyMPI(), rng=rng)
        if floats_freely:
            Stationary(atoms)
    if floats_freely:
        atoms.constraints.append(FixCom())
    atoms.set_momenta(atoms.get_momenta())
    lightest = atoms.get_masses().min()
    if protocol.rigid_xh and protocol.timestep > _RIGID_STEP * np.sqrt(lightest):
        warnings.warn(
            f"Even with rigid bonds, {protocol.timestep:g} fs is long for atoms of mass {lightest:.3g}: the energy "
            "may drift, and steps may take several densities. Use --hydrogen-mass 3 and at most 2 fs.",
            stacklevel=2,
        )
