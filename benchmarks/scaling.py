"""The paper's Fig. 2: time against size for CSS, SP2 and diagonalisation; S^-1/2; energy against Krylov steps."""

from dataclasses import replace

import matplotlib.pyplot as plt
from ase.units import Hartree
from harness import Table, parser, phases, problem_of, solved

from ase_css import Settings, water_box
from ase_css.runtime.threads import kernel_threads
from ase_css.solvers.css.budget import ErrorBudget, Numbers
from ase_css.solvers.exact import ExactSolver
from ase_css.solvers.protocol import Demand
from ase_css.solvers.sp2 import SP2Solver

SIZES = {
    "css": (64, 216, 512, 1000, 2000, 4096, 8000, 16_000, 32_768),
    "sp2": (64, 216, 512, 1000, 2000, 4096),
    "exact": (64, 216, 512, 1000),
}

arguments = parser(__doc__)
arguments.add_argument("--largest", type=int, default=32_768, help="molecules")
options = arguments.parse_args()
times, convergence = Table(options.output / "scaling.csv"), Table(options.output / "krylov.csv")

for molecules in (size for size in SIZES["css"] if size <= options.largest):
    # Any reasonable charges will do, so the SCC loop may stop early.
    atoms = solved(water_box(molecules), parameters=options.parameters, solver="css", scc_tolerance=0.05)
    with kernel_threads():
        css, charges = problem_of(atoms)
        solvers = {
            "css": css.solver,
            "sp2": SP2Solver(Settings.for_level(error_control=False), css.timer),
            "exact": ExactSolver(css.timer),
        }
        for name in (name for name in SIZES if molecules in SIZES[name]):
            problem = replace(css, solver=solvers[name])

            def first_iteration(problem=problem, charges=charges):
                problem.prepare(problem.system.sites)
                problem.iterate(charges, Demand(forces=False))

            runs = [
                phases(css.timer, first_iteration)
                for _ in range(3 if molecules < 500 or (name == "css" and molecules < 5000) else 1)
            ]
            root = min(run.get("inverse root", 0.0) for run in runs)
            iteration = min(sum(run.values()) - run.get("inverse root", 0.0) for run in runs)
            times.add(solver=name, molecules=molecules, iteration_s=iteration, inverse_root_s=root)
        if molecules == min(4096, max(size for size in SIZES["css"] if size <= options.largest)):
            settings, energies, inset_size = Settings.for_level(), {}, molecules
            for steps in (44, *range(8, 31, 2)):
                css.solver.basis.budget = ErrorBudget(replace(settings, krylov_steps=steps), Numbers())
                energies[steps] = css.iterate(charges, Demand(forces=True)).density.band_energy * Hartree
                if steps != 44:
                    convergence.add(molecules=molecules, steps=steps, deviation_eV=abs(energies[steps] - energies[44]))

figure, (main, roots, krylov) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for name, label in (("css", "CSS"), ("sp2", "SP2"), ("exact", "diagonalisation")):
    sizes = times.column("molecules", solver=name)
    main.loglog(sizes, times.column("iteration_s", solver=name), "o-", label=label)
    if name != "exact":
        roots.loglog(
            sizes, times.column("inverse_root_s", solver=name), "o-", label=label.replace("SP2", "Newton-Schulz")
        )
main.loglog([8000, 16_000], [2.6, 5.2], "kx", label="the paper's CSS, 16 cores")
roots.loglog([8000, 16_000], [3.4, 6.8], "kx", label="the paper's CSS, 16 cores")
main.set(xlabel="water molecules", ylabel="seconds", title="One SCC iteration")
roots.set(xlabel="water molecules", ylabel="seconds", title="$S^{-1/2}$")
main.legend(frameon=False, loc="lower right", fontsize=8)
roots.legend(frameon=False, loc="lower right", fontsize=8)
krylov.semilogy(convergence.column("steps"), convergence.column("deviation_eV"), "o-")
krylov.set(xlabel="Krylov steps", ylabel="deviation (eV)", title=f"Orbital energy, {inset_size} waters")
figure.savefig(options.output / "scaling.png", dpi=100)
