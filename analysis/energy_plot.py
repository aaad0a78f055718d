"""Plot a run's energy and temperature."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

from ase_css.analysis import read_log

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("log", type=Path, help="a run's folder, or its md.csv")
options = parser.parse_args()

path = options.log / "md.csv" if options.log.is_dir() else options.log
log = read_log(path)
time_ps = log["time_fs"] / 1000

figure, (energies, temperature) = plt.subplots(2, sharex=True, layout="constrained")
for name in ("potential", "conserved"):
    energies.plot(time_ps, log[f"{name}_eV"] - log[f"{name}_eV"][0], label=name)
energies.set_ylabel("change of energy (eV)")
energies.legend()
temperature.plot(time_ps, log["temperature_K"])
temperature.set(xlabel="time (ps)", ylabel="temperature (K)")
figure.savefig(path.with_suffix(".png"))
print(f"wrote {path.with_suffix('.png')}")
