"""The Slater-Koster tables as piecewise polynomials, in the combinations that the rotation needs.

Between rows, a table is the polynomial through the 8 nearest rows. Past the last row, a quintic with the same
value, slope and curvature falls to zero over 1 bohr. Both are the conventions of DFTB+.
"""

from typing import NamedTuple

import numpy as np

from ...parameters.sets import ParameterSet
from ...parameters.skf import INTEGRALS, SlaterKosterFile
from ...runtime.errors import InputError
from ...runtime.jit import kernel

POWERS = 8
_TAIL = 1.0  # bohr
_COMPACT = 9.5  # bohr; about the range of the first-row elements
_TAIL_POWER = 12  # How fast the tolerance shrinks beyond that; silicon needs this to hold the levels.

# A block is A·a a′ + B·(∇a·∇a′) + C·δ, with a the real harmonics of the bond's direction (see rotation.py).
SS, SP, PS, PP_A, PP_B, SD, DS, PD_A, PD_B, DP_A, DP_B, DD_A, DD_B, DD_C = range(14)
CHANNEL_SHELLS = np.array(
    [(0, 0), (0, 1), (1, 0), *[(1, 1)] * 2, (0, 2), (2, 0), *[(1, 2)] * 2, *[(2, 1)] * 2, *[(2, 2)] * 3], np.uint64
)
"""The shells of the two atoms between which each channel acts."""

SP_CHANNELS = 5
"""Those before the first with a d shell."""


class Tables(NamedTuple):
    """Row `corners[a, b] + k·width + 2c` of `pieces` is channel c of H from k·step to (k + 1)·step; the next is S's.

    A row fills one cache line, and a pair reads only those of the channels that its shells have.
    """

    pieces: np.ndarray  # (rows, POWERS)
    corners: np.ndarray  # (species, species)
    width: int
    per_step: np.ndarray  # (species, species)
    last: np.ndarray  # (species, species), the piece that holds the tail
    squared_cutoffs: np.ndarray  # (species, species)
    energies: np.ndarray  # (species, 9), on-site


def build_tables(parameters: ParameterSet, tolerance: float) -> Tables:
    """Each pair is cut off where all of its integrals have fallen below `tolerance`."""
    files, momenta = parameters.files, parameters.angular_momenta
    shape, channels = (len(files), len(files)), len(CHANNEL_SHELLS) if momenta.max() > 1 else SP_CHANNELS
    rows = np.array([[len(file.table) for file in row] for row in files])
    pieces, cutoffs = np.zeros((*shape, rows.max() + 1, POWERS, 2 * channels)), np.zeros(shape)
    for a, b in np.ndindex(shape):
        file, mirror = files[a][b], files[b][a]
        if file.step != mirror.step or len(file.table) != len(mirror.table):
            first, second = parameters.elements[a], parameters.elements[b]
            raise InputError(
                f"{first}-{second}.skf and {second}-{first}.skf differ in their grids. Use one set's files."
            )
        table = _channels(file, mirror, momenta[a], momenta[b])[:, : 2 * channels]
        pieces[a, b, : len(table) + 1] = _interpolate(table, _TAIL / file.step)
        # Diffuse orbitals have many neighbours in their tail, and a density matrix that reaches them.
        allowed = tolerance * np.minimum(1.0, (_COMPACT / (file.step * np.arange(1, len(table) + 1))) ** _TAIL_POWER)
        reached = np.flatnonzero(np.abs(table).max(axis=1) > allowed).max(initial=0) + 2
        cutoffs[a, b] = reached * file.step if reached < len(table) else len(table) * file.step + _TAIL
    cutoffs = np.maximum(cutoffs, cutoffs.T)
    steps = np.array([[file.step for file in row] for row in files])
    energies = np.array([np.repeat(atom.energies, [1, 3, 5]) for atom in parameters.atoms])
    lines = _aligned_empty((pieces.size // POWERS, POWERS))
    lines[:] = pieces.swapaxes(3, 4).reshape(-1, POWERS)
    corners = np.arange(0, len(lines), len(lines) // rows.size).reshape(shape)
    return Tables(lines, corners, 2 * channels, 1 / steps, rows, cutoffs**2, energies)


def _aligned_empty(shape: tuple[int, int]) -> np.ndarray:
    """Return an array that starts on a cache line."""
    memory = np.empty(shape[0] * shape[1] + POWERS)
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][: shape[0] * shape[1]].reshape(shape)


def _channels(file: SlaterKosterFile, mirror: SlaterKosterFile, first: int, second: int) -> np.ndarray:
    """Return (rows, 28): each channel for H and for S. Where the first shell is the higher, B-A supplies it."""

    def integral(name: str) -> np.ndarray:
        left, right = "spd".index(name[0]), "spd".index(name[1])
        if left > first or right > second:
            return np.zeros((len(file.table), 2))
        if left <= right:
            return file.table[:, INTEGRALS.index(name) :: 10]
        return (-1) ** (left + right) * mirror.table[:, INTEGRALS.index(name[1] + name[0] + name[2]) :: 10]

    def with_pi(shells: str, scale: float, degrees: int, delta: np.ndarray | float = 0.0) -> list[np.ndarray]:
        b = scale * (integral(shells + "1") - delta)
        return [integral(shells + "0") - delta - degrees * b, b]

    delta, third = integral("dd2"), 1 / np.sqrt(3)
    return np.hstack(
        [integral("ss0"), integral("sp0"), integral("ps0"), *with_pi("pp", 1, 1), integral("sd0"), integral("ds0")]
        + [*with_pi("pd", third, 2), *with_pi("dp", third, 2), *with_pi("dd", 1 / 3, 4, delta), delta]
    )


def _interpolate(table: np.ndarray, tail_steps: float) -> np.ndarray:
    """Return (rows + 1, POWERS, channels): piece k in powers of u = r/step − k."""
    rows = len(table)
    intervals = np.arange(rows + 1)
    lowest = np.clip(intervals - 3, 1, rows - POWERS + 1)  # Rows count from 1, as distances do.
    nodes = lowest[:, None] + np.arange(POWERS)
    offsets, kinds = np.unique(lowest - intervals, return_inverse=True)
    inverses = np.linalg.inv((offsets[:, None] + np.arange(POWERS, dtype=float))[:, :, None] ** np.arange(POWERS))
    pieces = inverses[kinds] @ table[nodes - 1]
    ends = np.array([[1, 1, 1, 1, 1, 1], [0, 1, 2, 3, 4, 5], [0, 0, 2, 6, 12, 20]]) * tail_steps ** np.arange(6.0)
    pieces[rows, 3:6] = np.linalg.solve(ends[:, 3:], -ends[:, :3] @ pieces[rows, :3])
    pieces[rows, 6:] = 0
    return pieces


@kernel(inline=True)
def locate(tables: Tables, a: int, b: int, r: float, inside: float) -> tuple[int, float]:
    """Return the first row of `pieces` of the piece that holds the distance `inside`, and r's place u in that piece."""
    k = min(int(inside * tables.per_step[a, b]), tables.last[a, b])
    return tables.corners[a, b] + k * tables.width, r * tables.per_step[a, b] - k


@kernel(inline=True)
def value_at(pieces: np.ndarray, row: int, u: float) -> float:
    """Estrin's scheme, whose halves do not wait for each other."""
    p, square = pieces[np.uint64(row)], u * u
    low, high = (p[0] + p[1] * u) + (p[2] + p[3] * u) * square, (p[4] + p[5] * u) + (p[6] + p[7] * u) * square
    return low + high * (square * square)


@kernel(inline=True)
def slope_at(pieces: np.ndarray, row: int, u: float) -> float:
    """Return the derivative by u."""
    p, square = pieces[np.uint64(row)], u * u
    low = (p[1] + p[2] * (2 * u)) + (3 * p[3] + p[4] * (4 * u)) * square
    return low + ((5 * p[5] + p[6] * (6 * u)) + p[7] * (7 * square)) * (square * square)
