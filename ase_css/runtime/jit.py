"""The one way kernels are compiled: cached on disk where possible, and never silently."""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache

# Sums may be reordered and fused; NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def kernel(
    parallel: bool = False, reorder: bool = False, inline: bool = False, allocates: bool = True
) -> Callable[[Callable], Any]:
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
            # Where a helper allocates nothing, counting references to its arrays would cost more than it does.
            "_nrt": allocates and not inline,
        }
        compiled = numba.njit(**options)(function)
        with suppress(RuntimeError):  # Neither the install nor the home folder is writable.
            compiled._cache = _SourceCache(function)
        return compiled

    return decorate


class _SourceCache(FunctionCache):
    """Numba's cache looks at a kernel's own file alone, but the code holds its callees and constants from others."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _sources_digest(Path(inspect.getfile(function)))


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


def _only_prange() -> Any:
    options = numba.core.cpu.ParallelOptions(False)
    options.enabled = options.prange = True
    return options


@cache
def _say_compiling() -> None:
    print(
        "ase_css: compiling kernels for this CPU, which may take a few minutes. They are cached for later runs "
        "(`ase-css compile` does all ahead; set NUMBA_CACHE_DIR if neither the install nor your home folder "
        "is writable).",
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
