"""Liquid water at 298 K with a parameter set, through CSS, against experiment. Run again to resume.

The last frame is also written in the form of the template that `water_box` tiles.
"""

from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import molecule
from ase.data.s22 import create_s22_system
from ase.optimize import BFGS
from harness import Table, parser, solved

from ase_css import CSSCalculator, run_md, water_box
from ase_css.analysis import compute_rdf, hydrogen_bonds, peak_table, plot_rdf, read_frames, self_diffusion
from ase_css.analysis.deviation import deviation
from ase_css.chemistry.molecules import molecule_labels
from ase_css.io.reference import read_reference

SETTLING_PS, WARMING_PS = 3.0, 0.5  # With heavy hydrogens, and then with real ones.
DIFFUSIVE_PS = 10.0  # A shorter run does not show diffusion.
HEAVY = {"timestep": 1.25, "hydrogen_mass": 4}  # For what does not depend on the masses.
RIGID = {"timestep": 2.0, "hydrogen_mass": 3, "rigid_xh": True}

arguments = parser(__doc__)
arguments.set_defaults(parameters="water-2")
arguments.add_argument("references", nargs="*", type=Path, help="tables of the intermolecular g(r)")
arguments.add_argument("--molecules", type=int, default=512)
arguments.add_argument("--ps", type=float, default=10.0, help="at constant volume and real masses, after warming up")
arguments.add_argument("--npt-ps", type=float, default=10.0, help="at 1 bar, afterwards; a fifth is not analysed")
arguments.add_argument("--rigid-ps", type=float, default=0.0, help="with rigid bonds at 2 fs, to compare g_OO")
options = arguments.parse_args()
table, trajectory = Table(options.output / "liquid.csv"), options.output / "nvt/trajectory.traj"


def relaxed_energy(atoms):
    atoms = solved(atoms, parameters=options.parameters, accuracy="tight")
    BFGS(atoms, logfile=None).run(fmax=1e-3, steps=1000)
    return atoms.get_potential_energy()


def frames():
    return read_frames(trajectory)


def run(start, name, ps, timestep=0.5, **protocol):
    """Go on from `start`, with real masses unless the protocol changes them, and the same temperature."""
    atoms = Atoms(start.numbers, start.positions, cell=start.cell, pbc=True)
    atoms.set_momenta(start.get_momenta() * np.sqrt(atoms.get_masses() / start.get_masses())[:, None])
    atoms.calc = CSSCalculator(options.parameters, solver="css", accuracy="fast")
    steps, interval = round(1000 * ps / timestep), round(10 / timestep)
    return run_md(atoms, options.output / name, steps, resume=True, timestep=timestep, interval=interval, **protocol)


# The default thermostat warms the stretches, and Bussi's then leaves their lines as narrow as they are.
warm = run(run(water_box(options.molecules), "settling", SETTLING_PS, **HEAVY), "warm", WARMING_PS)
last = run(warm, "nvt", options.ps, thermostat="bussi")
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
if options.ps >= DIFFUSIVE_PS:
    diffusion = self_diffusion(frames())
    table.add(
        figure="diffusion in this box, 1e-5 cm²/s", value=1e5 * diffusion.coefficient, error=1e5 * diffusion.error
    )
    table.add(figure="and in an infinite one", value=1e5 * (diffusion.coefficient + diffusion.box_correction))
binding = 2 * relaxed_energy(molecule("H2O")) - relaxed_energy(create_s22_system("Water_dimer"))
table.add(figure="dimer binding energy, kcal/mol", value=binding / (units.kcal / units.mol))

if options.npt_ps:
    run(last, "npt", options.npt_ps, pressure=1.0, **HEAVY)
    volumes = [a.get_volume() for a in read_frames(options.output / "npt/trajectory.traj", 0.8 * options.npt_ps)]
    table.add(figure="density at 1 bar, g/cm³", value=last.get_masses().sum() * units._amu * 1e27 / np.mean(volumes))

if options.rigid_ps:
    run(last, "rigid", options.rigid_ps, **RIGID)
    rigid = compute_rdf(read_frames(options.output / "rigid/trajectory.traj", 0.8 * options.rigid_ps))
    change = (rigid.g["OO"] - rdf.g["OO"])[(rdf.r >= 2.4) & (rdf.r <= 8)]
    table.add(figure="rms change of g_OO with rigid bonds", value=np.sqrt(np.mean(change**2)))

whole = np.arange(len(last)) // 3
every_frame = (frame for path in options.output.glob("n?t/trajectory.traj") for frame in read_frames(path))
table.add(figure="frames with a broken molecule", value=sum((molecule_labels(a) != whole).any() for a in every_frame))
