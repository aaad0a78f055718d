"""The one way kernels are compiled: cached on disk where possible, and never silently."""

import gc
import hashlib
import inspect
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from .interpreter import interpreted

# Sums may be reordered and fused; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}
_REPORT_EVERY = 8.0  # seconds
_COMPILING = (
    "compiling kernels for this CPU. MD needs about 100, which take up to a minute. They are cached for later runs "
    "(`ase-css compile` does all ahead; set NUMBA_CACHE_DIR if neither the install nor your home folder is writable)."
)


def kernel(
    parallel: bool = False, reorder: bool = False, inline: bool = False, allocates: bool = True
) -> Callable[[Callable], Any]:
    """Return a decorator that compiles with Numba.

    A `parallel` kernel has a loop over `thread_range`, or calls one that has. One that is `inline`, or `allocates`
    nothing, is a helper for other kernels. `reorder` lets reductions be vectorised. Numba optimises a callee once more
    for the cache, and reordered sums would then round differently in the first run and in later ones. So it is for
    kernels that only Python calls, or whose last bits nothing depends on.
    """

    def decorate(function: Callable) -> Any:
        helper = inline or not allocates
        options = {
            "nopython": True,
            "nogil": parallel,  # A thread that allocates may need the lock, if memory is being traced.
            "fastmath": _REORDER if reorder else {"contract"},
            "error_model": "numpy",
            "forceinline": inline,
            "no_cfunc_wrapper": True,
            "no_cpython_wrapper": helper,
            # Where a helper allocates nothing, counting references to its arrays would cost more than it does.
            "_nrt": not helper,
        }
        compiled = (_Helper if helper else _Kernel)(function, targetoptions=options)
        with suppress(RuntimeError):  # Neither the install nor the home folder is writable.
            compiled._cache = _SourceCache(function)
        return compiled

    return decorate


class _Kernel(CPUDispatcher):
    def get_call_template(self, args: tuple, kws: dict) -> Any:
        """Numba would compile a callee anew for each constant that it is given. Inlining does as much for speed."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)

    def _compile_for_args(self, *args: Any) -> Callable:
        """Return what serves a call from Python for which no machine code has been loaded."""
        if (plain := interpreted(self)) and not self._is_cached(tuple(map(self.typeof_pyval, args))):
            return plain
        return super()._compile_for_args(*args)

    def _is_cached(self, signature: tuple) -> bool:
        return isinstance(self._cache, _SourceCache) and self._cache.holds(signature, self.targetctx.codegen())

    def compile(self, signature: Any) -> Callable:
        if self.targetoptions["nogil"]:
            numba.get_num_threads()  # It loads the library of threads, to which the code is linked.
        with _collector_paused():
            return super().compile(signature)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes so many objects that searching them for cycles would take an eighth of its time."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


class _Helper(_Kernel):
    """It is compiled only for other kernels, so Python gets the function as it is written."""

    def __call__(self, *args: Any) -> Any:
        return self.py_func(*args)


class _SourceCache(FunctionCache):
    """Numba's cache looks at a kernel's own file alone, but the code holds its callees and constants from others."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _sources_digest(Path(inspect.getfile(function)))

    def holds(self, signature: tuple, codegen: Any) -> bool:
        return self._index_key(signature, codegen) in self._cache_file._load_index()


@cache
def _sources_digest(path: Path) -> str:
    """Return a digest of a module and of all of the package that it imports, however indirectly."""
    found, waiting = set(), [path]
    while waiting:
        if (module := waiting.pop()) not in found and module.is_file():
            found.add(module)
            waiting += _source(module)[1]
    return hashlib.sha256(b"".join(_source(module)[0] for module in sorted(found))).hexdigest()


@cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """Return a module's digest, and the files that its relative imports may refer to."""
    text, imported = path.read_text(encoding="utf-8"), []
    for dots, name, members in re.findall(r"^from (\.+)([\w.]*) import (.*)", text, re.MULTILINE):
        target = path.parents[len(dots) - 1].joinpath(*name.split("."))
        imported += [target.with_suffix(".py"), *(target / f"{member}.py" for member in re.findall(r"\w+", members))]
    return hashlib.sha256(text.encode()).digest(), imported


class _CompileListener(event.Listener):
    """Says on stderr that kernels are being compiled, and from time to time how far that has come."""

    def __init__(self) -> None:
        self._count, self._first, self._last = 0, 0.0, 0.0

    def on_start(self, started: event.Event) -> None:
        if not isinstance(dispatcher := started.data["dispatcher"], _Kernel):
            return
        now, self._count = time.monotonic(), self._count + 1
        if self._count == 1:
            self._first, text = now, _COMPILING
        elif now - self._last >= _REPORT_EVERY:
            where = dispatcher.py_func.__module__.removeprefix("ase_css.")
            text = f"{self._count - 1} kernels in {now - self._first:.0f} s; now those of {where}"
        else:
            return
        self._last = now
        print(f"ase_css: {text}", file=sys.stderr, flush=True)

    def on_end(self, _: event.Event) -> None:
        """Nothing is said when a kernel is ready."""


_LISTENER = _CompileListener()


@contextmanager
def announce_compilation() -> Iterator[None]:
    """Say on stderr when kernels are missing from the cache."""
    with event.install_listener("numba:compile", _LISTENER):
        yield
