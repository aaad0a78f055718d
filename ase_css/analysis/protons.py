"""Following H₃O⁺ and OH⁻ from oxygen to oxygen. Each proton belongs to its nearest non-metal. Å and fs."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from ase.constraints import FixBondLengths
from scipy.sparse import coo_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.stats import sem

from ..chemistry.molecules import in_water, molecule_labels
from ..geometry.cells import build_grid
from ..geometry.layout import shortest
from ..geometry.neighbours import close_pairs
from ..geometry.periodic import periodic_cell
from ..md.rigid import FixXHBonds
from .diffusion import CM2_PER_S, squared_displacements
from .frames import frame_time
from .trust import spoilt_by, withhold

RATTLING = 500.0
"""fs. A proton that is back within this time has not hopped."""

_FARTHEST = 6.0  # Å between two frames, beyond what diffusion explains; two hops
_FASTEST = 2e-3  # Å²/fs; twice the diffusion of H₃O⁺
_LAGS = 300.0, 1500.0  # fs; rattling is over by the first, and longer lags than the second only add noise
_BLOCKS = 4
_MOST_SPACINGS = 2.0  # Of the ions; one that has gone farther between two frames cannot be told from the others.


@dataclass
class Ion:
    """One ion for as long as it lives: in each frame the time, its oxygen, and its place with no wrapping."""

    charge: int
    times: list[float] = field(default_factory=list)
    atoms: list[int] = field(default_factory=list)
    path: list[np.ndarray] = field(default_factory=list)
    spoilt_by: str = ""  # Why its run tells nothing of true rates, if so.

    @property
    def transfers(self) -> int:
        """How often its oxygen has changed, rattling included."""
        return int(np.count_nonzero(np.diff(self.atoms)))

    @property
    def hops(self) -> list[tuple[float, int]]:
        """The time and the new oxygen of each transfer that was not undone at once."""
        kept = [(-np.inf, self.atoms[0])]
        for time, atom in zip(self.times, self.atoms, strict=True):
            if len(kept) > 1 and atom == kept[-2][1] and time - kept[-1][0] < RATTLING:
                kept.pop()
            elif atom != kept[-1][1]:
                kept.append((time, atom))
        return kept[1:]

    def diffusion_samples(self, insist: bool = False) -> list[float]:
        """Return D in cm²/s from each of a few stretches of its path, or nothing if it lives too briefly."""
        withhold("The ion's diffusion", self.spoilt_by, insist)
        times, path = np.array(self.times), np.array(self.path)
        if times[-1] - times[0] < 2 * _BLOCKS * _LAGS[1]:
            return []
        samples = []
        for block in np.array_split(np.arange(len(times) - 1), _BLOCKS):  # A run's last frame may come early.
            lags = times[block] - times[block[0]]
            fitted = (lags >= _LAGS[0]) & (lags <= max(_LAGS[1], lags[:4].max()))
            if fitted.sum() > 1:
                squares = squared_displacements(path[block, None] - path[block[0]])[:, 0]
                samples.append(CM2_PER_S * np.polyfit(lags[fitted], squares[fitted], 1)[0] / 6)
        return samples


def follow_protons(frames: Iterable[Atoms]) -> list[Ion]:
    """Return every H₃O⁺ and OH⁻ that any frame has. An ion is the nearest one of its charge in the frame before."""
    ions: list[Ion] = []
    living: dict[int, list[Ion]] = {1: [], -1: []}
    previous, reason = np.zeros((0, 3)), None
    for atoms in frames:
        time, labels = frame_time(atoms), molecule_labels(atoms)
        reason = _spoilt_by(atoms) if reason is None else reason
        for charge, before in living.items():
            oxygens = np.flatnonzero(in_water(atoms, labels, charge) & (atoms.numbers == 8))
            now = {}
            for old, new, step in _matches(atoms, previous, before, oxygens):
                now[new] = before[old]
                now[new].path.append(now[new].path[-1] + step)
            for new, oxygen in enumerate(oxygens.tolist()):
                if new not in now:
                    ions.append(
                        now.setdefault(new, Ion(charge, path=[atoms.positions[oxygen].copy()], spoilt_by=reason))
                    )
                now[new].times.append(time)
                now[new].atoms.append(oxygen)
            living[charge] = list(now.values())
        previous = atoms.get_positions()
    return ions


def _spoilt_by(atoms: Atoms) -> str:
    rigid = [each for each in atoms.constraints if isinstance(each, FixBondLengths | FixXHBonds)]
    if any(np.isin(atoms.numbers[each.pairs], (1, 8)).all(axis=1).any() for each in rigid):
        return "the run's O-H bonds are rigid, so no proton can hop. Run with flexible ones"
    return spoilt_by(atoms)


def _matches(
    atoms: Atoms, previous: np.ndarray, before: list[Ion], oxygens: np.ndarray
) -> list[tuple[int, int, np.ndarray]]:
    """Pair the ions of the frame `before` with the `oxygens` that are ions now; return their places and the step.

    The sum of the squared steps is least. Only near pairs are tried, so the cost is linear in the number of ions.
    """
    if not (before and len(oxygens)):
        return []
    positions, cell = np.ascontiguousarray(atoms.positions), periodic_cell(atoms)
    olds, interval = np.array([ion.atoms[-1] for ion in before]), abs(frame_time(atoms) - before[0].times[-1])
    volume = np.prod(np.ptp(positions, axis=0) + _FARTHEST) if cell is None else abs(np.linalg.det(cell))
    reach = _FARTHEST + min(3 * np.sqrt(6 * _FASTEST * interval), _MOST_SPACINGS * np.cbrt(volume / len(oxygens)))
    near = close_pairs(build_grid(positions, cell, oxygens), positions, olds, reach)
    ends = np.unique(near[:, :2].astype(int), axis=0)  # A small cell lists several images of one pair.
    order = np.argsort(olds)
    rows, columns = order[np.searchsorted(olds[order], ends[:, 0])], np.searchsorted(oxygens, ends[:, 1])

    def steps(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """They are taken in this frame's cell: the old oxygen's own move, and then the way to the new one."""
        starts = positions[olds[rows]]
        return shortest(starts - previous[olds[rows]], cell) + shortest(positions[oxygens[columns]] - starts, cell)

    # Each ion may also end, in a column of its own. The 1 keeps a step of zero from looking like no entry.
    every = np.arange(len(olds))
    costs = 1 + np.r_[np.sum(steps(rows, columns) ** 2, axis=1), np.full(len(olds), reach**2)]
    graph = coo_array(
        (costs, (np.r_[rows, every].astype(np.int32), np.r_[columns, len(oxygens) + every].astype(np.int32)))
    )
    rows, columns = min_weight_full_bipartite_matching(graph.tocsr())
    rows, columns = rows[columns < len(oxygens)], columns[columns < len(oxygens)]
    return list(zip(rows.tolist(), columns.tolist(), steps(rows, columns), strict=True))


def describe_ions(ions: list[Ion], insist: bool = False) -> str:
    """Rates and diffusion are withheld for a run that spoils them, unless you `insist`."""
    lines = []
    for charge, name in ((1, "H3O+"), (-1, "OH-")):
        if own := [ion for ion in ions if ion.charge == charge]:
            span = sum(ion.times[-1] - ion.times[0] for ion in own) / 1000
            hops, transfers = sum(len(ion.hops) for ion in own), sum(ion.transfers for ion in own)
            lines.append(
                f"{name}: {len(own):,} followed for {span:g} ps in all; {hops:,} hops, and {transfers - hops:,} "
                "transfers that were rattling"
            )
            if own[0].spoilt_by and not insist:
                lines.append(f"  Rate and diffusion are withheld: {own[0].spoilt_by}, or pass --insist.")
                continue
            if span:
                lines.append(f"  Rate:      {hops / span:.3g} ± {np.sqrt(max(hops, 1)) / span:.2g} hops per ps and ion")
            if len(samples := [1e5 * each for ion in own for each in ion.diffusion_samples(insist)]) > 1:
                lines.append(f"  Diffusion: ({np.mean(samples):.2f} ± {sem(samples):.2f})e-5 cm²/s")
            else:
                lines.append(
                    f"  Diffusion: too short to tell; follow an ion for {2 * _BLOCKS * _LAGS[1] / 1000:g} ps or more"
                )
    return "\n".join(lines) or "No frame has an H3O+ or an OH-."
