"""What a density would cost by diagonalising and by CSS, from the rates of this machine."""

import json
import os
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numba import set_num_threads
from numba.core.codegen import get_host_cpu_features

from ..runtime.accuracy import Settings
from ..runtime.threads import current_threads
from ..sparse.blocks import Workspace, full_width
from ..sparse.matrix import Pattern, Rows, TiledMatrix
from ..sparse.simd import TILE
from ..sparse.spmm import multiply

# These seven are fitted to the timings of benchmarks/crossover.py.
_DENSE_FLOPS = 8.0  # a, where diagonalising n orbitals takes a·n³·(1 + b/n) flops at the rate of dgemm.
_DENSE_OVERHEAD = 900  # orbitals; b in that formula.
_COLORS_PER_ORBITAL = 2.1  # Colours for each orbital in a cube whose edge is the colouring distance.
_PRODUCTS_PER_DIGIT = 10.0  # Sparse products in a density for each digit of the tolerance, each as dear as one with S.
_WATER_ROW = 160  # Entries in a row of water's S.
_STRETCH = 0.35  # If the rows of S are x times as long as water's, ρ reaches x to this power times as far.
_NETWORK = 5.0  # A covalent network such as diamond costs this many times as much as a liquid.

_SMALL_NETWORK = 1500  # orbitals; below this, diagonalising a network is faster than even finding its gap.
_CLEAR_LEAD = 5.0  # If one solver leads by this factor, no CPU would reverse that, so the machine is not timed.
_ROUNDS = 3  # Timings of each kernel, of which the fastest counts.
_LEAST_SECONDS = 0.005  # The length of one timing.
_ORDER = 512  # Rows of the dense matrix that is timed.
_ROW_TILES = 96  # Tiles in each row of the sparse matrix that is timed.


class Rates(NamedTuple):
    """Flops per second, of dgemm and of the float32 SpMM. Only their ratio matters."""

    dense: float
    sparse: float


TYPICAL = Rates(7e10, 7e10)


def affordable_flops(size: int, dtype: type, rates: Rates, ranks: int) -> float:
    """Return the flops that the SpMMs of all ranks can do while one rank diagonalises."""
    seconds = _DENSE_FLOPS * size**3 * (1 + _DENSE_OVERHEAD / size) / rates.dense
    return seconds * ranks * rates.sparse * 4 / np.dtype(dtype).itemsize


def css_flops(size: int, row_length: float, crowding: float, settings: Settings) -> float:
    """Return the flops of a density if the gap is wide. `crowding` is the orbitals per bohr³ around an orbital."""
    distance = settings.density_distance * max(1.0, row_length / _WATER_ROW) ** _STRETCH
    colors = min(max(_COLORS_PER_ORBITAL * crowding * distance**3, full_width(settings.dtype)), size)
    return 2 * size * row_length * colors * _PRODUCTS_PER_DIGIT * np.log10(1 / settings.krylov_tolerance)


def network_factor(size: int) -> float:
    """Return how much more a covalent network costs than `css_flops`. Its ρ reaches farther, and its gap is narrower.

    A small one is not worth the risk at all, since finding its gap takes longer than diagonalising.
    """
    return _NETWORK if size > _SMALL_NETWORK else np.inf


def is_close(flops: float, affordable: float) -> bool:
    return 1 / _CLEAR_LEAD < flops / affordable < _CLEAR_LEAD


def machine_rates() -> Rates:
    """Return the rates, measured once for each kind of CPU and then read from the cache, so that runs choose alike."""
    return _rates(f"{platform.machine()} {get_host_cpu_features()}")


@cache
def _rates(machine: str) -> Rates:
    import pooch

    path, known = Path(os.environ.get("ASE_CSS_CACHE") or pooch.os_cache("ase_css")) / "rates-2.json", {}
    with suppress(OSError, ValueError, TypeError, KeyError):
        known = dict(json.loads(path.read_text()))
        return Rates(*map(float, known[machine]))
    rates = _measure()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(known | {machine: rates}))
    return rates


def _measure() -> Rates:
    size, width = 8 * _ORDER, full_width(np.float32)
    corners = np.arange(0, size, TILE)
    columns = ((corners[:, None] + np.arange(_ROW_TILES)) % size).astype(np.int32).ravel()
    pattern = Pattern(Rows(size), np.arange(0, len(columns) + 1, _ROW_TILES), columns)
    sparse, dense = TiledMatrix(pattern, np.ones((len(columns), TILE), np.float32)), np.ones((_ORDER, _ORDER))
    block, out = Workspace().blocks(2, width, sparse)
    block[:] = 1
    threads = current_threads()
    set_num_threads(1)
    try:
        sparse_seconds, dense_seconds = _fastest(lambda: multiply(sparse, block, out)), _fastest(lambda: dense @ dense)
    finally:
        set_num_threads(threads)
    return Rates(2 * _ORDER**3 / dense_seconds, 2 * sparse.values.size * width / sparse_seconds)


def _fastest(work: Callable[[], object]) -> float:
    """Return the time of one thread's own work, which other jobs on the machine do not lengthen."""
    times = []
    for _ in range(_ROUNDS):
        start, rounds = time.thread_time(), 0
        while (elapsed := time.thread_time() - start) < _LEAST_SECONDS:  # Some systems count it in coarse ticks.
            work()
            rounds += 1
        times.append(elapsed / rounds)
    return min(times)
