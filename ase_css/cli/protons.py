"""Follow each H3O+ and OH- through its hops."""

import argparse
from pathlib import Path

from ..io.rows import write_table
from ..runtime.ranks import Ranks
from .files import PICTURES, check_outputs
from .options import add_trajectory, chosen_frames


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trajectory(parser)
    parser.add_argument("--output", type=Path, metavar="CSV", help="write each ion's oxygen in each frame")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    text = "print rates and diffusion even if the run's thermostat, masses or rigid bonds spoil them"
    parser.add_argument("--insist", action="store_true", help=text)


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.from_first(lambda: _analyse(options))


def _analyse(options: argparse.Namespace) -> None:
    from ..analysis.plots import plot_protons  # Here, so that the other commands start sooner.
    from ..analysis.protons import describe_ions, follow_protons

    check_outputs(options, (options.output, ()), (options.plot, PICTURES))
    ions = follow_protons(chosen_frames(options))
    if options.output:
        rows = [(time, ion.charge, atom) for ion in ions for time, atom in zip(ion.times, ion.atoms, strict=True)]
        write_table(options.output, ("time_fs", "charge", "atom"), sorted(rows, key=lambda row: row[0]))
    if options.plot:
        plot_protons(ions, options.plot)
    print(describe_ions(ions, options.insist))
    if written := [str(path) for path in (options.output, options.plot) if path]:
        print(f"Wrote {', '.join(written)}")
