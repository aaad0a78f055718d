"""How long hydrogen bonds last, and how fast molecules turn. fs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy import fft

from ..chemistry.molecules import bonds
from ..chemistry.selection import select
from ..geometry.layout import shortest
from ..geometry.periodic import periodic_cell
from ..runtime.errors import InputError
from .frames import evenly_spaced, frame_time
from .hydrogen_bonding import bonded_pairs
from .trust import spoilt_by, withhold

_GROUPS = 8  # of atoms; the spread between them gives the error
_LIBRATIONS = 200.0  # fs; the correlation's first drop is over by then, and is not fitted
_FAINT, _DECAYED = 0.15, 0.6  # The fit ends where the correlation is the first, and needs it to fall by the second.
_ORIGINS, _LAGS = 60, 80  # The most that are used for hydrogen bonds.


class Decay(NamedTuple):
    """A correlation function, and the time constant of its exponential part with its standard error."""

    time: float
    error: float
    lags: np.ndarray
    correlation: np.ndarray


def _decay(lags: np.ndarray, by_group: np.ndarray) -> Decay:
    """`by_group` (lags, groups) are sums that are not normalised. The error is the jackknife's."""
    by_group = by_group[:, by_group[0] > 0]
    if by_group.shape[1] < 3:
        raise InputError("An error bar needs at least three bonds. Choose more atoms.")
    total = by_group.sum(axis=1)
    fitted = (lags >= _LIBRATIONS) & (np.minimum.accumulate(total) > _FAINT * total[0])
    if fitted.sum() < 3 or total[fitted][-1] > _DECAYED * total[fitted][0]:
        raise InputError(
            f"The correlation falls to {total[-1] / total[0]:.2f} in {lags[-1] / 1000:g} ps, in {fitted.sum()} usable "
            "steps, which does not show its decay. Run for at least four times as long as it lasts, with frames a "
            "tenth of that apart."
        )
    curves = np.column_stack([total, total[:, None] - by_group])[fitted]
    whole, *without_one = -1 / np.polyfit(lags[fitted], np.log(np.maximum(curves, 1e-12)), 1)[0]
    return Decay(float(whole), float(np.std(without_one) * np.sqrt(len(without_one) - 1)), lags, total / total[0])


def hydrogen_bond_lifetime(
    frames: Iterable[Atoms], selection: str = "all", distance: float = 3.5, angle: float = 30.0, *, insist: bool = False
) -> Decay:
    """Return the chance that a bond exists after a time, given that it did at the start, whatever it did between.

    Bonds are as in `hydrogen_bonds`, and count if their hydrogen or their acceptor is selected. A run whose
    thermostat or masses spoil its motion is refused, unless you `insist`.
    """
    times: list[float] = []
    codes = []
    for atoms in frames:
        if not times:
            withhold("The lifetime", spoilt_by(atoms), insist)
            chosen = select(atoms, selection)
        pairs = bonded_pairs(atoms, distance, angle)
        codes.append(np.unique(pairs[chosen[pairs].any(axis=1)] @ [len(atoms), 1]))
        times.append(frame_time(atoms))
    count = evenly_spaced(times, "A lifetime")
    lags = np.arange(0, count // 2 + 1, max(count // 2 // _LAGS, 1))
    group_of = np.cumsum(atoms.numbers == 1) // 2 % _GROUPS
    sums = np.zeros((len(lags), _GROUPS))
    for row, lag in zip(sums, lags, strict=True):
        origins = np.unique(np.linspace(0, count - 1 - lag, _ORIGINS).astype(int))
        for origin in origins:
            lasting = np.intersect1d(codes[origin], codes[origin + lag], assume_unique=True)
            row += np.bincount(group_of[lasting // len(atoms)], minlength=_GROUPS) / len(origins)
    return _decay(lags * (times[1] - times[0]), sums)


def reorientation_time(frames: Iterable[Atoms], selection: str = "water", *, insist: bool = False) -> Decay:
    """Return ⟨P₂(u(0)·u(t))⟩ for the directions u of the selected atoms' bonds, as NMR and infrared probes see it.

    The bonds are those of the first frame. Those that break during the run are left out. `insist` is as for
    `hydrogen_bond_lifetime`.
    """
    times: list[float] = []
    directions = []
    for atoms in frames:
        if not times:
            withhold("The reorientation time", spoilt_by(atoms), insist)
            pairs = bonds(atoms)
            pairs = pairs[select(atoms, selection)[pairs].all(axis=1)]
        directions.append(
            shortest(np.diff(atoms.positions[pairs], axis=1)[:, 0], periodic_cell(atoms)).astype(np.float32)
        )
        times.append(frame_time(atoms))
    count = evenly_spaced(times, "A reorientation time")
    vectors = np.array(directions[:count])
    lengths = np.linalg.norm(vectors, axis=2, keepdims=True)
    whole = (lengths.max(axis=0) < 1.5 * lengths[0])[:, 0]
    sums = np.zeros((count // 2 + 1, _GROUPS))
    for k, group in enumerate(np.array_split((vectors / lengths)[:, whole], _GROUPS, axis=1)):
        for a, b in np.ndindex(3, 3):
            power = np.abs(fft.rfft(group[..., a] * group[..., b] - (a == b) / 3, 2 * count, axis=0)) ** 2
            sums[:, k] += fft.irfft(power.sum(axis=1))[: len(sums)] / (count - np.arange(len(sums)))
    return _decay(np.arange(len(sums)) * (times[1] - times[0]), sums)
