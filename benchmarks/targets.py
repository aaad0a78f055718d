"""The speed targets, each scaled by this machine's sgemm as measured beside it."""

import json
import tempfile
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np
from harness import REFERENCE_SGEMM, Table, in_new_process, liquid, parser, phases, problem_of, seconds, sgemm, solved

from ase_css import water_box
from ase_css.md.integrators import Integrator
from ase_css.md.protocol import Protocol
from ase_css.runtime.threads import kernel_threads
from ase_css.solvers.protocol import Demand
from ase_css.sparse.blocks import Workspace
from ase_css.sparse.spmm import multiply

Row = tuple[str, float, float, str]  # What, its value, its target, and "s" if it is a time that scales.


def iteration() -> Iterator[Row]:
    atoms = solved(liquid(options.large), parameters=options.parameters, solver="css", scc_tolerance=0.01)
    with kernel_threads():
        problem, charges = problem_of(atoms)
        solver, roots = problem.solver, []
        for _ in range(3):
            problem.prepare(problem.system.sites)
            roots.append(phases(problem.timer, lambda: problem.iterate(charges, Demand(forces=False)))["inverse root"])
        whole = seconds(lambda: problem.iterate(charges, Demand(forces=False)), 3)
        matrix = solver.orthogonalised(problem.potential(charges)[1])[1]
        x, out = Workspace().blocks(2, 64, matrix)
        x[:] = 1
        useful = 2 * 64 * np.sum(np.abs(matrix.values) >= 2e-5) / seconds(lambda: multiply(matrix, x, out), 50) / 1e9
    waters = f"{len(atoms) // 3} waters"
    yield f"SpMM, useful flops over sgemm, {waters} (at least)", useful / sgemm(), 0.4, ""
    yield f"SCC iteration, normal, {waters}", whole, 2.6, "s"
    yield f"S^-1/2, {waters}", min(roots), 1.0, "s"


def cold() -> Iterator[Row]:
    for source, target in ((options.small, 2.6), (options.large, 24.0)):
        atoms = liquid(source)
        time_taken = seconds(lambda atoms=atoms: solved(atoms, parameters=options.parameters), 3 if target < 5 else 1)
        yield f"energy and forces, cold, normal, {len(atoms) // 3} waters", time_taken, target, "s"


def md_profile(molecules: int, accuracy: str, steps: int, dynamics: str = "extended") -> dict[str, float]:
    """Return the mean seconds of an MD step by phase, once the charges have a history."""
    # Extended dynamics converges only its first steps, which are not timed.
    atoms = solved(
        water_box(molecules),
        parameters="water-1",
        accuracy=accuracy,
        scc_tolerance=2e-3 if dynamics == "extended" else None,
    )
    integrator, total = Integrator(atoms, Protocol(dynamics=dynamics)), Counter()
    with Protocol(dynamics=dynamics).charge_dynamics(atoms.calc):
        for _ in range(6):
            integrator.step()
        start = time.perf_counter()
        for _ in range(steps):
            integrator.step()
            total.update(atoms.calc.report.timings)
    total["integrator and checks"] = time.perf_counter() - start - sum(total.values())
    return {phase: value / steps for phase, value in total.items()}


def md() -> Iterator[Row]:
    table = Table(options.output / "md_profile.csv")
    for accuracy, steps, target in (("fast", 15, 2.0), ("normal", 4, 5.0)):
        profile = md_profile(10_000, accuracy, steps)
        table.add(accuracy=accuracy, **profile)
        yield f"MD step, {accuracy}, 10,000 waters", sum(profile.values()), target, "s"


def dynamics() -> Iterator[Row]:
    converged, extended = (sum(md_profile(512, "normal", 15, name).values()) for name in ("converged", "extended"))
    yield "MD step, converged over extended, 512 waters (at least)", converged / extended, 1.0, ""


def size() -> Iterator[Row]:
    costs, iterations = [], []
    for molecules in (4096, 64_000):
        report = solved(water_box(molecules), parameters=options.parameters).calc.report
        costs.append(sum(report.timings.values()) / molecules)
        iterations.append(report.scc_iterations)
    yield "time per molecule, 64,000 over 4,096 waters", costs[1] / costs[0], 1.3, ""
    yield f"SCC iterations, {iterations[1]} less {iterations[0]}", abs(iterations[1] - iterations[0]), 1, ""


def threads() -> Iterator[Row]:
    one, two = (json.loads(in_new_process(__file__, "--child", NUMBA_NUM_THREADS=n)) for n in "12")
    yield "MD step, 1 thread over 2, 4,096 waters (at least)", one / two, 1.75, ""


def start() -> Iterator[Row]:
    code = "from ase_css import *; a = water_box({}); a.calc = CSSCalculator('water-1'); a.get_forces()"
    with tempfile.TemporaryDirectory() as cache:
        yield (
            "first run, with compiling",
            seconds(lambda: in_new_process("-c", code.format(512), NUMBA_CACHE_DIR=cache)),
            60,
            "s",
        )
        yield (
            "later run, 512 waters",
            seconds(lambda: in_new_process("-c", code.format(512), NUMBA_CACHE_DIR=cache), 2),
            4,
            "s",
        )


GROUPS = {group.__name__: group for group in (iteration, cold, md, dynamics, size, threads, start)}
arguments = parser(__doc__)
arguments.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (default: all)")
arguments.add_argument(
    "--small", default="895", help="the smaller box of the cold start: a count, a file or FILE:2x2x1"
)
arguments.add_argument("--large", default="8192", help="the larger box")
arguments.add_argument("--child", action="store_true", help="print the time of an MD step, for the thread comparison")
options = arguments.parse_args()
if options.child:
    print(sum(md_profile(4096, "fast", 12).values()))
else:
    solved(water_box(200), parameters=options.parameters)  # Loads the kernels.
    results = Table(options.output / "targets.csv")
    for name in options.groups or GROUPS:
        rate = sgemm()
        for what, value, target, unit in GROUPS[name]():
            scaled = float(value) * (rate / REFERENCE_SGEMM if unit else 1)
            met = scaled >= target if "at least" in what else scaled <= target
            results.add(figure=what, measured=float(value), sgemm=rate, scaled=scaled, target=target, met=met)
