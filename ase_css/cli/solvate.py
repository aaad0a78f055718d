"""Put a solute in a box of liquid water."""

import argparse
from pathlib import Path

from ..build.solvation import solvate
from ..io.charge import set_total_charge
from ..io.writing import STRUCTURE_FORMATS, check_format, write_structure
from ..keywords import clean
from ..md.summary import density_of
from ..runtime.ranks import Ranks
from ..validation import total_charge
from .options import add_structure, check_target, chosen_structure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_structure(parser)
    parser.add_argument("--output", type=Path, required=True, metavar="FILE", help=", ".join(STRUCTURE_FORMATS))
    parser.add_argument("--padding", type=float, default=10.0, metavar="Å", help="water on each side (default: 10)")
    parser.add_argument("--charge", type=float, help="the solute's, to store in the output (default: the file's)")
    parser.add_argument("--seed", type=int, default=0, help="chooses the piece of liquid (default: 0)")


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.from_first(lambda: _solvate(options))


def _solvate(options: argparse.Namespace) -> None:
    check_target(options.output, options.structure, STRUCTURE_FORMATS)
    solute = chosen_structure(options)
    if options.charge is not None:
        set_total_charge(solute, clean("charge", options.charge))
    box = solvate(solute, options.padding, options.seed)
    check_format(options.output, box)
    write_structure(options.output, box)
    sides = " x ".join(f"{length:.2f}" for length in box.cell.lengths())
    print(
        f"System:   {solute.get_chemical_formula()} with charge {total_charge(box):g}, and "
        f"{(len(box) - len(solute)) // 3:,} waters; {len(box):,} atoms\n"
        f"Box:      {sides} Å, {density_of(box):.3f} g/cm³\n"
        f"Wrote {options.output}"
    )
