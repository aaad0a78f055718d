"""The edges of the gap through CSS. A density needs only rough ones, which lie outside the true edges."""

from typing import NamedTuple

import numpy as np

from ..engine.problem import Problem
from ..solvers.css.solver import CSSSolver
from ..sparse.blocks import Workspace
from ..sparse.lanczos import Spectrum, look_at_spectrum
from .hamiltonians import spins

RESOLUTION = 4e-4
"""Hartree, 0.01 eV. An edge has settled when the last third of the Lanczos steps moves it by less."""

_STEPS = 300, 900, 2700  # The first is enough for water, and the last for a band edge of a large crystal.


class Edges(NamedTuple):
    homo: float
    fermi: float
    lumo: float


def band_edges(problem: Problem, moments: np.ndarray) -> Edges:
    """Return the levels next to the Fermi level, for the spin whose gap is narrower. The solver must be CSS."""
    found = []
    for solver, potential, _ in spins(problem, moments):
        assert isinstance(solver, CSSSolver) and (fermi := solver.basis.kept.fermi) is not None
        _, orthogonal, probes = solver.orthogonalised(potential)
        for steps in _STEPS:
            spectrum = look_at_spectrum(orthogonal, probes, Workspace(), steps, 0.0, thorough=False)
            (run,), (homo, lumo) = spectrum.runs, spectrum.edges(fermi)
            shorter = run._replace(alpha=run.alpha[: 2 * steps // 3], beta=run.beta[: 2 * steps // 3])
            if not np.any(np.abs(np.subtract(Spectrum([shorter], 0.0).edges(fermi), (homo, lumo))) > RESOLUTION):
                break
        found.append(Edges(homo, fermi, lumo))
    return min(found, key=lambda edges: np.nan_to_num(edges.lumo - edges.homo, nan=np.inf))
