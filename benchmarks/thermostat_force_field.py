"""Diffusion under each thermostat beside NVE's, with a classical flexible water that is cheap enough for small errors.

The force field is of the SPC kind, with harmonic bonds and angles, and a Coulomb force that is shifted to zero at 9 Å.
"""

import numba
import numpy as np
from ase import units
from ase.calculators.calculator import Calculator
from harness import Table, parser

from ase_css import water_box
from ase_css.analysis import mean_square_displacement
from ase_css.md.integrators import Integrator
from ase_css.md.protocol import Protocol

KCAL, COULOMB, CUTOFF = units.kcal / units.mol, 14.3996, 9.0
CHARGE, SIGMA, WELL = 0.41, 3.1655, 0.1554 * KCAL  # Of a hydrogen; of the oxygens.
LENGTH, STRETCHING, ANGLE, BENDING = 1.012, 1059.2 * KCAL, np.radians(113.24), 75.9 * KCAL
LAGS = 500.0, 2000.0  # fs


@numba.njit(fastmath=True, error_model="numpy")
def between_molecules(positions, side):
    """Return the forces (3, n), and the trace of their virial."""
    x, y, z = positions[0], positions[1], positions[2]
    oxygen = (np.arange(len(x)) % 3 == 0).astype(np.float32)
    charges, forces, virial, one = (
        (CHARGE * np.sqrt(COULOMB) * (1 - 3 * oxygen)).astype(np.float32),
        0 * positions,
        0.0,
        np.float32(1),
    )
    for i in range(len(x)):
        first = i // 3 * 3 + 3
        xs, ys, zs, qs, os = x[first:], y[first:], z[first:], charges[first:], oxygen[first:]
        fx, fy, fz = forces[0, first:], forces[1, first:], forces[2, first:]
        sx = sy = sz = work = np.float32(0)
        for j in range(len(xs)):
            dx, dy, dz = xs[j] - x[i], ys[j] - y[i], zs[j] - z[i]
            dx, dy, dz = dx - side * np.rint(dx / side), dy - side * np.rint(dy / side), dz - side * np.rint(dz / side)
            square = dx * dx + dy * dy + dz * dz
            inverse = one / square
            sixth = (np.float32(SIGMA**2) * inverse) ** 3
            push = charges[i] * qs[j] * (inverse - np.float32(CUTOFF**-2)) * np.sqrt(inverse)
            push += oxygen[i] * os[j] * np.float32(24 * WELL) * sixth * (sixth + sixth - one) * inverse
            push *= np.float32(square < np.float32(CUTOFF**2))
            fx[j], fy[j], fz[j] = fx[j] + push * dx, fy[j] + push * dy, fz[j] + push * dz
            sx, sy, sz, work = sx + push * dx, sy + push * dy, sz + push * dz, work + push * square
        forces[0, i], forces[1, i], forces[2, i] = forces[0, i] - sx, forces[1, i] - sy, forces[2, i] - sz
        virial += work
    return forces, virial


class FlexibleWater(Calculator):
    """It gives no energy, which the integrator does not need to move the atoms."""

    implemented_properties = ["forces", "stress"]

    def check_state(self, atoms, tol=0):
        return [] if self.results and np.array_equal(atoms.positions, self.positions) else ["positions"]

    def calculate(self, atoms, *_):
        self.positions, side = atoms.get_positions(), atoms.cell[0, 0]
        forces, virial = between_molecules((self.positions % side).T.astype(np.float32, "C"), np.float32(side))
        molecules, forces = self.positions.reshape(-1, 3, 3), forces.T.astype(float).reshape(-1, 3, 3)
        lengths = np.linalg.norm(bonds := molecules[:, 1:] - molecules[:, :1], axis=2, keepdims=True)
        along = bonds / lengths
        cosine = np.sum(along[:, :1] * along[:, 1:], axis=2, keepdims=True)
        torque = BENDING * (np.arccos(cosine) - ANGLE) / np.sqrt(1 - cosine**2)
        own = torque * (along[:, ::-1] - cosine * along) / lengths - STRETCHING * (lengths - LENGTH) * along
        forces += np.concatenate([-own.sum(axis=1, keepdims=True), own], axis=1)
        pressure = (virial + np.vdot(own, bonds)) / (3 * side**3)
        self.results = {"forces": forces.reshape(-1, 3), "stress": -pressure * np.array([1, 1, 1, 0, 0, 0])}


def run(start, ps, **protocol):
    """Return the last frame, and the diffusion coefficient in 1e-5 cm²/s."""
    atoms, frames = start.copy(), []
    atoms.calc = FlexibleWater()
    integrator = Integrator(atoms, Protocol(timestep=0.5, **protocol))
    for step in range(round(2000 * ps)):
        integrator.step()
        if step % 100 == 0:
            frames.append(atoms.copy())
            frames[-1].info["time_fs"] = step / 2
    lags, squares = mean_square_displacement(frames)
    fitted = (lags >= LAGS[0]) & (lags <= LAGS[1])
    return atoms, 1e4 * np.polyfit(lags[fitted], squares[fitted], 1)[0] / 6


arguments = parser(__doc__)
arguments.add_argument("--rounds", type=int, default=32, help="of 5 ps in each ensemble")
options = arguments.parse_args()
table, found = Table(options.output / "thermostat_force_field.csv"), {"nve": [], "nvt": [], "npt": []}

# All three have the density of 1 bar.
npt, volumes = run(water_box(256), 5.0, pressure=1.0)[0], []
for k in range(options.rounds):
    npt, diffusion = run(npt, 5.0, pressure=1.0, seed=k + 1)
    found["npt"].append(diffusion)
    volumes.append(npt.get_volume())
nvt = npt.copy()
nvt.set_cell(npt.cell * np.cbrt(np.mean(volumes) / npt.get_volume()), scale_atoms=True)
for k in range(options.rounds):
    nvt, diffusion = run(nvt, 5.0, seed=k + 101)
    found["nvt"].append(diffusion)
    found["nve"].append(run(nvt, 5.0, thermostat="none")[1])
for name, values in found.items():
    table.add(ensemble=name, diffusion=np.mean(values), error=np.std(values, ddof=1) / np.sqrt(len(values)))
