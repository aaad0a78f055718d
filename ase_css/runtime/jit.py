"""The one way kernels are compiled: cached on disk where possible, and never silently."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
from numba.core import event

# Sums may be reordered and fused; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def kernel(parallel: bool = False, reorder: bool = False, inline: bool = False) -> Callable[[Callable], Any]:
    """Return a decorator that compiles with Numba.

    `reorder` lets reductions be vectorised. Numba optimises a parallel loop or a callee once more for the cache, and
    reordered sums would then round differently in the first run and in later ones. So it is for serial kernels
    that only Python calls, or whose last bits nothing depends on.
    """

    def decorate(function: Callable) -> Any:
        options = {
            # Only explicit prange loops are threaded, which also halves the compile time.
            "parallel": parallel and _only_prange(),
            "fastmath": _REORDER if reorder else {"contract"},
            "error_model": "numpy",
            "forceinline": inline,
            "no_cfunc_wrapper": True,
            # Inlined helpers allocate nothing, and counting references to their arrays would cost more than they do.
            "_nrt": not inline,
        }
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Neither the install nor the home folder is writable.
            return numba.njit(**options)(function)

    return decorate


def _only_prange() -> Any:
    options = numba.core.cpu.ParallelOptions(False)
    options.enabled = options.prange = True
    return options


@cache
def _say_compiling() -> None:
    print(
        "ase_css: compiling kernels for this CPU, which takes up to a minute. They are cached for later runs "
        "(set NUMBA_CACHE_DIR if neither the install nor your home folder is writable).",
        file=sys.stderr,
        flush=True,
    )


class _CompileListener(event.Listener):
    def on_start(self, _: event.Event) -> None:
        _say_compiling()

    def on_end(self, _: event.Event) -> None:
        """Nothing is said when a kernel is ready."""


@contextmanager
def announce_compilation() -> Iterator[None]:
    """Say on stderr, once per process, when a kernel is missing from the cache."""
    with event.install_listener("numba:compile", _CompileListener()):
        yield
