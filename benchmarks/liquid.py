"""Liquid water at 298 K with a parameter set, through CSS at real masses, against experiment. Run again to resume.

The last frame is also written in the form of the template that `water_box` tiles.
"""

from collections import deque
from pathlib import Path

import numpy as np
from ase import units
from ase.build import molecule
from ase.data.s22 import create_s22_system
from ase.optimize import BFGS
from harness import Table, parser, solved

from ase_css import CSSCalculator, run_md, water_box
from ase_css.analysis import compute_rdf, hydrogen_bonds, mean_square_displacement, peak_table, plot_rdf, read_frames
from ase_css.analysis.deviation import deviation
from ase_css.chemistry.molecules import molecule_labels
from ase_css.io.reference import read_reference

arguments = parser(__doc__)
arguments.set_defaults(parameters="water-1")
arguments.add_argument("references", nargs="*", type=Path, help="tables of the intermolecular g(r)")
arguments.add_argument("--molecules", type=int, default=512)
arguments.add_argument("--ps", type=float, default=6.0, help="at constant volume; the first fifth is not analysed")
arguments.add_argument("--npt-ps", type=float, default=4.0, help="at 1 bar, afterwards")
options = arguments.parse_args()
table, trajectory = Table(options.output / "liquid.csv"), options.output / "nvt/trajectory.traj"


def relaxed_energy(atoms):
    atoms = solved(atoms, parameters=options.parameters, accuracy="tight")
    BFGS(atoms, logfile=None).run(fmax=1e-3, steps=1000)
    return atoms.get_potential_energy()


def frames():
    return read_frames(trajectory, last_ps=0.8 * options.ps)


atoms = water_box(options.molecules)
atoms.calc = calculator = CSSCalculator(options.parameters, solver="css", accuracy="fast")
run_md(atoms, trajectory.parent, round(2000 * options.ps), resume=True, thermostat="bussi", interval=20)
last = deque(frames(), 1)[0]
molecules = last.positions.reshape(-1, 3, 3)
wrapped = molecules - molecules[:, :1] // last.cell[0, 0] * last.cell[0, 0]
np.savetxt(options.output / "liquid.txt", wrapped.reshape(-1, 9), "%.4f")

rdf = compute_rdf(frames(), intermolecular=True)
print(peak_table(rdf))
for k, path in enumerate(options.references):
    curves = read_reference(path)
    if k == 0:
        plot_rdf(rdf, options.output / "rdf.png", curves, path.name)
    for pair, curve in curves.items():
        compared = (rdf.r <= 8) & (rdf.r >= 2.4 * (pair == "OO"))
        table.add(
            figure=f"rms of g_{pair} against {path.name}",
            value=deviation(rdf.r[compared], rdf.g[pair][compared], curve)[0],
        )

table.add(figure="hydrogen bonds per molecule", value=np.mean([hydrogen_bonds(frame) for frame in frames()]))
table.add(
    figure="pressure, bar", value=-np.mean([a.get_stress(include_ideal_gas=True)[:3] for a in frames()]) / units.bar
)
lags, msd = mean_square_displacement(frames())
linear = slice(len(lags) // 10, len(lags) // 2)
table.add(figure="diffusion, 1e-5 cm²/s", value=np.polyfit(lags[linear], msd[linear], 1)[0] / 6 * 1e4)
binding = 2 * relaxed_energy(molecule("H2O")) - relaxed_energy(create_s22_system("Water_dimer"))
table.add(figure="dimer binding energy, kcal/mol", value=binding / (units.kcal / units.mol))

if options.npt_ps:
    last.set_constraint()
    last.calc = calculator
    run_md(last, options.output / "npt", round(2000 * options.npt_ps), resume=True, pressure=1.0, interval=20)
    volumes = [a.get_volume() for a in read_frames(options.output / "npt/trajectory.traj", 0.8 * options.npt_ps)]
    table.add(figure="density at 1 bar, g/cm³", value=last.get_masses().sum() * units._amu * 1e27 / np.mean(volumes))

whole = np.arange(len(last)) // 3
every_frame = (frame for path in options.output.glob("n?t/trajectory.traj") for frame in read_frames(path))
table.add(figure="frames with a broken molecule", value=sum((molecule_labels(a) != whole).any() for a in every_frame))
