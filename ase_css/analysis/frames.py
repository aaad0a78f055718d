"""Streaming the frames of a trajectory."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from ase import Atoms

from ..io.formats.binary import BINARY_FORMATS, binary_frames
from ..io.structures import TornFrameError, iterate_structures
from ..runtime.errors import InputError
from ..runtime.numbers import checked_number

_MOST_FRAMES = sys.maxsize


def frame_time(atoms: Atoms) -> float:
    if "time_fs" not in atoms.info:
        raise InputError(
            "The frames carry no time. Use all of them, or a trajectory from ase-css md or from ASE's dynamics "
            "with trajectory=..., or set atoms.info['time_fs'] when writing."
        )
    return float(atoms.info["time_fs"])


def evenly_spaced(times: list[float], what: str) -> int:
    """Return how many of the frames to use, or refuse them. A run's last frame may come early."""
    slack = 1e-6 * max([1.0, *times[-1:]])  # Some formats store times in single precision.
    count = len(times) - (len(times) > 2 and times[-1] - times[-2] < times[1] - times[0] - slack)
    if count < 2 or np.ptp(np.diff(times[:count])) > slack or times[1] <= times[0]:
        raise InputError(f"{what} needs two or more frames whose times are evenly spaced.")
    return count


def read_frames(
    path: str | Path,
    last_ps: float | None = None,
    cell: Sequence[float] | None = None,
    types: Sequence[str] | None = None,
    *,
    topology: str | Path | None = None,
    start: int = 0,
    stop: int | None = None,
    stride: int = 1,
) -> Iterator[Atoms]:
    """Yield the frames [start:stop:stride] of a trajectory or of a run's folder, and of those the `last_ps`.

    XTC, TRR and DCD files need a `topology`: a structure file with the same atoms. A torn last frame is left out,
    with a warning. `cell` and `types` are those of `read_structure`.
    """
    start = checked_number("start", start, int, 0, True, _MOST_FRAMES)
    stride = checked_number("stride", stride, int, 1, True, _MOST_FRAMES)
    stop = None if stop is None else checked_number("stop", stop, int, start, False, _MOST_FRAMES)

    def in_range() -> Iterator[Atoms]:
        return islice(_whole_frames(Path(path), topology, cell, types), start, stop, stride)

    earliest, found = None, False
    if last_ps is not None:
        span = 1000 * checked_number("last_ps", last_ps, float, 0, False)
        with warnings.catch_warnings(action="ignore"):
            times = [frame_time(atoms) for atoms in in_range()]
        if times and span > times[-1] - times[0] + 1e-6:
            warnings.warn(f"{path} spans only {(times[-1] - times[0]) / 1000:g} ps; using all of it.", stacklevel=2)
        earliest = max(times, default=0.0) - span - 1e-6
    for atoms in in_range():
        if earliest is None or frame_time(atoms) >= earliest:
            found = True
            yield atoms
    if not found:
        raise InputError(f"{path} has no frame {start}; they are counted from 0. Start earlier.")


def _whole_frames(
    path: Path, topology: str | Path | None, cell: Sequence[float] | None, types: Sequence[str] | None
) -> Iterator[Atoms]:
    if topology is not None and path.suffix.lower() not in BINARY_FORMATS:
        raise InputError(f"{path} names its own atoms. A topology is for {', '.join(BINARY_FORMATS)}; leave it out.")
    try:
        if path.suffix.lower() in BINARY_FORMATS:
            yield from binary_frames(path, topology, cell, types)
        else:
            yield from iterate_structures(path, cell, types)
    except TornFrameError as error:
        warnings.warn(f"{error} Using the frames before it.", stacklevel=2)
