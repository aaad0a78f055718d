"""Where overheads decide: small molecules beside tblite, `auto` beside the better solver, and a large build."""

from pathlib import Path

from ase import Atoms
from ase.build import bulk
from ase.collections import s22
from ase.units import Bohr
from hard_systems import HARD, rattled
from harness import Table, parser, seconds, solved
from threadpoolctl import threadpool_limits

from ase_css import pack, solvate


def screening(_: Path) -> None:
    """GFN2's forces of the S22 set, with a new calculator for each. Run it on one thread."""
    from tblite.interface import Calculator

    def tblite() -> None:
        for atoms in s22:
            calculator = Calculator("GFN2-xTB", atoms.numbers, atoms.positions / Bohr)
            calculator.set("verbosity", 0)
            calculator.singlepoint()

    def ours() -> None:
        for atoms in s22:
            solved(atoms, parameters="gfn2-xtb", accuracy="fast")

    with threadpool_limits(1):
        mine, theirs = seconds(ours, 4), seconds(tblite, 4)
    table.add(figure="S22 over tblite", seconds=mine, ratio=mine / theirs, target=2)


def choosing(sets: Path) -> None:
    diamond = (lambda: rattled(bulk("C", cubic=True) * 4, 0.03), {"parameters": sets / "mio-1-1"})
    for name, (build, keywords) in (
        {name: entry(sets) for name, entry in HARD.items()} | {"diamond512": diamond}
    ).items():
        atoms, keywords = build(), keywords | {"accuracy": "fast"}
        times = {
            solver: seconds(lambda atoms=atoms, chosen=keywords | {"solver": solver}: solved(atoms, **chosen), 2)
            for solver in ("auto", "exact", "css")
        }
        table.add(
            figure=f"auto on {name}",
            seconds=times["auto"],
            ratio=times["auto"] / min(times["exact"], times["css"]),
            target=1.2,
        )


def building(_: Path) -> None:
    """About 100,000 atoms each."""
    for name, build in {
        "salt water": lambda: solvate(Atoms("Ar"), 50, salt=("NaCl", 0.15)),
        "ethylene carbonate": lambda: pack([("C1COC(=O)O1", 10_000)], 1.32),
    }.items():
        table.add(figure=f"building {name}", seconds=seconds(build), target=120)


FIGURES = {work.__name__: work for work in (screening, choosing, building)}
arguments = parser(__doc__)
arguments.add_argument("figures", nargs="+", choices=FIGURES)
arguments.add_argument("--sets", type=Path, default=Path(), help="a folder that holds mio-1-1, 3ob-3-1 and matsci-0-3")
options = arguments.parse_args()
table = Table(options.output / "small.csv")
for figure in options.figures:
    FIGURES[figure](options.sets)
