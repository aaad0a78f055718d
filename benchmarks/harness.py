"""What the benchmarks share: their flags, their boxes, the machine's yardstick and their output."""

import argparse
import csv
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from ase import Atoms

from ase_css import CSSCalculator, read_structure, water_box
from ase_css.engine.problem import Problem
from ase_css.models.protocol import System
from ase_css.runtime.timing import Timer

REFERENCE_SGEMM = 196.0
"""GFLOP/s of the two cores for which the targets are stated."""


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--parameters", default="mio-1-1", help="a set's name or folder (default: mio-1-1)")
    result.add_argument("--output", type=Path, default=Path("results"), help="folder for the CSV files and plots")
    return result


def liquid(source: str) -> Atoms:
    """Return a box from a number of molecules, a structure file, or "FILE:2x2x1" for its supercell."""
    if source.isdigit():
        return water_box(int(source))
    supercell = re.fullmatch(r"(.*):(\d+)x(\d+)x(\d+)", source)
    atoms = (
        read_structure(supercell[1]) * [int(n) for n in supercell.groups()[1:]] if supercell else read_structure(source)
    )
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Return the shortest wall time of several runs; on a shared machine the rest is other people's load."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def sgemm() -> float:
    """Return the GFLOP/s of a float32 matrix product on all cores."""
    matrix = np.ones((3000, 3000), np.float32)
    rate = 2 * 3000**3 / seconds(lambda: matrix @ matrix, 5) / 1e9
    time.sleep(0.3)  # Until BLAS's workers stop spinning.
    return rate


def peak_bytes() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def solved(atoms: Atoms, **keywords: Any) -> Atoms:
    """Return a copy of the atoms with a new calculator, after a calculation from a cold start."""
    atoms = atoms.copy()
    atoms.calc = CSSCalculator(**keywords)
    atoms.get_forces()
    return atoms


def problem_of(atoms: Atoms) -> tuple[Problem, np.ndarray]:
    """Return the SCC map of solved atoms with its solver prepared, and their moments. Needs `kernel_threads`."""
    engine = atoms.calc._engine
    layout, solver = engine._layout, engine._solver
    system = System(layout.reference, engine.species[layout.order])
    problem = Problem(engine.model, system, solver, engine.options.electrons, engine._timer)
    problem.prepare(layout.reference)
    return problem, engine._history.best[0][layout.order]


def phases(timer: Timer, work: Callable[[], Any]) -> dict[str, float]:
    """Return the seconds that `work` spends in each phase."""
    timer.seconds = {}
    work()
    return timer.seconds


def in_new_process(*arguments: Any, launcher: Sequence[str] = (), **environment: str) -> str:
    """Return what the interpreter prints for these arguments."""
    command = [*launcher, sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, check=True, text=True, stdout=subprocess.PIPE).stdout


class Table:
    """Prints each row and rewrites the CSV file, so an interrupted benchmark keeps what it has."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path, self.rows = path, []

    def add(self, **row: Any) -> None:
        self.rows.append(row)
        print(*(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items()), sep="  ", flush=True)
        with self.path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(name for each in self.rows for name in each)))
            writer.writeheader()
            writer.writerows(self.rows)

    def column(self, name: str, **where: Any) -> np.ndarray:
        return np.array([row[name] for row in self.rows if all(row[k] == v for k, v in where.items())])
