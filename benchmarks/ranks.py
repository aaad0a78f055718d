"""Time, memory and halo traffic of single-threaded MPI ranks, for energy and forces at `normal`."""

import json

import psutil
from harness import Table, in_new_process, parser, peak_bytes, seconds, solved

from ase_css import water_box
from ase_css.sparse.halo import Halo

arguments = parser(__doc__)
arguments.add_argument("--molecules", type=int, default=32_000)
arguments.add_argument("--launcher", default="mpiexec")
arguments.add_argument("--child", action="store_true", help="be one of the ranks")
options = arguments.parse_args()

if options.child:
    from mpi4py import MPI

    world, exchange, traffic = MPI.COMM_WORLD, Halo.exchange, {"bytes": 0, "halo_over_own": 0.0}

    def counted(halo: Halo, block: object, *more: object) -> None:
        traffic["bytes"] += exchange(halo, block, *more)
        traffic["halo_over_own"] = max(traffic["halo_over_own"], halo.size / halo.owned)

    atoms = world.bcast(water_box(options.molecules) if world.rank == 0 else None)
    solved(water_box(200), parameters=options.parameters)
    interpreter, Halo.exchange = psutil.Process().memory_info().rss, counted
    taken = seconds(lambda: solved(atoms, parameters=options.parameters, communicator=world))
    memory = peak_bytes() - interpreter
    rows = world.gather(
        {"seconds": taken, "memory_GB": memory / 1e9, "received_GB": traffic.pop("bytes") / 1e9, **traffic}
    )
    if world.rank == 0:
        print(json.dumps({name: max(row[name] for row in rows) for name in rows[0]}))
else:
    table, serial = Table(options.output / "ranks.csv"), None
    flags = ["--child", "--molecules", options.molecules, "--parameters", options.parameters]
    for ranks in (1, 2, 4):
        row = json.loads(
            in_new_process(__file__, *flags, launcher=[options.launcher, "-n", str(ranks)], NUMBA_NUM_THREADS="1")
        )
        serial = serial or row
        table.add(
            ranks=ranks,
            **row,
            speedup=serial["seconds"] / row["seconds"],
            memory_share=row["memory_GB"] / serial["memory_GB"],
        )
