"""Whether `auto` is within 1.2 times the better of `exact` and `css`, from a cold start, for water or hard systems."""

from pathlib import Path

from ase import Atoms
from hard_systems import HARD
from harness import Table, parser, seconds, solved

from ase_css import water_box

SOLVERS = ["auto", "css", "exact"]


def compare(name: str, atoms: Atoms, solvers: list[str], rounds: int, **keywords: object) -> None:
    times: dict[str, float] = {}
    for solver in solvers * rounds:
        taken = seconds(lambda solver=solver: solved(atoms, solver=solver, **keywords))
        times[solver] = min(taken, times.get(solver, taken))
    best = min(times[solver] for solver in solvers[1:])
    table.add(system=name, accuracy=keywords["accuracy"], **times, ratio=times["auto"] / best)


arguments = parser(__doc__)
arguments.add_argument("--hard", type=Path, help="time the hard systems, with the sets in this folder")
options = arguments.parse_args()
table = Table(options.output / "crossover.csv")
if options.hard:
    for name, entry in HARD.items():
        build, keywords = entry(options.hard)
        compare(name, build(), SOLVERS, 2, accuracy="normal", **keywords)
else:
    for accuracy in ("fast", "normal", "tight"):
        for molecules in (1, 8, 27, 40, 54, 64, 80, 100, 128, 160, 216, 1000):
            # Beyond a few hundred molecules diagonalising is no contender, and takes minutes.
            solvers = SOLVERS[: 3 if molecules < (300 if accuracy == "tight" else 150) else 2]
            rounds = 5 if molecules < (90 if accuracy == "tight" else 300) else 2
            atoms = water_box(molecules)
            compare(f"{molecules} waters", atoms, solvers, rounds, parameters=options.parameters, accuracy=accuracy)
