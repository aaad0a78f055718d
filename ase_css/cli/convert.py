"""Write a trajectory for MDAnalysis, VMD and other programs."""

import argparse
from pathlib import Path

from ..runtime.ranks import Ranks
from .files import check_outputs
from .options import add_trajectory, chosen_frames


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trajectory(parser)
    parser.add_argument("output", type=Path, help=".dcd, .xtc or .trr, each with a .pdb beside it; or .extxyz or .xyz")


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.from_first(lambda: _convert(options))


def _convert(options: argparse.Namespace) -> None:
    from ..analysis.export import FORMATS, export  # Here, so that the other commands start sooner.

    check_outputs(options, (options.output, FORMATS))
    count, topology = export(chosen_frames(options), options.output, (options.trajectory, options.topology))
    print(f"Wrote {count:,} frame{'s' * (count > 1)} to {options.output}", end="")
    print(f", and their topology to {topology}" if topology else "")
