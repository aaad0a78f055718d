"""Mean-square displacement and self-diffusion of the oxygens: python diffusion.py TRAJECTORY

Use an NVE, Bussi or Nosé-Hoover run of 10 ps or more. Langevin friction slows diffusion.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from ase_css.analysis import mean_square_displacement, read_frames

lags_fs, msd = mean_square_displacement(read_frames(sys.argv[1]), "O")

# Short lags are ballistic, and long ones have few origins to average over.
fitted = slice(len(msd) // 10, len(msd) // 2)
line = np.polyfit(lags_fs[fitted], msd[fitted], 1)
print(f"D = {line[0] / 6 * 0.1:.2e} cm^2/s, without a correction for the size of the box")

plt.plot(lags_fs / 1000, msd, label="oxygen")
plt.plot(lags_fs[fitted] / 1000, np.polyval(line, lags_fs[fitted]), "--", label="6 D t + c")
plt.xlabel("lag (ps)")
plt.ylabel("mean-square displacement (Å²)")
plt.legend()
plt.savefig("msd.png")
