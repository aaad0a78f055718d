"""The CSS paper's run: 10,000 waters, NVT at 298 K, 0.5 fs, 10 ps, RDFs from the last 1 ps. Run again to resume."""

import argparse
import sys
from pathlib import Path

from ase_css import CSSCalculator, run_md, water_box
from ase_css.analysis import compute_rdf, peak_table, plot_rdf, read_frames

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--molecules", type=int, default=10_000)
parser.add_argument("--parameters", help="default: water-2")
parser.add_argument("--ps", type=float, default=10.0)
parser.add_argument("--rigid", action="store_true", help="rigid bonds at 2 fs, which is three times as fast")
parser.add_argument("--output", type=Path, default=Path("paper"))
options = parser.parse_args()

atoms = water_box(options.molecules)
atoms.calc = CSSCalculator(options.parameters, accuracy="fast")
protocol = {"timestep": 2, "rigid_xh": True, "hydrogen_mass": 3} if options.rigid else {"timestep": 0.5}
steps = round(1000 * options.ps / protocol["timestep"])
run_md(atoms, options.output, steps, resume=True, temperature=298, interval=20, **protocol)

frames = read_frames(options.output / "trajectory.traj", last_ps=min(1.0, options.ps / 2))
rdf = compute_rdf(frames, intermolecular=True)
rdf.write_csv(options.output / "rdf.csv")
plot_rdf(rdf, options.output / "rdf.png")
sys.stdout.reconfigure(errors="replace")  # For consoles that cannot print Å.
print(peak_table(rdf))
print(f"wrote the run, rdf.csv and rdf.png to {options.output}")
