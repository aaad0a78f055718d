"""The trajectory, the log and the tables of a run. All can be wound back to the moment of a checkpoint."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from ase import Atoms
from ase.io.trajectory import TrajectoryWriter
from ase.parallel import DummyMPI

from ..identity import Identity
from ..io.log import CELL_COLUMNS, COLUMNS, LATER_COLUMNS, LOG, TRAJECTORY
from ..io.names import stored_names
from ..io.provenance import as_output
from ..io.rows import as_csv
from ..runtime.errors import InputError
from . import records

FORMAT_VERSION = 1
EMPTY = {"log_bytes": 0, "trajectory_bytes": 0, "trajectory_header": ""}

_HEADER_BYTES = 48  # Of ASE's format: it holds the number of frames and the place of their index.


class FolderLock:
    """Keeps a second process out of a run's folder. The system drops the lock when its holder dies."""

    def __init__(self, folder: Path) -> None:
        self._handle = None
        if sys.platform != "win32":
            import fcntl

            self._handle = os.open(folder, os.O_RDONLY)
            try:
                fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.release()
                raise InputError(f"Another run is writing to {folder}. Stop it, or choose another folder.") from None
            except OSError:  # Some cluster file systems have no locks.
                pass

    def release(self) -> None:
        if self._handle is not None:
            os.close(self._handle)
            self._handle = None


def _header(name: str) -> bytes:
    return as_csv([("step", "time_fs", *records.COLUMNS[name])])


def _is_table(path: Path) -> bool:
    """Whether a run has written this file, and not the user another of its name."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _header(path.name).startswith(file.readline())


class Outputs:
    """Appends to the files, after cutting off whatever was written after `mark`."""

    def __init__(self, folder: Path, mark: dict[str, Any], atoms: Atoms) -> None:
        self._path = folder / TRAJECTORY
        lengths = {folder / LOG: mark["log_bytes"], self._path: mark["trajectory_bytes"]}
        lengths |= {folder / name: length for name, length in mark.get("tables", {}).items()}
        for path, length in lengths.items():
            if (path.stat().st_size if path.exists() else 0) < length:
                raise InputError(
                    f"{path} is missing or shorter than at the checkpoint. Restore it, or start a new run."
                )
        with (folder / LOG).open("a+b") as log:
            log.seek(max(mark["log_bytes"] - 1, 0))
            if mark["log_bytes"] and log.read(1) != b"\n":
                raise InputError(f"{folder / LOG} was edited after the checkpoint. Restore it, or start a new run.")
            log.truncate(mark["log_bytes"])
        self._path.touch()
        with self._path.open("r+b") as trajectory:
            trajectory.write(bytes.fromhex(mark["trajectory_header"]))
            trajectory.truncate(mark["trajectory_bytes"])
        self._folder, self._log = folder, (folder / LOG).open("ab")
        self._trajectory = TrajectoryWriter(str(self._path), "a", master=True, comm=DummyMPI())
        self._trajectory.set_description({"ase_css_format": FORMAT_VERSION} | stored_names(atoms))
        if not mark["log_bytes"]:
            names = [name for name in COLUMNS + LATER_COLUMNS if atoms.pbc.all() or name not in CELL_COLUMNS]
            self._log.write(",".join(names).encode() + b"\n")
            self._log.flush()
        with (folder / LOG).open("rb") as log:  # A log of an earlier version goes on with the columns that it has.
            self._width = log.readline().count(b",") + 1
        self._tables: dict[str, BinaryIO] = {}
        for name in records.COLUMNS:
            if length := mark.get("tables", {}).get(name, 0):
                os.truncate(folder / name, length)
                self._tables[name] = (folder / name).open("ab")
            elif _is_table(folder / name):
                (folder / name).unlink()

    def add_row(
        self,
        step: int,
        time_fs: float,
        temperature: float,
        energies: Sequence[float],
        seconds: float,
        later: Sequence[float],
    ) -> None:
        cells = [str(step), f"{time_fs:.10g}", f"{temperature:.4f}", *(f"{e:.8f}" for e in energies), f"{seconds:.4f}"]
        self._log.write(",".join([*cells, *(f"{value:.8g}" for value in later)][: self._width]).encode() + b"\n")
        self._log.flush()

    def add_rows(self, step: int, time_fs: float, tables: records.Rows) -> None:
        for name, rows in tables.items():
            if rows and name not in self._tables:
                if (self._folder / name).exists():
                    raise InputError(
                        f"{self._folder / name} is not the run's own, and would be lost. Move it, and resume."
                    )
                self._tables[name] = (self._folder / name).open("ab")
                self._tables[name].write(_header(name))
            if rows:
                self._tables[name].write(as_csv((step, time_fs, *row) for row in rows))
                self._tables[name].flush()

    def add_frame(self, atoms: Atoms, identity: Identity) -> None:
        self._trajectory.write(as_output(atoms, identity))

    def mark(self) -> dict[str, Any]:
        """Put the files on disk, and return their state."""
        for file in (self._log, *self._tables.values()):
            os.fsync(file.fileno())
        with self._path.open("r+b") as trajectory:
            os.fsync(trajectory.fileno())
            header = trajectory.read(_HEADER_BYTES).hex()
        return {
            "log_bytes": self._log.tell(),
            "trajectory_bytes": self._path.stat().st_size,
            "trajectory_header": header,
            "tables": {name: file.tell() for name, file in self._tables.items()},
        }

    def close(self) -> None:
        # Closing ASE's writer would complete a half-written frame, so only its file is closed.
        for file in (self._log, self._trajectory.backend.fd, *self._tables.values()):
            with suppress(OSError):  # All was flushed, unless a write has already failed and been reported.
                file.close()
