"""xTB's electrostatics between shells: E = ½ Σ Δq_a Δq_b / √(r² + η_ab⁻²), with η_ab a mean of their hardnesses.

This γ is 1/r − η⁻²/2r³ + …, so in a cell a second mesh sums all that 1/r leaves at long range.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ...coulomb.far import FarSum, continued
from ...coulomb.pme import ParticleMeshEwald
from ...geometry.pairs import Gradient
from ...runtime.jit import kernel
from ...runtime.teams import thread_range
from ..electrostatics import SecondOrder, ewald_cutoff
from ..protocol import System, Term
from ..shells import Shells
from .basis import SHELLS

_TRANSFORMED = 1500.0  # bohr; beyond, the two leading powers of 1/r are all that is left
_MOST_STORED = 100  # atoms; up to here a molecule's γ is kept as a matrix, which then stays in the cache


def _on_site(shells: Shells, mean: np.ndarray) -> np.ndarray:
    present = shells.present[:, :, None] & shells.present[:, None, :]
    return mean[shells.kinds[:, :, None], shells.kinds[:, None, :]] * present


class PeriodicKlopmanOhno(Term):
    screens = True

    def __init__(self, shells: Shells, mean: np.ndarray, tolerance: float) -> None:
        """`mean` (kinds, kinds) is η."""
        cutoff, areas = ewald_cutoff(tolerance), mean[..., None] ** -2

        def beyond_coulomb(r: np.ndarray) -> np.ndarray:
            return (r * r + areas) ** -0.5 - 1 / r

        far, self.coulomb = continued(beyond_coulomb, cutoff), ParticleMeshEwald(cutoff, tolerance)
        self._near = SecondOrder(
            shells,
            lambda r: far(r) - beyond_coulomb(r),
            np.full(mean.shape, cutoff),
            _on_site(shells, mean),
            self.coulomb,
        )
        self.far = FarSum(far, shells.kinds, cutoff, tolerance, _TRANSFORMED, -areas[..., 0] / 2)
        self.meshes = self.coulomb, self.far

    def evaluate(self, system: System, moments: np.ndarray) -> tuple[float, np.ndarray]:
        potential = self._near.evaluate(system, moments)[1]
        potential[:, :SHELLS] += self.far.sums(system.sites, system.species, moments[:, :SHELLS])
        return 0.5 * float(np.vdot(moments, potential)), potential

    def gradient(self, system: System, moments: np.ndarray) -> Gradient:
        excess = moments[:, :SHELLS]
        doubled = self.far.gradient(system.sites, system.species, excess, excess)[1]
        return self._near.gradient(system, moments).plus(Gradient(doubled.positions / 2, doubled.strain / 2))


class MolecularKlopmanOhno(Term):
    """Pair by pair, so quadratic in size."""

    screens = True

    def __init__(self, shells: Shells, mean: np.ndarray) -> None:
        self._shells, self._areas = shells, mean**-2

    def _fields(self, system: System, moments: np.ndarray) -> np.ndarray:
        """Return ∇φ and φ at each shell, (n, SHELLS, 4)."""
        present, listed = self._shells.present[system.species], self._shells.of(system).system
        fields, found = np.zeros((*present.shape, 4)), np.empty((len(listed.species), 4))
        _fields(listed.sites.positions, listed.species, self._areas, moments[:, :SHELLS][present], found)
        fields[present] = found
        return fields

    def _gamma(self, system: System) -> np.ndarray:
        """Return γ between the channels of all atoms, (n·SHELLS, n·SHELLS). It is zero for absent shells."""
        kinds, points = self._shells.kinds[system.species].ravel(), np.repeat(system.sites.positions, SHELLS, axis=0)
        squares = cdist(points, points, "sqeuclidean") + self._areas[kinds][:, kinds]
        return np.outer(kinds >= 0, kinds >= 0) / np.sqrt(squares)

    def evaluate(self, system: System, moments: np.ndarray) -> tuple[float, np.ndarray]:
        potential = np.zeros_like(moments)
        if len(moments) > _MOST_STORED:
            potential[:, :SHELLS] = self._fields(system, moments)[..., 3]
        else:
            gamma = system.once(self, lambda: self._gamma(system))
            potential[:, :SHELLS] = (gamma @ moments[:, :SHELLS].ravel()).reshape(-1, SHELLS)
        return 0.5 * float(np.vdot(moments, potential)), potential

    def gradient(self, system: System, moments: np.ndarray) -> Gradient:
        gradient = np.einsum("ns,nsx->nx", moments[:, :SHELLS], self._fields(system, moments)[..., :3])
        return Gradient(gradient, gradient.T @ system.sites.positions)


@kernel(parallel=True)
def _fields(
    positions: np.ndarray, kinds: np.ndarray, areas: np.ndarray, charges: np.ndarray, fields: np.ndarray
) -> None:
    for i in thread_range(len(charges)):
        own, gx, gy, gz, potential = areas[kinds[i]], 0.0, 0.0, 0.0, 0.0
        for j in range(len(charges)):
            dx = positions[j, 0] - positions[i, 0]
            dy = positions[j, 1] - positions[i, 1]
            dz = positions[j, 2] - positions[i, 2]
            gamma = 1 / np.sqrt(dx * dx + dy * dy + dz * dz + own[np.uint64(kinds[j])])
            pull = charges[j] * gamma * gamma * gamma
            gx, gy, gz, potential = gx + pull * dx, gy + pull * dy, gz + pull * dz, potential + charges[j] * gamma
        fields[i, 0], fields[i, 1], fields[i, 2], fields[i, 3] = gx, gy, gz, potential
