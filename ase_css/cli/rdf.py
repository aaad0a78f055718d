"""Radial distribution functions and coordination numbers of a trajectory."""

import argparse
import warnings
from pathlib import Path

from ..runtime.ranks import Ranks
from .files import PICTURES, check_outputs
from .options import add_trajectory, chosen_frames


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trajectory(parser)
    text = "one RDF between two selections, like 'solute N' 'water O' (default: all pairs of elements)"
    parser.add_argument("--between", nargs=2, metavar=("A", "B"), help=text)
    parser.add_argument("--output", type=Path, metavar="CSV", help="write the curves")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    parser.add_argument("--rmax", type=float, metavar="Å", help="default: 10, or half the cell if that is less")
    parser.add_argument("--bins", type=int, metavar="N", help="default: bins of 0.04 Å")
    parser.add_argument("--intermolecular", action="store_true", help="leave out pairs within a molecule")
    parser.add_argument("--reference", type=Path, metavar="FILE", help="a table of g(r) to compare with")


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.from_first(lambda: _analyse(options))


def _analyse(options: argparse.Namespace) -> None:
    # Imported here, so that the other commands start sooner.
    from ..analysis import compute_rdf, peak_table, plot_rdf, read_reference
    from ..analysis.deviation import deviation

    check_outputs(options, (options.output, ()), (options.plot, PICTURES))
    reference = read_reference(options.reference) if options.reference else {}
    rdf = compute_rdf(chosen_frames(options), options.rmax, options.bins, options.intermolecular, options.between)
    if options.output:
        rdf.write_csv(options.output)
    if options.plot:
        plot_rdf(rdf, options.plot, reference, options.reference.name if reference else "")
    print(peak_table(rdf))
    for pair in (pair for pair in rdf.g if pair in reference):
        rms, low, high = deviation(rdf.r, rdf.g[pair], reference[pair])
        print(f"{pair}: rms deviation from the reference {rms:.3f}, from {low:.2f} to {high:.2f} Å")
    if reference and not set(reference) & set(rdf.g):
        warnings.warn(
            f"{options.reference} has {', '.join(reference)}, none of which is in the trajectory.", stacklevel=2
        )
    if written := [str(path) for path in (options.output, options.plot) if path]:
        print(f"Wrote {', '.join(written)}")
