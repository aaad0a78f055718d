"""Streaming the frames of a trajectory."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from ase import Atoms

from ..io.structures import TornFrameError, iterate_structures
from ..keywords import checked_number
from ..runtime.errors import InputError


def frame_time(atoms: Atoms) -> float:
    if "time_fs" not in atoms.info:
        raise InputError(
            "The frames carry no time. Use all of them, or a trajectory from ase-css md or from ASE's dynamics "
            "with trajectory=..., or set atoms.info['time_fs'] when writing."
        )
    return float(atoms.info["time_fs"])


def read_frames(
    path: str | Path,
    last_ps: float | None = None,
    cell: Sequence[float] | None = None,
    types: Sequence[str] | None = None,
) -> Iterator[Atoms]:
    """Yield the frames of a trajectory or of a run's folder, or those of its `last_ps` picoseconds.

    A torn last frame is left out, with a warning. `cell` and `types` are those of `read_structure`.
    """
    start = None
    if last_ps is not None:
        span = 1000 * checked_number("last_ps", last_ps, float, 0, False)
        with warnings.catch_warnings(action="ignore"):
            times = [frame_time(atoms) for atoms in _whole_frames(path, cell, types)]
        if times and span > times[-1] - times[0] + 1e-6:
            warnings.warn(f"{path} spans only {(times[-1] - times[0]) / 1000:g} ps; using all of it.", stacklevel=2)
        start = max(times, default=0.0) - span - 1e-6
    for atoms in _whole_frames(path, cell, types):
        if start is None or frame_time(atoms) >= start:
            yield atoms


def _whole_frames(path: str | Path, cell: Sequence[float] | None, types: Sequence[str] | None) -> Iterator[Atoms]:
    try:
        yield from iterate_structures(path, cell, types)
    except TornFrameError as error:
        warnings.warn(f"{error} Using the frames before it.", stacklevel=2)
