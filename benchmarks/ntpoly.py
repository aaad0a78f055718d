"""One density by CSS against NTPoly's SP2 at threshold 2e-5, on the same matrices and cores.

BINARY is NTPoly's PremadeMatrix example. It reports no times, so its log is clocked as it arrives.
"""

import os
import shlex
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import Table, liquid, parser, problem_of, seconds, solved
from scipy.io import mmwrite

from ase_css.runtime.threads import kernel_threads, thread_count
from ase_css.solvers.protocol import Demand
from ase_css.sparse.spgemm import to_blocks

arguments = parser(__doc__)
arguments.add_argument("binary")
arguments.add_argument(
    "boxes", nargs="*", default=["895", "7160"], help="molecules, a file, or FILE:2x2x2 for a supercell"
)
arguments.add_argument("--launcher", default="mpiexec", help="of the MPI that the binary was built with")
options = arguments.parse_args()
table, cores = Table(options.output / "ntpoly.csv"), thread_count()


def clock_ntpoly(folder: Path, states: float) -> tuple[float, float, float]:
    """Return the seconds of S^-1/2 and of the density, and the last band energy that the log shows."""
    flags = {
        "hamiltonian": "H.mtx", "overlap": "S.mtx", "density": "P.mtx", "number_of_electrons": int(states),
        "threshold": 2e-5, "converge_overlap": 1e-3, "converge_density": 1e-3,
        "process_rows": cores, "process_columns": 1, "process_slices": 1,
    }  # fmt: skip
    command = [*shlex.split(options.launcher), "-n", str(cores), str(Path(options.binary).resolve())]
    command += [word for name, value in flags.items() for word in (f"--{name}", str(value))]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GFORTRAN_UNBUFFERED_ALL": "y"}
    stamps, energy = {}, np.nan
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            name = line.split(":")[0].strip(" -")
            stamps[name] = time.perf_counter()
            energy = float(line.split(":")[1]) if name == "Energy Value" else energy
    if process.returncode:
        print(
            f"{options.binary} failed with status {process.returncode}. It needs 20 bytes times the orbitals squared."
        )
        return np.nan, np.nan, np.nan
    # The last "Total Iterations" precedes NTPoly's back-transformation, so its density is timed in its favour.
    begin = stamps["Density Matrix Solver"]
    return begin - stamps["Newton Schultz Inverse Square Root"], stamps["Total Iterations"] - begin, energy


for source in options.boxes:
    atoms = solved(liquid(source), parameters=options.parameters, solver="css")
    with kernel_threads(), tempfile.TemporaryDirectory() as name:
        problem, charges = problem_of(atoms)
        potential = problem.potential(charges)[1]
        matrices = problem.solver.basis.matrices
        band_energy = problem.solver.solve(potential, problem.electrons, Demand(forces=False)).band_energy
        ours = seconds(lambda p=problem, v=potential: p.solver.solve(v, p.electrons, Demand(forces=False)), 5)
        for file, matrix in (("H.mtx", matrices.hamiltonian(potential)), ("S.mtx", matrices.overlap())):
            entries = to_blocks(matrix, 1.0).tocsr()
            entries.data[np.abs(entries.data) < 2e-5] = 0
            entries.eliminate_zeros()
            mmwrite(Path(name) / file, entries.astype(float), symmetry="general")
        root, theirs, energy = clock_ntpoly(Path(name), problem.electrons.count / 2)
    table.add(
        molecules=len(atoms) // 3, css_s=ours, ntpoly_s=theirs, ratio=theirs / ours, target=25, ntpoly_root_s=root,
        band_energy_ratio=f"{2 * energy / band_energy:.6f}",
    )  # fmt: skip
