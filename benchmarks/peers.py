"""One SCC iteration in DFTB+, CP2K and tblite, beside ours at `normal`, on the same cores.

A peer's iteration is the time of a run with two iterations less that of a run with one, so that its set-up is left
out. `dftb+` and `cp2k.ssmp` must be on the path, and CP2K_DATA_DIR set. tblite's wheel has a slow BLAS, so preload
OpenBLAS. Each program runs in a new process, whose peak memory is its own. For Linux.
"""

import json
import subprocess
import tempfile
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

from ase.build import bulk, molecule
from ase.units import Bohr
from hard_systems import rattled, with_solute
from harness import Table, in_new_process, liquid, parser, peak_bytes, problem_of, seconds, solved

from ase_css.runtime.threads import kernel_threads
from ase_css.solvers.protocol import Demand

NAMED = {
    "c60": lambda: with_solute(molecule("C60"), 512),
    "diamond": lambda: rattled(bulk("C", cubic=True) * 4, 0.03),
}


def run(command: list[str], name: str, text: str, proof: str) -> None:
    """Run a program on one input. It exits with an error when it is stopped early, so its output is checked."""
    with tempfile.TemporaryDirectory() as folder:
        box.write(Path(folder) / "box.gen")
        box.write(Path(folder) / "box.xyz", format="xyz")
        (Path(folder) / name).write_text(text)
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    if proof not in output:
        raise RuntimeError(f"{command[0]} did not reach its SCC loop:\n{output[-2000:]}")


def dftb_plus(iterations: int) -> None:
    shells = "; ".join(f'{element} = "{"s" if element == "H" else "p"}"' for element in elements)
    text = f"""Geometry = GenFormat {{
      <<< "box.gen"
    }}
    Hamiltonian = DFTB {{
      SCC = Yes; MaxSCCIterations = {iterations}; Solver = DivideAndConquer {{}}
      MaxAngularMomentum {{ {shells} }}
      SlaterKosterFiles = Type2FileNames {{ Prefix = "{skf}/"; Separator = "-"; Suffix = ".skf" }}
      KPointsAndWeights {{
        0 0 0 1
      }}
    }}"""
    run(["dftb+"], "dftb_in.hsd", text, "iSCC")


def cp2k(method: str, iterations: int) -> None:
    files = "\n".join(f"SK_FILE {a} {b} {a}-{b}.skf" for a, b in product(elements, repeat=2))
    model = {
        "DFTB": f"&DFTB\nSELF_CONSISTENT T\nDO_EWALD T\n&PARAMETER\nPARAM_FILE_PATH {skf}\n{files}\n&END\n&END",
        "XTB": "&XTB\nDO_EWALD T\nCHECK_ATOMIC_CHARGES F\n&END",
    }[method]
    side = box.cell.lengths()[0]
    text = f"""&GLOBAL\nRUN_TYPE ENERGY\n&END\n&FORCE_EVAL\n&DFT\n&QS\nMETHOD {method}\nLS_SCF T\n{model}\n&END
    &LS_SCF\nPURIFICATION_METHOD TRS4\nEPS_FILTER 2e-5\nS_PRECONDITIONER ATOMIC\nMAX_SCF {iterations}\n&END
    &POISSON\n&EWALD\nEWALD_TYPE SPME\nALPHA 0.35\nGMAX {round(side)}\n&END\n&END\n&END
    &SUBSYS\n&CELL\nABC {side} {side} {side}\n&END
    &TOPOLOGY\nCOORD_FILE_NAME box.xyz\nCOORD_FILE_FORMAT XYZ\n&END\n&END\n&END\n"""
    run(["cp2k.ssmp", "-i", "box.inp"], "box.inp", text, " SCF     1")


def tblite(method: str, iterations: int) -> None:
    from tblite.interface import Calculator

    calculator = Calculator(method, box.numbers, box.positions / Bohr, lattice=box.cell.array / Bohr, periodic=box.pbc)
    calculator.set("verbosity", 0)
    calculator.set("max-iter", iterations)
    with suppress(RuntimeError):  # It has not converged.
        calculator.singlepoint()


def ours(parameters: str) -> float:
    atoms = solved(box, parameters=parameters, scc_tolerance=0.02)
    with kernel_threads():
        problem, moments = problem_of(atoms)
        return seconds(lambda: problem.iterate(moments, Demand(forces=False)), 2)


PEERS = {
    "dftb+": dftb_plus,
    "cp2k-dftb": partial(cp2k, "DFTB"),
    "cp2k-gfn1": partial(cp2k, "XTB"),
    "tblite-gfn1": partial(tblite, "GFN1-xTB"),
    "tblite-gfn2": partial(tblite, "GFN2-xTB"),
}


def measure(program: str) -> dict[str, float]:
    if program not in PEERS:
        iteration = ours(options.parameters if program == "dftb" else program)
        return {"iteration_s": iteration, "peak_GB": peak_bytes() / 1e9}
    import resource

    one, two = (seconds(partial(PEERS[program], count)) for count in (1, 2))
    peak = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak = peak_bytes() if program.startswith("tblite") else peak
    return {"iteration_s": two - one, "set_up_s": 2 * one - two, "peak_GB": peak / 1e9}


arguments = parser(__doc__)
arguments.add_argument("programs", nargs="+", help=f"{', '.join(PEERS)}; or ours: dftb, gfn1-xtb, gfn2-xtb")
arguments.add_argument("--box", default="216", help="a number of waters, a file with a cubic box, c60 or diamond")
arguments.add_argument("--child", action="store_true", help="measure in this process, and print JSON")
options = arguments.parse_args()
box = NAMED[options.box]() if options.box in NAMED else liquid(options.box)
elements, skf = sorted(set(box.symbols)), Path(options.parameters).resolve()
if options.child:
    print(json.dumps(measure(options.programs[0])))
else:
    table = Table(options.output / "peers.csv")
    for name in options.programs:
        printed = in_new_process(
            __file__, name, "--child", f"--box={options.box}", f"--parameters={options.parameters}"
        )
        table.add(program=name, atoms=len(box), **json.loads(printed.splitlines()[-1]))
