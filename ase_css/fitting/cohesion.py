"""How an aqueous correction's water holds together, which is taken from another model. eV and Å.

Forces at one density hardly tell a liquid's binding energy, its compressibility or the cost of a void. Nor do they tell
the few meV by which weak hydrogen bonds lose to strong ones. A fit's liquid goes wherever its energy is too low.
"""

from collections.abc import Callable, Sequence

import numpy as np
from ase import Atoms
from ase.build import molecule

from ..front.calculator import CSSCalculator
from ..geometry.layout import shortest
from ..md.barostat import density_of
from ..md.integrators import Integrator
from ..models.learned.features import FeatureSet
from .ensemble import MASS, RUN, hosts_of

_DENSITIES = 0.65, 0.76, 0.87, 0.997, 1.13  # g/cm³; at the first two the liquid has voids
_SETTLING, _FRAMES, _EVERY = 400, 10, 40  # steps, frames at each density, and steps between them
_WEIGHT = 4000.0  # (eV/Å)² for each eV² over a frame's molecules. It leaves errors of 1 meV a molecule.


class Cohesion:
    """The penalty Σ (error of E(n waters) − n E(one water))² / n, over all frames that it has been given."""

    def __init__(self, basis: FeatureSet, missing: Callable[[Atoms], float]) -> None:
        """`missing` gives the energy that the correction should add to a frame of whole waters."""
        self._basis, self._missing = basis, missing
        self._lone, self._rows = self._row(molecule("H2O")), list[np.ndarray]()

    def _row(self, atoms: Atoms) -> np.ndarray:
        return np.r_[self._basis.of(atoms).energy, self._missing(atoms)]

    def penalty_with(self, frames: Sequence[Atoms]) -> np.ndarray:
        """Add these frames, and return the penalty as `Regression.solve` takes it."""
        for frame in frames:
            molecules = len(frame) // 3
            self._rows.append((self._row(frame) - molecules * self._lone) / np.sqrt(molecules))
        rows = np.array(self._rows)
        return _WEIGHT * rows.T @ rows


def liquid_frames(box: Atoms, parameters: str) -> list[Atoms]:
    """Return frames of this model in a `box` of whole molecules, stretched and compressed."""
    frames = []
    for density in _DENSITIES:
        liquid, hosts = Atoms(box.numbers, box.positions, cell=box.cell, pbc=True), hosts_of(box)
        scale = np.cbrt(density_of(liquid) / density)
        liquid.positions = scale * box.positions[hosts] + shortest(box.positions - box.positions[hosts], box.cell.array)
        liquid.cell, liquid.calc = scale * box.cell, CSSCalculator(parameters, accuracy="fast")
        liquid.set_masses(np.full(len(liquid), MASS))
        with liquid.calc.extended_dynamics():
            integrator = Integrator(liquid, RUN)
            for step in range(-_SETTLING, _FRAMES * _EVERY):
                integrator.step()
                if step >= 0 and step % _EVERY == 0:
                    frames.append(Atoms(liquid.numbers, liquid.positions, cell=liquid.cell, pbc=True))
    return frames
