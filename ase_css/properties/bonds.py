"""Mayer's bond orders, B_AB = Σ (ρS)_mn (ρS)_nm over the orbitals m of A and n of B (Chem. Phys. Lett. 97, 270)."""

import numpy as np
from scipy.sparse import csr_array, vstack

from ..engine.problem import Problem
from ..geometry.sites import Sites
from ..solvers.entries import Entries
from ..solvers.protocol import Demand

_NEGLIGIBLE = 3e-5  # An entry of ρS; its square is far below the error of ρ.
_ROWS = 2000  # At a time, since the whole of ρS has ten times the entries that are kept.


def bond_orders(problem: Problem, moments: np.ndarray) -> csr_array:
    """Return (n, n), in the sites' order. With unpaired electrons, each spin counts on its own."""
    spins = problem.iterate(moments, Demand(forces=True, least_overlap=-1.0)).density.entries
    sites = problem.system.sites
    of_site = csr_array((np.ones(sites.size), (sites.site_of_row, np.arange(sites.size))))
    orders = sum(of_site @ _by_orbital(_overlapping(entries, sites)) @ of_site.T for entries in spins) / len(spins)
    orders = csr_array(orders)
    orders.setdiag(0)
    orders.eliminate_zeros()
    return orders


def _overlapping(entries: Entries, sites: Sites) -> Entries:
    """Keep the pairs of atoms that overlap. A tile holds others too, and there probing gives another pair's ρ."""
    pairs = sites.site_of_row[entries.rows].astype(np.int64) * len(sites.positions) + sites.site_of_row[entries.columns]
    kept = np.isin(pairs, np.unique(pairs[entries.overlap != 0]))
    return Entries(*(each[kept] for each in entries))


def _by_orbital(entries: Entries) -> csr_array:
    density, overlap, parts = entries.matrix(entries.density), entries.matrix(entries.overlap), []
    for start in range(0, density.shape[0], _ROWS):
        parts.append(part := density[start : start + _ROWS] @ overlap)
        part.data[np.abs(part.data) < _NEGLIGIBLE] = 0
        part.eliminate_zeros()
    product = vstack(parts, format="csr")
    return product * product.T
