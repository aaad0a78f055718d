"""Whether `auto` is within 1.2 times the better of `exact` and `css`, from a cold start, for 1 to 1,000 waters."""

from harness import Table, parser, seconds, solved

from ase_css import water_box

options = parser(__doc__).parse_args()
table = Table(options.output / "crossover.csv")
for accuracy in ("fast", "normal", "tight"):
    for molecules in (1, 8, 27, 40, 54, 64, 80, 100, 128, 160, 216, 1000):
        atoms, times = water_box(molecules), {}
        # Beyond a few hundred molecules diagonalising is no contender, and takes minutes.
        solvers = ["auto", "css", "exact"][: 3 if molecules < (300 if accuracy == "tight" else 150) else 2]
        for _ in range(5 if molecules < (90 if accuracy == "tight" else 300) else 2):
            for solver in solvers:
                taken = seconds(
                    lambda a=atoms, s=solver, level=accuracy: solved(
                        a, parameters=options.parameters, solver=s, accuracy=level
                    )
                )
                times[solver] = min(taken, times.get(solver, taken))
        table.add(
            accuracy=accuracy, molecules=molecules, **times, ratio=times["auto"] / min(times[s] for s in solvers[1:])
        )
