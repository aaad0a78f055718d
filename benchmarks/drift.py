"""The drift of the energy in NVE dynamics of 512 waters through CSS, with water-1 and a step of 0.5 fs."""

import numpy as np
from harness import Table, parser, solved

from ase_css import water_box
from ase_css.md.integrators import Integrator
from ase_css.md.protocol import Protocol

arguments = parser(__doc__)
arguments.add_argument("runs", nargs="*", default=["fast:extended", "normal:extended", "fast:converged"])
arguments.add_argument("--ps", type=float, default=1.0)
options = arguments.parse_args()
table = Table(options.output / "drift.csv")

for accuracy, dynamics in (run.split(":") for run in options.runs):
    atoms = solved(water_box(512), solver="css", accuracy=accuracy)
    integrator, energies, densities = Integrator(atoms, Protocol(thermostat="none", dynamics=dynamics)), [], []
    with Protocol(dynamics=dynamics).charge_dynamics(atoms.calc):
        for _ in range(round(2000 * options.ps)):
            integrator.step()
            energies.append(1e6 * integrator.conserved_energy() / len(atoms))
            densities.append(atoms.calc.report.scc_iterations)
    table.add(
        accuracy=accuracy,
        dynamics=dynamics,
        drift_ueV_atom_ps=np.polyfit(np.arange(len(energies)) / 2000, energies, 1)[0],
        target={"fast": 100, "normal": 20}.get(accuracy),
        densities_per_step=np.mean(densities),
    )
