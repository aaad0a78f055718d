"""Estimated against true errors of CSS on hard systems. True errors are also given as shares of the level's limits."""

from pathlib import Path

import numpy as np
from hard_systems import HARD, UNSEEN
from harness import Table, parser, solved

from ase_css.runtime.accuracy import LIMITS

arguments = parser(__doc__)
arguments.add_argument("sets", type=Path, help="a folder that holds mio-1-1, 3ob-3-1 and matsci-0-3")
arguments.add_argument("--mpi", action="store_true", help="under mpiexec, let the ranks share each CSS calculation")
options, shared, first = arguments.parse_args(), {}, True
if options.mpi:
    from mpi4py import MPI

    shared, first = {"communicator": MPI.COMM_WORLD}, MPI.COMM_WORLD.rank == 0
table = Table(options.output / "estimates.csv")

for name, entry in (HARD | UNSEEN).items():
    build, keywords = entry(options.sets)
    exact = solved(build(), solver="exact", accuracy="tight", **keywords).calc
    for level, limits in LIMITS.items():
        found = solved(build(), solver="css", accuracy=level, **keywords, **shared).calc
        if not first:
            continue
        energy, forces, charges = (found.results[k] - exact.results[k] for k in ("free_energy", "forces", "charges"))
        errors = [abs(energy) / len(forces), forces.std(), np.abs(forces).max(), charges.std(), np.abs(charges).max()]
        table.add(
            system=name, level=level, gap=exact.report.gap, colors=found.report.colors, steps=found.report.krylov_steps,
            estimate=found.report.error_estimate, charge_max=errors[-1], worst_share=max(np.divide(errors, limits)),
            energy_estimate=found.report.errors["energy"], energy=errors[0], seconds=sum(found.report.timings.values()),
        )  # fmt: skip
