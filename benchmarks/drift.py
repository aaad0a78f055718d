"""The drift of the energy in NVE dynamics of 512 waters through CSS, with water-1 or with a benzene."""

import numpy as np
from ase.build import molecule
from harness import Table, parser, solved

from ase_css import solvate, water_box
from ase_css.analysis import compute_rdf
from ase_css.md.integrators import Integrator
from ase_css.md.protocol import Protocol

RUNS = {
    "fast": ("fast", {}, 100),
    "normal": ("normal", {}, 20),
    "converged": ("fast", {"dynamics": "converged"}, 100),
    "rigid": ("fast", {"timestep": 2, "rigid_xh": True, "hydrogen_mass": 3}, 50),
    "benzene": ("fast", {}, 100),
}
"""The level, the protocol and the target in µeV/atom/ps."""

arguments = parser(__doc__)
arguments.add_argument("runs", nargs="*", default=list(RUNS), help=", ".join(RUNS))
arguments.add_argument("--ps", type=float, default=1.0)
options = arguments.parse_args()
table, first_g = Table(options.output / "drift.csv"), None

for name in options.runs:
    accuracy, keywords, target = RUNS[name]
    protocol = Protocol(thermostat="none", **keywords)
    if name == "benzene":
        atoms = solved(solvate(molecule("C6H6"), 9), parameters=options.parameters, solver="css", accuracy=accuracy)
    else:
        atoms = solved(water_box(512), solver="css", accuracy=accuracy)
    integrator, energies, densities, frames = Integrator(atoms, protocol), [], [], []
    times = np.arange(0, options.ps, protocol.timestep / 1000)
    with protocol.charge_dynamics(atoms.calc):
        for step in range(len(times)):
            integrator.step()
            energies.append(1e6 * integrator.conserved_energy() / len(atoms))
            densities.append(atoms.calc.report.scc_iterations)
            frames += [atoms.copy()] * (step % round(10 / protocol.timestep) == 0)
    g = compute_rdf(frames, 8.0, 100).g["OO"][30:]  # From 2.4 Å.
    first_g = g if first_g is None else first_g
    table.add(
        run=name,
        drift_ueV_atom_ps=np.polyfit(times, energies, 1)[0],
        target=target,
        densities_per_step=np.mean(densities),
        g_OO_rms_from_first_run=np.sqrt(np.mean((g - first_g) ** 2)),
    )
