"""What the default thermostat does to liquid water: how fast each kind of motion warms up, and diffusion beside NVE's.

Each round takes one stretch at constant volume and one at constant pressure, and one without a thermostat from where
the first began. Run again to resume, or with more rounds.
"""

import numpy as np
from ase import units
from harness import Table, parser

from ase_css import CSSCalculator, run_md, water_box
from ase_css.analysis import mean_square_displacement, read_frames

LAGS = 500.0, 2000.0  # fs; the slope of the mean-square displacement between these is compared
KINDS = "translation", "rotation", "bend", "stretch"

arguments = parser(__doc__)
arguments.set_defaults(parameters="water-2")
arguments.add_argument("--molecules", type=int, default=64)
arguments.add_argument("--rounds", type=int, default=8)
arguments.add_argument("--ps", type=float, default=5.0, help="of each stretch")
options = arguments.parse_args()
table = Table(options.output / "thermostat.csv")


def run(start, name, ps, **protocol):
    atoms = start.copy()
    atoms.calc = CSSCalculator(options.parameters, accuracy="fast")
    return run_md(atoms, options.output / name, round(2000 * ps), resume=True, interval=40, **protocol)


def temperatures(atoms):
    """Return those of the molecules' four kinds of motion, from directions that are made orthogonal in turn."""
    roots, positions = np.sqrt(atoms.get_masses()).reshape(-1, 3, 1), atoms.positions.reshape(-1, 3, 3)
    bonds = positions[:, 1:] - positions[:, :1]
    stretches = np.zeros((2, *positions.shape))
    for k, stretch in enumerate(stretches):
        stretch[:, 0], stretch[:, k + 1] = -bonds[:, k], bonds[:, k]
    rigid = [roots * axis for axis in np.eye(3)] + [roots * np.cross(axis, positions) for axis in np.eye(3)]
    directions = np.reshape([*rigid, *(stretches / roots)], (8, -1, 9)).transpose(1, 2, 0)
    speeds = (atoms.get_momenta().reshape(-1, 3, 3) / roots).reshape(-1, 1, 9) @ np.linalg.qr(directions, "complete")[0]
    kelvin = np.mean(speeds[:, 0] ** 2, axis=0) / units.kB
    return kelvin[:3].mean(), kelvin[3:6].mean(), kelvin[8], kelvin[6:8].mean()


def diffusion(name):
    """In 1e-5 cm²/s."""
    lags, squares = mean_square_displacement(read_frames(options.output / name))
    fitted = (lags >= LAGS[0]) & (lags <= LAGS[1])
    return 1e4 * np.polyfit(lags[fitted], squares[fitted], 1)[0] / 6


cold = water_box(options.molecules)
cold.set_momenta(1e-6 * np.random.default_rng(0).normal(size=(len(cold), 3)))
nvt = npt = run(cold, "warming", 4.0)
for start in (0, 500, 1000, 1500, 2000, 3000):
    frames = [each for each in read_frames(options.output / "warming") if 0 < each.info["time_fs"] - start <= 500]
    table.add(from_fs=start, **dict(zip(KINDS, np.mean([temperatures(each) for each in frames], axis=0), strict=True)))

found = {"nve": [], "nvt": [], "npt": []}
for k in range(options.rounds):
    run(nvt, f"nve-{k}", options.ps, thermostat="none")
    nvt, npt = run(nvt, f"nvt-{k}", options.ps, seed=k + 1), run(npt, f"npt-{k}", options.ps, seed=k + 101, pressure=1)
    for name, values in found.items():
        values.append(diffusion(f"{name}-{k}"))
        error = np.std(values, ddof=1) / np.sqrt(len(values)) if k else np.nan
        table.add(ensemble=name, ps=options.ps * len(values), diffusion=np.mean(values), error=error)
