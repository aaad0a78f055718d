"""Self-diffusion from the mean-square displacement.

It needs a run of 10 ps or more. One with Langevin friction or artificial masses is refused.
"""

import argparse
import sys

import matplotlib.pyplot as plt
import numpy as np
from ase.calculators.calculator import InputError

from ase_css.analysis import read_frames, self_diffusion

sys.stdout.reconfigure(errors="replace")  # For consoles that cannot print every character.
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("trajectory", help="a trajectory, or a run's folder")
parser.add_argument("--atoms", default="O", help="a selection (default: O)")
parser.add_argument("--temperature", type=float, default=298.0, help="K, for the box's correction (default: 298)")
parser.add_argument("--viscosity", type=float, default=0.89, help="mPa s, for the same (default: real water's, 0.89)")
parser.add_argument("--plot", default="msd.png", help="default: msd.png")
parser.add_argument("--insist", action="store_true", help="even if the thermostat or the masses spoil it")
options = parser.parse_args()

try:
    frames = read_frames(options.trajectory)
    found = self_diffusion(frames, options.atoms, options.temperature, options.viscosity, insist=options.insist)
except InputError as error:
    sys.exit(f"error: {error}")
print(f"D = {found.coefficient:.2e} +/- {found.error:.1e} cm^2/s in this box")
if np.isfinite(found.box_correction):
    print(
        f"D = {found.coefficient + found.box_correction:.2e} cm^2/s in an infinite box, with a correction of "
        f"{found.box_correction:.1e} for {options.temperature:g} K and {options.viscosity:g} mPa s"
    )
else:
    print("There is no correction for the box's size, because the cell is not nearly a cube.")

lags = found.lags[found.fitted]
plt.plot(found.lags / 1000, found.squares, label="measured")
plt.plot(lags / 1000, 6 * 10 * found.coefficient * lags + found.offset, "--", label="6 D t + c")  # 10 Å²/fs per cm²/s
plt.xlabel("lag (ps)")
plt.ylabel("mean-square displacement (Å²)")
plt.legend()
plt.savefig(options.plot)
print(f"wrote {options.plot}")
