"""What a user gets: a cold single point, an MD step, picoseconds per day and memory, by kind of system, at `fast`."""

import json
import tempfile
import time
import warnings

from ase.build import molecule
from hard_systems import with_solute
from harness import Table, in_new_process, parser, peak_bytes, solved

from ase_css import read_structure, run_md, water_box
from ase_css.analysis import read_log

RIGID = {"timestep": 2, "rigid_xh": True, "hydrogen_mass": 3}
UNTIMED = 8  # steps; the first five converge their charges


def measure(name: str) -> dict:
    mio, three_ob = {"parameters": options.parameters}, {"parameters": options.dftb3, "electronic_temperature": 300}
    build, keywords, protocol = {
        "water": (lambda: water_box(10_000), {"parameters": "water-1"}, {}),
        "rigid": (lambda: water_box(10_000), {"parameters": "water-1"}, RIGID),
        "water-2": (lambda: water_box(10_000), {"parameters": "water-2"}, {}),
        "small": (lambda: water_box(64), {"parameters": "water-2"}, {}),
        "mio": (lambda: water_box(4096), mio, {}),
        "c60": (lambda: with_solute(molecule("C60")), mio, {}),
        "methane": (lambda: with_solute(molecule("CH4")), mio, {}),
        "methyl": (lambda: with_solute(molecule("CH3")), mio, {}),
        "d3": (lambda: water_box(10_000), three_ob | {"dispersion": "d3bj"}, {}),
        "protein": (lambda: read_structure(options.protein), three_ob | {"charge": options.charge}, RIGID),
        "gfn2": (lambda: water_box(1000), {"parameters": "gfn2-xtb"}, {}),
        "gfn1": (lambda: water_box(216), {"parameters": "gfn1-xtb"}, {}),
    }[name]
    keywords, atoms = keywords | {"accuracy": "fast"}, build()
    solved(water_box(64), **keywords | {"charge": 0, "solver": "css"})  # Loads the kernels.
    start = time.perf_counter()
    atoms = solved(atoms, **keywords)
    cold = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        run_md(atoms, folder, UNTIMED + options.steps, **protocol)
        step = read_log(folder)["seconds"][UNTIMED + 1 :].mean()
    per_day = 86.4 * protocol.get("timestep", 0.5) / step
    return {"atoms": len(atoms), "cold_s": cold, "step_s": step, "ps_per_day": per_day, "peak_GB": peak_bytes() / 1e9}


arguments = parser(__doc__)
arguments.add_argument(
    "systems", nargs="+", help="water, rigid, water-2, small, mio, c60, methane, methyl, d3, protein, gfn2, gfn1"
)
arguments.add_argument("--dftb3", default="3ob-3-1", help="the name or folder of 3ob")
arguments.add_argument("--protein", default="", help="a solvated PDB file")
arguments.add_argument("--charge", type=int, default=0, help="the protein's")
arguments.add_argument("--steps", type=int, default=8, help="how many are timed")
arguments.add_argument("--child", action="store_true", help="measure in this process, and print JSON")
options = arguments.parse_args()
warnings.simplefilter("ignore")
if options.child:
    print(json.dumps(measure(options.systems[0])))
else:
    table = Table(options.output / "dynamics.csv")
    flags = [f"--{name}={getattr(options, name)}" for name in ("parameters", "dftb3", "protein", "charge", "steps")]
    for system in options.systems:  # Each in a new process, whose peak memory is its own.
        table.add(system=system, **json.loads(in_new_process(__file__, system, "--child", *flags)))
