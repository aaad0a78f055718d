"""One thread count for Numba, BLAS and the FFT, set for a calculation and then restored."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from numba import get_num_threads
from threadpoolctl import ThreadpoolController

from .errors import CalculatorSetupError
from .jit import announce_compilation
from .limits import usable_cores

_THREADED_ORDER = 1000  # Below this, BLAS gains less than the kernels then lose to its spinning workers.

_forked_from_openmp = False
_chosen = threading.local()  # Its `count` is set inside `kernel_threads`, since a step asks forty times.
# Numba's workqueue layer aborts when two Python threads enter it, and BLAS has one thread count for the process.
_turn = threading.RLock()


def _note_fork() -> None:
    global _forked_from_openmp, _turn
    _turn = threading.RLock()  # The thread that held it is gone.
    with suppress(ValueError):  # Raised while no threads have been started.
        _forked_from_openmp = sys.platform == "linux" and numba.threading_layer() == "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _start_threads() -> None:
    """As Numba starts its threads, it sets OpenMP to all cores for every library in the process. That is undone."""
    with suppress(ImportError):  # Loaded first, so that the controller finds Numba's OpenMP with its own setting.
        import numba.np.ufunc.omppool  # noqa: F401
    with ThreadpoolController().select(user_api="openmp").limit(limits=None):
        get_num_threads()


def current_threads() -> int:
    """Return how many threads a kernel would have now. No other module asks Numba, since that may start them."""
    if count := getattr(_chosen, "count", None):
        return count
    _start_threads()
    return get_num_threads()


def thread_count(cores: int | None = None) -> int:
    """Return NUMBA_NUM_THREADS, else OMP_NUM_THREADS, else the `cores` that fall to this rank, else all."""
    available = current_threads()
    if "NUMBA_NUM_THREADS" in os.environ:
        return available
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit() and int(requested) > 0:
        return min(available, int(requested))
    return min(available, cores or usable_cores())


@contextmanager
def kernel_threads(cores: int | None = None) -> Iterator[None]:
    """Give the cores to Numba and one thread to BLAS, whose idle workers would otherwise spin against it.

    Python threads take turns here.
    """
    if _forked_from_openmp:
        raise CalculatorSetupError(
            "This process was forked after ase_css had started its threads, which GNU OpenMP cannot survive. "
            "Create the pool with multiprocessing.get_context('spawn') or 'forkserver'."
        )
    with _turn:
        before, outer, count = current_threads(), getattr(_chosen, "count", None), thread_count(cores)
        if count == outer:  # An MD step has set all this already.
            yield
            return
        numba.set_num_threads(count)
        _chosen.count = count
        try:
            with announce_compilation(), _blas().limit(limits=1):
                yield
        finally:
            numba.set_num_threads(before)
            _chosen.count = outer


@contextmanager
def blas_threads(size: int) -> Iterator[None]:
    """Lend the cores to BLAS for dense work on matrices of order `size`, if that pays."""
    threads = current_threads() if size >= _THREADED_ORDER else 1
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            threads = max(1, min(threads, int(os.environ[name])))
    has_one = getattr(_chosen, "count", None) is not None  # `kernel_threads` has seen to that.
    with nullcontext() if threads == 1 and has_one else _blas().limit(limits=threads):
        yield
