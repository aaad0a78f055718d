"""The free energy of Na⁺ and Cl⁻ in water against their distance, by umbrella sampling. Run again to resume or extend.

It needs PLUMED and pymbar, and the extra `build`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms, units

from ase_css import CSSCalculator, pack, run_md

CENTRES = np.linspace(2.6, 5.8, 9)  # Å; half the box is 6.2
STIFFNESS = 15.0  # kcal/mol/Å²; a window is then 0.2 Å wide, and overlaps its neighbours
THERMAL = units.kB * 298 / (units.kcal / units.mol)
RIGID = {"timestep": 2, "rigid_xh": True, "hydrogen_mass": 3, "temperature": 298, "interval": 100}
SETTLING = 0.2  # The share of each window that is left out.
BLOCKS = 4  # of each window; leaving out one at a time gives the error

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--ps", type=float, default=20.0, help="for each window (default: 20)")
parser.add_argument("--parameters", default="3ob-3-1", help="the name or folder of 3ob, or gfn2-xtb")
parser.add_argument("--output", type=Path, default=Path("ion_pair"))
options = parser.parse_args()
options.output.mkdir(exist_ok=True)


def sample(centre):
    """Run one window, from the two ions at that distance in a box of their own, and return their distances."""
    pair = Atoms("NaCl", [(0, 0, 0), np.full(3, centre / np.sqrt(3))], charges=[1, -1])
    atoms = pack([(pair, 1), ("O", 62)], density=1.03)
    dispersion = None if options.parameters == "gfn2-xtb" else "d3bj"
    atoms.calc = CSSCalculator(options.parameters, dispersion=dispersion, correction="aqueous", accuracy="fast")
    folder, plumed = options.output / f"{centre:.1f}", options.output / f"{centre:.1f}.dat"
    plumed.write_text(
        "UNITS LENGTH=A ENERGY=kcal/mol\n"
        "d: DISTANCE ATOMS=1,2\n"
        f"RESTRAINT ARG=d AT={centre:.1f} KAPPA={STIFFNESS}\n"
        "PRINT ARG=d STRIDE=5 FILE=COLVAR\n"
    )
    run_md(atoms, folder, round(500 * options.ps), resume=True, plumed=plumed, **RIGID)
    distances = np.loadtxt(folder / "COLVAR")[:, 1]
    return distances[int(SETTLING * len(distances)) :]


def free_energy(windows, edges):
    """Return −kT ln(p(r) / r²) in each bin, from its value at the largest distances."""
    from pymbar import MBAR

    distances = np.concatenate(windows)
    biases = STIFFNESS / 2 * (distances - CENTRES[:, None]) ** 2 / THERMAL
    unbiased_too = np.vstack([biases, np.zeros(len(distances))])
    weights = MBAR(unbiased_too, [*map(len, windows), 0]).weights()[:, -1]
    density = np.histogram(distances, edges, weights=weights / distances**2)[0]
    curve = -THERMAL * np.log(np.where(density > 0, density, np.nan))
    return curve - np.nanmean(curve[-3:])


blocks = [np.array_split(sample(centre), BLOCKS) for centre in CENTRES]
edges = np.arange(2.4, 6.05, 0.15)
middles, curve = (edges[1:] + edges[:-1]) / 2, free_energy([np.concatenate(window) for window in blocks], edges)
without_one = [
    free_energy([np.concatenate(window[:k] + window[k + 1 :]) for window in blocks], edges) for k in range(BLOCKS)
]
error = np.sqrt(BLOCKS - 1) * np.std(without_one, axis=0)  # NaN where only one block has been.

header = "r_A,free_energy_kcal_mol,error"
np.savetxt(options.output / "pmf.csv", np.transpose([middles, curve, error]), "%.3f", ",", header=header, comments="")
plt.errorbar(middles, curve, error, marker="o", capsize=2)
plt.xlabel("Na–Cl distance (Å)")
plt.ylabel("free energy (kcal/mol)")
plt.savefig(options.output / "pmf.png")
print(f"wrote the windows, pmf.csv and pmf.png to {options.output}")
