"""Thermostats. Each acts on the momenta once in a time step, and keeps the canonical distribution. ASE's units."""

from abc import ABC, abstractmethod

import numpy as np
from ase import Atoms, units

from ..io.log import langevin_friction

_FRICTION = 0.003 / units.fs  # γ. A cold stretch is within 5% of the temperature after 1 ps; a line widens by 16 cm⁻¹.
_CORNER = 0.15 / units.fs  # λ, 800 cm⁻¹. Slow motion feels masses that are larger by γ/λ, which is 2%.
_LINKS = 3  # The length of a Nosé–Hoover chain, as in ASE.
_CHAIN_STEPS = 50  # The chain takes at least this many steps in its time constant, so that it stays stable.


class Thermostat(ABC):
    """`auxiliary` is the thermostat's own state, if it has one. A checkpoint stores it."""

    def __init__(self, atoms: Atoms, timestep: float, coupling_time: float, rng: np.random.Generator) -> None:
        self._atoms, self._timestep, self._coupling_time, self._rng = atoms, timestep, coupling_time, rng
        self._freedoms = atoms.get_number_of_degrees_of_freedom()
        self._roots = np.sqrt(atoms.get_masses())[:, None]
        self.auxiliary: np.ndarray | None = None

    def apply(self, temperature: float) -> float:
        """Act on the momenta for one time step; return the heat that this adds (eV)."""
        before = self._atoms.get_kinetic_energy()
        self._act(units.kB * temperature)
        return self._atoms.get_kinetic_energy() - before

    @abstractmethod
    def _act(self, thermal: float) -> None:
        """Change the momenta, given k_B T."""

    def _scale(self, factor: float) -> None:
        """Momenta that obeyed the constraints still do."""
        self._atoms.set_momenta(factor * self._atoms.get_momenta(), apply_constraint=False)

    def _kick(self, values: np.ndarray, rate: float, thermal: float) -> np.ndarray:
        """Return what friction and noise add in a step to mass-weighted momenta u: (c − 1) u + R √((1 − c²) k T)."""
        decay = np.exp(-rate * self._timestep)
        return (decay - 1) * values + np.sqrt((1 - decay**2) * thermal) * self._rng.standard_normal(values.shape)


class LangevinThermostat(Thermostat):
    """The same friction on every motion."""

    def _act(self, thermal: float) -> None:
        friction = langevin_friction(self._coupling_time / units.fs) / (1000 * units.fs)
        momenta = self._atoms.get_momenta() / self._roots
        self._atoms.set_momenta(self._roots * (momenta + self._kick(momenta, friction, thermal)))


class BussiThermostat(Thermostat):
    """Stochastic rescaling of all velocities (Bussi, Donadio and Parrinello, J. Chem. Phys. 126, 014101).

    The kinetic energy K becomes (√(c K) + R √b)² + b χ², with b = (1 − c) k T / 2 and c the decay in a step.
    """

    def _act(self, thermal: float) -> None:
        kinetic, decay = self._atoms.get_kinetic_energy(), np.exp(-self._timestep / self._coupling_time)
        if kinetic and self._freedoms:
            bath = (1 - decay) * thermal / 2
            along = np.sqrt(decay * kinetic) + np.sqrt(bath) * self._rng.standard_normal()
            across = 2 * bath * self._rng.standard_gamma((self._freedoms - 1) / 2)
            self._scale(np.sqrt((along**2 + across) / kinetic))


class GLEThermostat(BussiThermostat):
    """The default, which warms every vibration and leaves slow motion alone.

    Rescaling sets the temperature, but cannot warm one kind of motion against another. A generalised Langevin equation
    (GLE; Ceriotti, Bussi and Parrinello) does that. Its friction on a motion of frequency ω is γ ω² / (ω² + λ²), so a
    stretch feels γ, and diffusion feels none.

    `auxiliary` (n, 3) are its own momenta s, over the roots of the masses. With p likewise, only
    u = (√γ p + √λ s) / √(γ + λ) feels friction and noise, at the rate γ + λ. The combination at right angles to it is
    conserved, and is nearly p itself.
    """

    def _act(self, thermal: float) -> None:
        super()._act(thermal)
        momenta = self._atoms.get_momenta() / self._roots
        if self.auxiliary is None:
            self.auxiliary = np.sqrt(thermal) * self._rng.standard_normal(momenta.shape)
        of_atoms, of_auxiliary = np.sqrt(np.array([_FRICTION, _CORNER]) / (_FRICTION + _CORNER))
        change = self._kick(of_atoms * momenta + of_auxiliary * self.auxiliary, _FRICTION + _CORNER, thermal)
        self.auxiliary = self.auxiliary + of_auxiliary * change
        self._atoms.set_momenta(self._roots * (momenta + of_atoms * change))


class NoseHooverThermostat(Thermostat):
    """A Nosé–Hoover chain (Martyna, Klein and Tuckerman, J. Chem. Phys. 97, 2635). `auxiliary` are its momenta π_j.

    dp/dt = −p π_0/Q_0, and dπ_j/dt = 2 K_j − f_j k T − π_j π_j+1/Q_j+1. Link j thermostats f_j degrees of freedom
    with the kinetic energy K_j: the first those of the atoms, and each other the link before it. Q_j = f_j k T τ².
    """

    def _act(self, thermal: float) -> None:
        if not self._freedoms:
            return
        targets = thermal * np.r_[self._freedoms, np.ones(_LINKS - 1)]
        masses, twice_kinetic = targets * self._coupling_time**2, 2 * self._atoms.get_kinetic_energy()
        chain = np.zeros(_LINKS) if self.auxiliary is None else self.auxiliary.copy()
        steps = int(np.ceil(_CHAIN_STEPS * self._timestep / self._coupling_time))
        step, factor = self._timestep / steps, 1.0

        def advance_by_half_a_step(j: int) -> None:
            drive = (chain[j - 1] ** 2 / masses[j - 1] if j else factor**2 * twice_kinetic) - targets[j]
            damping = np.exp(-step / 4 * chain[j + 1] / masses[j + 1]) if j + 1 < _LINKS else 1.0
            chain[j] = (chain[j] * damping + step / 2 * drive) * damping

        for _ in range(steps):
            for j in reversed(range(_LINKS)):
                advance_by_half_a_step(j)
            factor *= np.exp(-step * chain[0] / masses[0])
            for j in range(_LINKS):
                advance_by_half_a_step(j)
        self.auxiliary = chain
        self._scale(factor)


class NoThermostat(Thermostat):
    def _act(self, thermal: float) -> None:
        """The energy is conserved."""


THERMOSTATS: dict[str, type[Thermostat]] = {
    "gle": GLEThermostat,
    "langevin": LangevinThermostat,
    "bussi": BussiThermostat,
    "nose-hoover": NoseHooverThermostat,
    "none": NoThermostat,
}
