"""Dense diagonalisation: the oracle, and the fastest solver for small systems."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import blas, eigh, lapack

from ..geometry.sites import Sites
from ..runtime.errors import CalculationFailed
from ..runtime.ranks import Ranks
from ..runtime.threads import blas_threads
from ..runtime.timing import Timer
from ..sparse.matrix import Rows, TiledMatrix
from .fermi import fill_levels
from .protocol import Demand, Density, Electrons, Matrices, States
from .tally import Tally

SINGULAR_OVERLAP = (
    "The overlap matrix is not positive definite: atoms are too close for this parameter set. "
    "Check the structure, its units and its cell."
)
_DENSE_COPIES = 4.2
_FRONTIER_STATES, _FRONTIER_WINDOW = 64, 0.15  # The most, and Hartree from the Fermi level; a small metal's fit in.


def dense_bytes(size: int) -> float:
    """Return the peak memory for matrices of order `size`: S's factor, H, and LAPACK's work space."""
    return 8.0 * _DENSE_COPIES * size**2


class ExactSolver:
    """Solves H c = ε S c; then ρ = Σ f c cᵀ and ρ_E = Σ f ε c cᵀ."""

    name, lean = "exact", False
    dtype: type = np.float64

    def __init__(self, timer: Timer, rounding: float = 0.0) -> None:
        """If each level may err by `rounding` (Hartree), it may work in single precision, in half the time."""
        self._timer, self._rounding = timer, rounding
        self.lessons: list[Any] = []  # No result depends on an earlier one.

    def rows(self, size: int) -> tuple[Rows, Ranks]:
        return Rows(size), Ranks()

    def prepare(self, sites: Sites, matrices: Matrices, stepping: bool = False) -> None:
        self._sites, self._matrices = sites, matrices
        with self._timer("diagonalisation"), blas_threads(sites.size):
            self._factor, failed = lapack.dpotrf(matrices.overlap().to_dense().T, lower=True, overwrite_a=True)
        if failed:
            raise CalculationFailed(SINGULAR_OVERLAP)

    def solve(self, potential: np.ndarray, electrons: Electrons, demand: Demand) -> Density:
        hamiltonian = self._matrices.hamiltonian(potential)
        with self._timer("diagonalisation"), blas_threads(self._sites.size):
            energies, vectors = self._diagonalise(hamiltonian)
            occupations, filling, levels = fill_levels(energies, electrons)
            count = max(int(np.sum(occupations > 1e-16)), 1)
            states = self._in_orbitals(vectors[:, :count] * np.sqrt(occupations[:count]).astype(vectors.dtype))
            frontier = self._frontier(energies, vectors, occupations, levels.fermi)
            del vectors
            density, energy_density = hamiltonian.sample(states @ states.T), None
            if demand.forces:  # Counted down from the highest level, ρ_E is a square too, which costs half as much.
                top = energies[count - 1]
                states *= np.sqrt(top - energies[:count]).astype(states.dtype)
                below = hamiltonian.sample(states @ states.T)
                energy_density = replace(density, values=top * density.values - below.values)
        tally = Tally(self._matrices, self._sites, potential, demand)
        tally.add(density, energy_density)
        entropy = filling.entropy(energies, levels.capacities)
        found = tally.exact_density(levels, entropy, electrons.temperature)
        return replace(found, band_energy=float(occupations @ energies), frontier=(frontier,))

    def _frontier(
        self, energies: np.ndarray, vectors: np.ndarray, occupations: np.ndarray, fermi: float
    ) -> Callable[[], States]:
        distances = np.abs(energies - fermi)
        nearest = np.argsort(distances, kind="stable")[:_FRONTIER_STATES]
        chosen = np.sort(nearest[distances[nearest] < _FRONTIER_WINDOW])
        own = vectors[:, chosen].astype(float)
        return lambda: States(
            energies[chosen], self._in_orbitals(own), self._factor @ own, float(occupations[chosen].sum())
        )

    def _in_orbitals(self, vectors: np.ndarray) -> np.ndarray:
        """Return L⁻ᵀ·`vectors`, in their precision."""
        solve = blas.get_blas_funcs("trsm", [vectors])
        return solve(1.0, self._factor, vectors, lower=1, trans_a=1) if vectors.size else vectors

    def _diagonalise(self, hamiltonian: TiledMatrix) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues and eigenvectors of the reduced matrix."""
        reduced = self._reduced(hamiltonian)
        energies, vectors, failed = lapack.get_lapack_funcs("syevd", [reduced])(reduced, lower=True, overwrite_a=True)
        if failed:  # Divide and conquer is the fastest, but can fail on the many equal levels of a gas.
            del reduced, vectors
            energies, vectors = eigh(self._reduced(hamiltonian), overwrite_a=True, check_finite=False, driver="evr")
        return energies.astype(float), vectors

    def _reduced(self, hamiltonian: TiledMatrix) -> np.ndarray:
        """Return the lower triangle of L⁻¹ H L⁻ᵀ, where S = L Lᵀ."""
        dense = hamiltonian.to_dense().T
        if self._rounding:
            largest = np.abs(dense.diagonal() / self._factor.diagonal() ** 2).max()  # About the reduced matrix's.
            dense = dense.astype(np.float32) if np.finfo(np.float32).eps * largest < self._rounding else dense
        return lapack.get_lapack_funcs("sygst", [dense])(dense, self._factor, lower=True, overwrite_a=True)[0]

    def release(self) -> None:
        del self._matrices, self._factor
