"""The drift of the energy in NVE dynamics through CSS: of water with three models, of a benzene, or of a protein."""

import numpy as np
from ase.build import molecule
from harness import Table, parser, solved

from ase_css import read_structure, solvate, water_box
from ase_css.analysis import compute_rdf
from ase_css.md.integrators import Integrator
from ase_css.md.protocol import Protocol

RIGID = {"timestep": 2, "rigid_xh": True, "hydrogen_mass": 3}
RUNS = {
    "fast": ("fast", {}, 100),
    "normal": ("normal", {}, 20),
    "converged": ("fast", {"dynamics": "converged"}, 100),
    "rigid": ("fast", RIGID, 50),
    "water-2": ("fast", {}, 100),
    "gfn2": ("fast", RIGID, 100),
    "protein": ("fast", RIGID, 100),
    "benzene": ("fast", {}, 100),
}
"""The level, the protocol and the target in µeV/atom/ps."""

arguments = parser(__doc__)
arguments.add_argument("runs", nargs="*", default=["fast", "rigid"], help=", ".join(RUNS))
arguments.add_argument("--ps", type=float, default=1.0)
arguments.add_argument("--dftb3", default="3ob-3-1", help="the name or folder of 3ob")
arguments.add_argument("--protein", help="a solvated PDB file")
options = arguments.parse_args()
table, first_g = Table(options.output / "drift.csv"), None

for name in options.runs:
    accuracy, keywords, target = RUNS[name]
    protocol = Protocol(thermostat="none", **keywords)
    build, parameters = {
        "benzene": (lambda: solvate(molecule("C6H6"), 9), options.parameters),
        "water-2": (lambda: water_box(512), "water-2"),
        "gfn2": (lambda: water_box(128), "gfn2-xtb"),
        "protein": (lambda: read_structure(options.protein), options.dftb3),
    }.get(name, (lambda: water_box(512), "water-1"))
    atoms = solved(build(), parameters=parameters, solver="css", accuracy=accuracy)
    integrator, energies, densities, frames = Integrator(atoms, protocol), [], [], []
    times = np.arange(0, options.ps, protocol.timestep / 1000)
    with protocol.charge_dynamics(atoms.calc):
        for step in range(len(times)):
            integrator.step()
            energies.append(1e6 * integrator.conserved_energy() / len(atoms))
            densities.append(atoms.calc.report.scc_iterations)
            frames += [atoms.copy()] * (step % round(10 / protocol.timestep) == 0)
    g = compute_rdf(frames, 7.6, 95).g["OO"][30:]  # From 2.4 Å.
    first_g = g if first_g is None else first_g
    table.add(
        run=name,
        drift_ueV_atom_ps=np.polyfit(times, energies, 1)[0],
        target=target,
        densities_per_step=np.mean(densities),
        g_OO_rms_from_first_run=np.sqrt(np.mean((g - first_g) ** 2)),
    )
