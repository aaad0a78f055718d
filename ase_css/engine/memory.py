"""The memory a calculation needs, estimated before anything large is allocated, and the solver that suits it."""

from typing import NamedTuple

import numpy as np

from ..geometry.cells import gather, neighbor_buffers
from ..geometry.sites import Sites
from ..models.protocol import Model, System
from ..runtime.accuracy import Settings
from ..runtime.errors import MemoryBudgetError
from ..solvers.exact import dense_bytes
from ..sparse.simd import ROW_BYTES, TILE

_BYTES_PER_ATOM = 800  # Positions, cell lists, colours, charges, forces, their history and the mixer's.
_LISTED_BYTES = 4000  # The neighbours that are kept of each atom, unless the solver is lean.
_SLACK = 1.11  # Resident memory over the bytes of the arrays.
_TABLE_BYTES = 3e6  # Splines of the parameters, whatever the size.
_SAMPLE = 100  # atoms

# The rest are fitted to the arrays of water at the three levels; tests/solvers/test_lean.py holds them to it.
_TILE_PADDING = 1.05  # A tile that spans two atoms has the columns of both.
_CROWD_RADIUS = 10.0  # bohr; the rows of S^-1/2 and H′ grow with the number of orbitals within this distance,
_DIFFUSE_SHARE = 0.7  # or with this share of a row of S, if that is more.
_CROWD_VOLUME = 4 / 3 * np.pi * _CROWD_RADIUS**3
_KEPT_SHARE = 0.355  # a, where a threshold keeps the share a + b / √threshold of those entries.
_KEPT_PER_ROOT = 2.5e-3  # b in that formula.
_DENSEST_THRESHOLD = 4e-7  # A smaller threshold is taken to keep no more.
_LEAN_SHARE = 0.85  # Matrices that a lean solver holds: two thirds of H, and a batch's columns of S, H, ρ and ρ_E.
_ASSEMBLY = 1.15  # The peak over the final size. A thresholded matrix exists twice while its pieces are joined.
_HALO = 1.7  # The size of a domain's blocks with the rows that it borrows, over that without.
_COLORS_PER_VOLUME = 0.07  # Colours per bohr³ of the colouring distance cubed.
_DRAFT_DISTANCE = 12.5  # bohr; the colouring distance of a draft.
_SP2_COPIES = 12  # SP2 needs this many times the memory of CSS's matrices.
_RESIDENT_MESH = 1 / 7  # The share of PME's memory that stays between sums, which is the influence function.


class Needs(NamedTuple):
    """Peak bytes of each way to solve."""

    css: float
    lean_css: float
    exact: float
    sp2: float


def _orbitals_within(sites: Sites, species: np.ndarray, squared_cutoffs: np.ndarray) -> float:
    """Return the mean number of orbitals within the cutoffs of an orbital's atom, from a sample of atoms."""
    sizes, cutoff = np.diff(sites.first), float(squared_cutoffs.max() ** 0.5)
    sample = np.linspace(0, len(species) - 1, min(len(species), _SAMPLE)).astype(int)
    found, vectors = neighbor_buffers(sites.grid, cutoff)
    lengths = []
    for i in sample:
        near = found[: gather(sites.grid, sites.positions[i], cutoff, found, vectors)]
        coupled = vectors[: len(near), 3] < squared_cutoffs[species[i], species[near]]
        lengths.append(sizes[np.unique(near[coupled])].sum())
    return float(np.average(lengths, weights=sizes[sample]))


def row_length(model: Model, system: System) -> float:
    """Return the mean number of entries in a row of S."""
    return _orbitals_within(system.sites, system.species, model.band.squared_cutoffs)


def crowding(sites: Sites) -> float:
    """Return the orbitals per bohr³ around a typical orbital."""
    near = _orbitals_within(sites, np.zeros(len(sites.positions), np.int8), np.array([[_CROWD_RADIUS**2]]))
    return near / _CROWD_VOLUME


def _thresholded_length(sites: Sites, length: float, threshold: float) -> float:
    """Return the entries in a row of S^-1/2 or H′, by a fit to water.

    They follow the orbitals within 10 bohr, not the faint tail of a row of S, unless the orbitals are diffuse.
    """
    crowd = crowding(sites) * _CROWD_VOLUME
    return min(
        max(crowd, _DIFFUSE_SHARE * length)
        * (_KEPT_SHARE + _KEPT_PER_ROOT / max(threshold, _DENSEST_THRESHOLD) ** 0.5),
        sites.size,
    )


def estimate(model: Model, sites: Sites, length: float, settings: Settings, domains: int) -> Needs:
    """Return the needs of one of `domains` ranks, given the `row_length`."""
    atoms, tiles = len(sites.positions), _TILE_PADDING * length * sites.size / TILE
    values = TILE * np.dtype(settings.dtype).itemsize
    whole = tiles * (4 + values)
    thresholded = 2 * whole * _thresholded_length(sites, length, settings.threshold) / length
    # S, H⁰, H, ρ and ρ_E share a pattern.
    matrices, lean_matrices = thresholded + tiles * (4 + 5 * values), thresholded + _LEAN_SHARE * whole
    blocks = 3 * ROW_BYTES * sites.size * (1 if domains == 1 else _HALO)
    owners = 4 * atoms * _COLORS_PER_VOLUME * (settings.overlap_distance**3 + _DRAFT_DISTANCE**3)
    per_atom, mesh = _TABLE_BYTES + _BYTES_PER_ATOM * atoms, model.mesh_bytes(sites.cell)
    shared = per_atom + mesh
    # A lean solver holds only S^-1/2 while the mesh is in use.
    lean = per_atom + max(
        mesh + thresholded / 2 / domains, _RESIDENT_MESH * mesh + (lean_matrices + blocks / 2) / domains
    )
    return Needs(
        shared + (_ASSEMBLY * matrices + blocks + owners + _LISTED_BYTES * atoms) / domains,
        _SLACK * lean,
        shared + dense_bytes(sites.size) + tiles * (4 + 8 * TILE * 8),
        shared + _SP2_COPIES * matrices,
    )


def require(needed: float, budget: float, what: str, remedy: str) -> None:
    if needed > budget:
        raise MemoryBudgetError(
            f"{what} needs about {needed / 1e9:.3g} GB, but only {budget / 1e9:.3g} GB may be used. {remedy}",
            needed,
        )
