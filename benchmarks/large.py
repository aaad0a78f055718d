"""Energy and forces of a very large system at `normal`: time per density, memory, and the paper's Fig. 4(b).

tiled: copies of 1,000 molecules, whose energy per molecule it must match. disordered: every molecule is turned at
random, so the potential has long waves. surface: a long box, half of it vacuum.
"""

import logging
import resource

import matplotlib.pyplot as plt
import numpy as np
import psutil
from ase import Atoms
from harness import Table, parser, solved
from scipy.spatial.transform import Rotation

from ase_css import water_box

arguments = parser(__doc__)
arguments.add_argument("kind", choices=["tiled", "disordered", "surface"])
arguments.add_argument("--thousands", type=int, default=1000, help="of molecules; a cube number, except for a surface")
arguments.add_argument("--max-memory-gb", type=float)
options = arguments.parse_args()


def disordered(atoms: Atoms) -> Atoms:
    molecules = atoms.positions.reshape(-1, 3, 3)
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.15, (len(molecules), 3))).as_matrix()
    molecules[:] = molecules[:, :1] + (molecules - molecules[:, :1]) @ turns
    return atoms


tile = water_box(1000)
small = solved(disordered(tile.copy()) if options.kind != "tiled" else tile, parameters=options.parameters).calc
interpreter = psutil.Process().memory_info().rss
atoms = tile.repeat((1, 1, options.thousands) if options.kind == "surface" else round(options.thousands ** (1 / 3)))
atoms = atoms if options.kind == "tiled" else disordered(atoms)
atoms.cell[2] *= 2 if options.kind == "surface" else 1

logging.basicConfig(format="%(asctime)s %(message)s")
logging.getLogger("ase_css").setLevel(logging.INFO)
large = solved(atoms, parameters=options.parameters, max_memory_gb=options.max_memory_gb).calc

molecules, report = len(atoms) // 3, large.report
peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
name = f"{options.kind}_{molecules}"
Table(options.output / f"{name}.csv").add(
    molecules=molecules,
    iterations=report.scc_iterations,
    iterations_of_1000=small.report.scc_iterations,
    seconds=sum(report.timings.values()),
    peak_GB=peak / 1e9,
    engine_kB_per_molecule=(peak - interpreter) / molecules / 1e3,
    eV_per_molecule=f"{large.results['energy'] / molecules:.6f}",
    eV_per_molecule_of_1000=f"{small.results['energy'] / 1000:.6f}",
    colors=report.colors,
    steps=report.krylov_steps,
    **report.timings,
)
plt.semilogy(
    np.arange(1, report.scc_iterations), np.abs(np.array(report.scc_energies[:-1]) - report.scc_energies[-1]), "o-"
)
plt.gca().set(xlabel="SCC iteration", ylabel="|E − E(converged)| (eV)", title=f"{molecules:,} waters, {options.kind}")
plt.savefig(options.output / f"{name}.png", dpi=80)
