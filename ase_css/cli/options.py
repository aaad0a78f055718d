"""Flags that several subcommands share."""

import argparse
import logging
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ase import Atoms
from tqdm import tqdm

from ..engine.selection import SOLVERS
from ..io.structures import read_structure
from ..md.constraints import drop_drivers_constraints
from ..runtime.accuracy import LIMITS
from ..runtime.timing import logger


def add_structure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("structure", type=Path, help="a structure file or a run's folder; its last frame is used")
    add_reading(parser)


def chosen_structure(options: argparse.Namespace) -> Atoms:
    atoms = read_structure(options.structure, options.cell, options.types)
    drop_drivers_constraints(atoms)
    return atoms


def add_trajectory(parser: argparse.ArgumentParser) -> None:
    """Add the trajectory, and the flags that `chosen_frames` reads."""
    parser.add_argument("trajectory", type=Path, help="a trajectory, or a run's folder")
    parser.add_argument(
        "--topology", type=Path, metavar="FILE", help="for XTC, TRR and DCD: a structure with its atoms"
    )
    parser.add_argument("--start", type=int, default=0, metavar="N", help="the first frame to use, counted from 0")
    parser.add_argument("--stop", type=int, metavar="N", help="the first frame not to use")
    parser.add_argument("--stride", type=int, default=1, metavar="N", help="use every Nth frame")
    parser.add_argument("--last-ps", type=float, metavar="T", help="use only the last T picoseconds")
    add_reading(parser)


def chosen_frames(options: argparse.Namespace) -> Iterator[Atoms]:
    from ..analysis.frames import read_frames  # Here, so that the other commands start sooner.

    choice = {name: getattr(options, name) for name in ("topology", "start", "stop", "stride")}
    return read_frames(options.trajectory, options.last_ps, options.cell, options.types, **choice)


def add_fix(parser: argparse.ArgumentParser) -> None:
    text = "hold these atoms still, like 'solute', '0-11' or 'z<5'"
    parser.add_argument("--fix", metavar="SELECTION", default=argparse.SUPPRESS, help=text)


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the flags that supply what a structure file lacks."""
    add_cell(parser)
    parser.add_argument("--types", metavar="O,H", help="the elements of numbered atom types, as in LAMMPS's files")


def add_cell(parser: argparse.ArgumentParser) -> None:
    text = "make it periodic with this cell: 1 or 3 lengths in Å, or 3 lengths and 3 angles"
    parser.add_argument("--cell", type=_numbers, metavar="A [B C [ALPHA BETA GAMMA]]", help=text)


def join_numbers(arguments: Sequence[str]) -> list[str]:
    """Make one argument of a flag and its list of numbers. Left to itself, argparse would take a file's name too."""
    joined: list[str] = []
    for argument in arguments:
        flag, equals, _ = joined[-1].partition("=") if joined else ("", "", "")
        takes_list = len(flag) > 3 and "--cell".startswith(flag) or flag.startswith("--electric")
        if takes_list and re.fullmatch(r"[-+.\d][-+.,\deE]*|nan|inf", argument):
            joined[-1] += ("," if equals else "=") + argument
        else:
            joined.append(argument)
    return joined


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, not {text!r}") from None


def _by_element(convert: Callable[[str], Any]) -> Callable[[str], dict[str, Any]]:
    def element_values(text: str) -> dict[str, Any]:
        entries = [entry for entry in re.sub(r"[{}\"' ]", "", text).split(",") if entry not in ("", "none")]
        try:
            return {key.capitalize(): convert(value) for key, value in (re.split("[=:]", entry) for entry in entries)}
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected NAME=VALUE, separated by commas, not {text!r}") from None

    return element_values


def _or_none(text: str) -> str | None:
    return None if text == "none" else text


def _dispersion(text: str) -> str | dict[str, Any] | None:
    method, _, damping = text.partition(",")
    return (
        {"method": method} | {name.lower(): value for name, value in _by_element(float)(damping).items()}
        if damping
        else _or_none(method)
    )


def add_calculator(parser: argparse.ArgumentParser) -> None:
    """Add the calculator's keywords. A flag that is not given stays out of the namespace."""
    text = "A structure that ase-css has computed brings its model, and these flags change it."
    add = parser.add_argument_group("calculator", text, argument_default=argparse.SUPPRESS).add_argument
    add(
        "--parameters",
        metavar="SET",
        help="gfn2-xtb, gfn1-xtb, a DFTB set or a folder of .skf files (default: water-2, for water and its ions)",
    )
    add("--solver", choices=SOLVERS, help="default: auto")
    add("--accuracy", choices=tuple(LIMITS), help="default: normal; for md with a thermostat, fast")
    add("--charge", type=float, help="total charge (default: the file's)")
    add("--electronic-temperature", type=float, metavar="K", help="default: 300")
    add("--max-angular-momentum", type=_by_element(str), metavar="S=d,…", help="a known set brings its own")
    add("--shell-resolved", action=argparse.BooleanOptionalAction, help="default: as the set needs")
    add("--hubbard-derivatives", type=_by_element(float), metavar="H=-0.1857,…", help="turns on DFTB3; none: off")
    add("--hydrogen-damping", type=float, metavar="EXPONENT", help="X-H damping; 0: off")
    add("--dispersion", type=_dispersion, metavar="d3bj[,s8=…,a1=…,a2=…]", help="default damping: 3ob's; none: off")
    add(
        "--correction",
        type=_or_none,
        metavar="aqueous|FILE",
        help="built in, or from ase-css fit; none: off",
    )
    add("--unpaired-electrons", type=int, metavar="N", help="default: the file's")
    add("--spin-constants", type=_by_element(float), metavar="O=-0.0278,…", help="Hartree; a known set brings its own")
    add("--electric-field", type=_numbers, metavar="X Y Z", help="V/Å, along directions that are not periodic")
    add("--max-memory-gb", type=float, metavar="GB", help="per rank (default: what is free)")
    add("--scc-tolerance", type=float, metavar="E", help="default: follows the accuracy")
    add("--max-scc-iterations", type=int, metavar="N", help="default: 100")
    add("--seed", type=int, help="of all random numbers (default: 0)")


class _BesideBar(logging.Handler):
    def __init__(self, bar: tqdm) -> None:
        super().__init__()
        self._bar = bar

    def emit(self, record: logging.LogRecord) -> None:
        if time.time() - self._bar.last_print_t > self._bar.mininterval:
            self._bar.set_postfix_str(record.getMessage().strip())


@contextmanager
def progress(shown: bool, bar: tqdm | None = None) -> Iterator[None]:
    """Show the SCC iterations and long phases on stderr, or beside a `bar` that has stood still for a while."""
    handler, level = logging.StreamHandler() if bar is None else _BesideBar(bar), logger.level
    if shown:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
