"""Molecular dynamics that can be stopped and resumed."""

import argparse
from dataclasses import fields
from pathlib import Path

from ase import Atoms

from ..build.water import water_box
from ..front.calculator import CSSCalculator
from ..io.elements import ISOTOPES
from ..io.log import CHECKPOINT
from ..md.driver import MOST_STEPS, Run, stored_settings
from ..md.protocol import CELL_MOTIONS, CHARGE_DYNAMICS, THERMOSTATS, Protocol
from ..md.summary import describe_outcome
from ..runtime.errors import InputError
from ..runtime.numbers import checked_number
from ..runtime.ranks import Ranks
from .files import files_read
from .model import calculator_for, flagged_keywords
from .options import add_calculator, add_fix, add_reading, chosen_structure, progress

_VERBOSE_FROM = 200_000  # atoms; a step then takes long enough to want its phases reported


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "structure", type=Path, nargs="?", help="a structure file or a run's folder; its last frame is used"
    )
    source.add_argument("--water", type=int, metavar="N", help="start from N molecules of liquid water")
    add_reading(parser)
    parser.add_argument("--steps", type=int, required=True, metavar="N", help="the total, also on resume")
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--resume", action="store_true", help="continue the run in DIR; flags left out keep their values"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    add = parser.add_argument_group("dynamics", argument_default=argparse.SUPPRESS).add_argument
    add("--timestep", type=float, metavar="FS", help="default: 0.5")
    add("--temperature", type=float, metavar="K", help="default: 298")
    add("--thermostat", choices=THERMOSTATS, help="default: gle, which leaves diffusion alone")
    add("--thermostat-time", type=float, metavar="FS", help="its time constant (default: 100)")
    add("--final-temperature", type=float, metavar="K", help="ramp linearly from --temperature to this")
    add("--ramp-steps", type=int, metavar="N", help="the ramp's length (default: the first --steps)")
    add("--pressure", type=float, metavar="BAR", help="run at constant pressure")
    add("--barostat-time", type=float, metavar="FS", help="its time constant (default: 500)")
    add("--cell-motion", choices=CELL_MOTIONS, help="all axes alike, each alone, or z alone (default: isotropic)")
    add("--plumed", metavar="FILE", help="PLUMED's input; its own files go into DIR")
    add("--dynamics", choices=CHARGE_DYNAMICS, help="a density or two per step, or a full SCC (default: extended)")
    add("--rigid-xh", action=argparse.BooleanOptionalAction, help="hold the bonds to hydrogen at their usual lengths")
    add("--hydrogen-mass", type=float, metavar="U", help="taken from the bonded atom; 3 allows 2 fs with --rigid-xh")
    add("--isotopes", type=_isotope, action="append", metavar="SELECTION=MASS", help="like H=D; may be repeated")
    add("--interval", type=int, metavar="N", help="steps between frames (default: 10)")
    add = parser.add_argument_group("recorded with each frame", argument_default=argparse.SUPPRESS).add_argument
    add("--bond-orders", action="store_true", help="Mayer's")
    add("--frontier-orbitals", type=int, nargs="?", const=1, metavar="N", help="on each side of the gap")
    add("--projected-dos", metavar="SELECTION", help="the density of states on these atoms")
    add_fix(parser)
    add_calculator(parser)


def _isotope(text: str) -> tuple[str, float | str]:
    selection, _, mass = text.rpartition("=")
    try:
        return selection, mass if mass in ISOTOPES else float(mass)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a selection, = and a mass in u, D or T; not {text!r}") from None


def run(options: argparse.Namespace, ranks: Ranks) -> None:
    keywords = flagged_keywords(options)
    protocol = {field.name: getattr(options, field.name) for field in fields(Protocol) if field.name in options}
    protocol |= {"isotopes": dict(options.isotopes)} if "isotopes" in options else {}
    resuming = options.resume and ranks.from_first((options.output / CHECKPOINT).exists)
    if resuming:
        stored_keywords, stored_protocol = ranks.from_first(lambda: stored_settings(options.output))
        keywords, protocol = stored_keywords | keywords, stored_protocol | protocol
    elif options.structure is None and options.water is None:
        lacking = f"There is no checkpoint in {options.output}. " if options.resume else ""
        raise InputError(f"{lacking}Give a structure file, or --water N, to start a run.")
    plan = Protocol.of(**protocol)
    if plan.thermostat != "none" and plan.dynamics == "extended":  # Noise and lag outweigh what a finer level gains.
        keywords.setdefault("accuracy", "fast")
    calculator = CSSCalculator(**keywords, communicator=ranks.communicator) if resuming else None
    checked_number("steps", options.steps, int, 0, True, MOST_STEPS)
    structure = ranks.from_first(lambda: _structure(options, plan.seed))
    calculator = calculator or calculator_for(structure, keywords, ranks)
    with progress(ranks.rank == 0 and structure is not None and len(structure) >= _VERBOSE_FROM):
        driver = Run(calculator, plan, options.output, lambda text: ranks.rank or print(text, flush=True))
        atoms = driver.start(
            structure, options.steps, options.resume, options.overwrite, files_read(options, calculator.parameters)
        )
    ranks.from_first(lambda: print(describe_outcome(options.output, atoms)))


def _structure(options: argparse.Namespace, seed: int) -> Atoms | None:
    if options.water is not None:
        if options.cell:
            raise InputError("--water makes its own cell. Leave out --cell.")
        return water_box(options.water, seed=seed)
    return None if options.structure is None else chosen_structure(options)
