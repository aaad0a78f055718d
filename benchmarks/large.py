"""Energy and forces of a very large system at `normal`: time per density, memory, and the paper's Fig. 4(b).

tiled: copies of 1,000 molecules, whose energy per molecule it must match. disordered: every molecule is also turned at
random, so the potential has long waves. surface: the same, with as much vacuum along z.
"""

import logging
import time

import matplotlib.pyplot as plt
import numpy as np
import psutil
from ase import Atoms
from harness import Table, parser, peak_bytes, sgemm, solved
from scipy.spatial.transform import Rotation

from ase_css import CSSCalculator, run_md, water_box

arguments = parser(__doc__)
arguments.add_argument("kind", choices=["tiled", "disordered", "surface"])
arguments.add_argument("--tiles", type=int, nargs=3, default=(10, 10, 10), help="along x, y and z")
arguments.add_argument("--max-memory-gb", type=float)
options = arguments.parse_args()


def liquid_tile() -> Atoms:
    """Return 1,000 molecules after 50 fs of MD, which removes the trace of the faces where they were cut."""
    atoms = water_box(1000)
    atoms.calc = CSSCalculator("water-1", accuracy="fast")
    last = run_md(atoms, options.output / "tile", 100, resume=True, interval=100)
    return Atoms(last.numbers, last.positions, cell=last.cell, pbc=True)


def turn(atoms: Atoms, vectors: np.ndarray) -> None:
    molecules = atoms.positions.reshape(-1, 3, 3)
    molecules[:, 1:] = (
        molecules[:, :1] + (molecules[:, 1:] - molecules[:, :1]) @ Rotation.from_rotvec(-vectors).as_matrix()
    )


def built(tile: Atoms, repeats: tuple[int, int, int]) -> Atoms:
    atoms = tile.repeat(repeats)
    if options.kind != "tiled":
        turn(atoms, np.random.default_rng(0).normal(0, 0.15, (len(atoms) // 3, 3)))
    if options.kind == "surface":
        # A periodic tile has a dipole, whose field across a long slab would close the gap. A real slab has none.
        bisectors = np.einsum("s,msc->mc", [-2, 1, 1], atoms.positions.reshape(-1, 3, 3))
        turn(atoms, np.cross([0, 0, 1], bisectors) * bisectors[:, 2].sum() / np.sum(bisectors[:, :2] ** 2))
        atoms.cell[2] *= 2
    return atoms


class IterationClock(logging.Handler):
    """Notes the seconds from the end of one SCC iteration to that of the next, whatever happens in between."""

    def __init__(self) -> None:
        super().__init__()
        self.last, self.seconds = time.time(), []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("SCC"):
            self.seconds.append(record.created - self.last)
            self.last = record.created


tile, speed = liquid_tile(), sgemm()
small = solved(built(tile, (1, 1, 1)), parameters=options.parameters).calc
small_energy, small_report = small.results["energy"], small.report
del small
interpreter = psutil.Process().memory_info().rss
atoms = built(tile, options.tiles)

logging.basicConfig(format="%(asctime)s %(message)s")
logging.getLogger("ase_css").setLevel(logging.INFO)
logging.getLogger("ase_css").addHandler(clock := IterationClock())
atoms.calc = CSSCalculator(options.parameters, max_memory_gb=options.max_memory_gb)
forces = atoms.get_forces()

molecules, report = len(atoms) // 3, atoms.calc.report
peak = peak_bytes()
name = f"{options.kind}_{molecules}"
row = {
    "molecules": molecules,
    "iterations": report.scc_iterations,
    "iterations_of_1000": small_report.scc_iterations,
    "sgemm": speed,
    "seconds": sum(report.timings.values()),
    "iterations_s": "/".join(f"{seconds:.0f}" for seconds in clock.seconds),
    "peak_GB": peak / 1e9,
    "kB_per_molecule_above_interpreter": (peak - interpreter) / molecules / 1e3,
    "eV_per_molecule": f"{atoms.calc.results['energy'] / molecules:.7f}",
    "eV_per_molecule_of_1000": f"{small_energy / 1000:.7f}",
    "colors": report.colors,
    "steps": report.krylov_steps,
}
if options.kind == "tiled":
    errors = (
        forces.reshape(-1, len(tile), 3) - solved(tile, parameters=options.parameters, accuracy="tight").get_forces()
    )
    row |= {"force_error_rms": float(np.sqrt(np.mean(errors**2))), "force_error_max": float(np.abs(errors).max())}
Table(options.output / f"{name}.csv").add(
    **row, **report.timings, **{f"error_{k}": v for k, v in report.errors.items()}
)

plt.figure(figsize=(5.5, 3.8), layout="constrained")
for count, energies in ((molecules, report.scc_energies), (1000, small_report.scc_energies)):
    deviations = np.abs(np.array(energies[:-1]) - energies[-1]) / count
    plt.semilogy(np.arange(1, len(energies)), deviations, "o-", label=f"{count:,} waters, {options.kind}")
plt.gca().set(xlabel="SCC iteration", ylabel="|E − E(converged)| per molecule (eV)")
plt.legend()
plt.savefig(options.output / f"{name}.png", dpi=100)
