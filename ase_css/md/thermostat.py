"""The default thermostat, which warms every vibration and leaves slow motion alone. ASE's units.

It has two parts, and each keeps the canonical distribution. Stochastic rescaling of all velocities (Bussi, Donadio and
Parrinello) sets the temperature, but cannot warm one kind of motion against another. A generalised Langevin equation
(GLE; Ceriotti, Bussi and Parrinello) does that. Its friction on a motion of frequency ω is γ ω² / (ω² + λ²), so a
stretch feels γ, and diffusion feels none.
"""

import numpy as np
from ase import Atoms, units

_FRICTION = 0.003 / units.fs  # γ. A cold stretch is within 5% of the temperature after 1 ps; a line widens by 16 cm⁻¹.
_CORNER = 0.15 / units.fs  # λ, 800 cm⁻¹. Slow motion feels masses that are larger by γ/λ, which is 2%.


class GLEThermostat:
    """`auxiliary` (n, 3) are the GLE's own momenta s, over the roots of the masses.

    With p likewise, only u = (√γ p + √λ s) / √(γ + λ) feels friction and noise, at the rate γ + λ. The combination at
    right angles to it is conserved, and is nearly p itself.
    """

    def __init__(self, atoms: Atoms, timestep: float, coupling_time: float, rng: np.random.Generator) -> None:
        self._atoms, self._rng, self._freedoms = atoms, rng, atoms.get_number_of_degrees_of_freedom()
        self._kinetic_decay = np.exp(-timestep / coupling_time)
        self._bath_decay = np.exp(-timestep * (_FRICTION + _CORNER))
        self.auxiliary: np.ndarray | None = None

    def apply(self, temperature: float) -> float:
        """Act on the momenta for one time step; return the heat that this adds (eV)."""
        atoms, thermal = self._atoms, units.kB * temperature
        before = atoms.get_kinetic_energy()
        atoms.set_momenta(self._rescaling(before, thermal) * atoms.get_momenta(), apply_constraint=False)
        atoms.set_momenta(self._after_friction(thermal))
        return atoms.get_kinetic_energy() - before

    def _rescaling(self, kinetic: float, thermal: float) -> float:
        """Return √(K′/K), for K′ = (√(c K) + R √b)² + b χ², with b = (1 − c) k T / 2 and c the decay in a step."""
        if not (kinetic and self._freedoms):
            return 1.0
        bath = (1 - self._kinetic_decay) * thermal / 2
        along = np.sqrt(self._kinetic_decay * kinetic) + np.sqrt(bath) * self._rng.standard_normal()
        across = 2 * bath * self._rng.standard_gamma((self._freedoms - 1) / 2)
        return float(np.sqrt((along**2 + across) / kinetic))

    def _after_friction(self, thermal: float) -> np.ndarray:
        roots = np.sqrt(self._atoms.get_masses())[:, None]
        momenta = self._atoms.get_momenta() / roots
        if self.auxiliary is None:
            self.auxiliary = np.sqrt(thermal) * self._rng.standard_normal(momenta.shape)
        of_atoms, of_auxiliary = np.sqrt(np.array([_FRICTION, _CORNER]) / (_FRICTION + _CORNER))
        change = (self._bath_decay - 1) * (of_atoms * momenta + of_auxiliary * self.auxiliary)
        change += np.sqrt((1 - self._bath_decay**2) * thermal) * self._rng.standard_normal(momenta.shape)
        self.auxiliary = self.auxiliary + of_auxiliary * change
        return roots * (momenta + of_atoms * change)
