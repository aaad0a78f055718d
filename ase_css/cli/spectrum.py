"""The infrared spectrum of a run, or the vibrational density of states of a trajectory."""

import argparse
from pathlib import Path

import numpy as np

from ..io.rows import write_table
from ..runtime.errors import InputError
from ..runtime.ranks import Ranks
from .files import PICTURES, check_outputs
from .options import add_trajectory, chosen_frames


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trajectory(parser)
    parser.add_argument("--kind", choices=("ir", "vdos"), required=True)
    parser.add_argument("--output", type=Path, required=True, metavar="CSV")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    parser.add_argument("--selection", default="all", help="for vdos: the atoms, like 'solute' (default: all)")
    parser.add_argument(
        "--window", type=float, default=2000.0, metavar="FS", help="longer resolves more (default: 2000)"
    )


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.from_first(lambda: _analyse(options))


def _analyse(options: argparse.Namespace) -> None:
    from ..analysis import infrared_spectrum, vibrational_dos  # Here, so that the other commands start sooner.
    from ..analysis.plots import plot_spectrum

    check_outputs(options, (options.output, ()), (options.plot, PICTURES))
    if options.kind == "vdos":
        spectrum = vibrational_dos(chosen_frames(options), options.selection, options.window)
        title, columns = f"Vibrational density of states: {options.selection}", ["modes_per_cm-1", "error"]
    elif (options.selection, options.start, options.stop, options.stride) != ("all", 0, None, 1):
        raise InputError(
            "An infrared spectrum is of all atoms and every step. To leave out a run's start, use --last-ps."
        )
    else:
        folder = options.trajectory.parent if options.trajectory.is_file() else options.trajectory
        spectrum = infrared_spectrum(folder, options.last_ps, options.window)
        title = "Infrared spectrum"
        columns = ["intensity_km_mol_per_cm-1", "error", *["alpha_n_cm-1"] * (spectrum.absorption is not None)]
    table = [*spectrum[:3], *([] if spectrum.absorption is None else [spectrum.absorption])]
    write_table(options.output, ["wavenumber_cm-1", *columns], np.transpose(table))
    if options.plot:
        plot_spectrum(spectrum, title, options.plot)
    print(f"{title}, in {spectrum.unit}, resolved to {4 * spectrum.wavenumbers[1]:.0f} cm⁻¹")
    print(f"Wrote {', '.join(str(path) for path in (options.output, options.plot) if path)}")
