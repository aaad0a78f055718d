"""Pack any mixture of molecules and ions into a periodic box, ready for MD."""

import argparse
from pathlib import Path

from ..build.packing import pack
from ..io.writing import STRUCTURE_FORMATS
from ..runtime.errors import InputError
from ..runtime.ranks import Ranks
from .files import check_outputs
from .solvate import contents, finish


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--add", nargs=2, action="append", required=True, metavar=("FILE|SMILES", "COUNT"), help="may be repeated")
    add("--density", type=float, required=True, metavar="G/CM3")
    add("--output", type=Path, required=True, metavar="FILE", help=", ".join(STRUCTURE_FORMATS))
    add("--seed", type=int, default=0, help="the same one gives the same box (default: 0)")


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.from_first(lambda: _pack(options))


def _pack(options: argparse.Namespace) -> None:
    check_outputs(options, (options.output, STRUCTURE_FORMATS))
    for source, count in options.add:
        if not (count.isascii() and count.isdigit() and len(count) < 20):
            raise InputError(f"--add takes a molecule and a whole number, like CCO 100; not {source} {count}.")
    box = pack([(source, int(count)) for source, count in options.add], options.density, options.seed)
    print(f"System:   {contents(box)}; {len(box):,} atoms")
    finish(box, options.output)
