"""Regenerates the built-in set, water-1."""

import argparse
import logging
from pathlib import Path

from ..io.reference import read_reference
from ..runtime.timing import logger
from .repulsive import write_set
from .water import NOTE, SCHEDULE, gas_phase_set, liquid_inversion

parser = argparse.ArgumentParser(prog="python -m ase_css.fitting", description=__doc__)
parser.add_argument("output", type=Path, help='receives the folders "gas-phase", "inversion" and "water-1"')
parser.add_argument("--liquid", type=Path, metavar="TABLE", help="intermolecular g_OO and g_OH to fit; it resumes")
options = parser.parse_args()

targets = read_reference(options.liquid) if options.liquid else None
write_set(options.output / "gas-phase", gas_phase_set())
if targets:
    logging.basicConfig(format="%(message)s")
    logger.setLevel(logging.INFO)
    logger.addFilter(lambda record: record.module == "inversion")
    inversion = liquid_inversion(options.output / "gas-phase", targets, options.output / "inversion")
    write_set(options.output / "water-1", inversion.run(SCHEDULE), NOTE)
