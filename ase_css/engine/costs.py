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

# Fitted to benchmarks/crossover.py.
_DENSE_FLOPS, _DENSE_OVERHEAD = 8.0, 900  # A diagonalisation takes a·n³·(1 + b/n) flops at the rate of dgemm.
_COLORS_PER_ORBITAL = 2.1  # times the orbitals in a cube of the colouring distance
_PRODUCTS_PER_DIGIT = 10.0  # Of a mean density, per digit of the tolerance, each as dear as one with S.
_WATER_ROW, _STRETCH = 160, 0.35  # ρ reaches farther than water's by this power of the length of S's rows.
_NETWORK, _SMALL_NETWORK = 5.0, 1500  # As for diamond; orbitals.
_CLEAR_LEAD = 5.0  # No CPU's rates are this far from the typical ones, so there is no need to measure.
_ROUNDS, _LEAST_SECONDS, _ORDER, _ROW_TILES = 3, 0.005, 512, 96  # Of the measurement.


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
