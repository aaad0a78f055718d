"""Following H₃O⁺ and OH⁻ from oxygen to oxygen. Each proton belongs to its nearest non-metal. Å and fs."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms
from scipy.optimize import linear_sum_assignment

from ..chemistry.molecules import in_water, molecule_labels
from ..geometry.layout import shortest
from ..validation import periodic_cell
from .diffusion import CM2_PER_S, squared_displacements
from .frames import frame_time

RATTLING = 500.0
"""fs. A proton that is back within this time has not hopped."""

_FARTHEST = 6.0  # Å between two frames, beyond what diffusion explains; two hops
_FASTEST = 2e-3  # Å²/fs; twice the diffusion of H₃O⁺
_LAGS = 300.0, 1500.0  # fs; rattling is over by the first, and longer lags than the second only add noise
_BLOCKS = 4


@dataclass
class Ion:
    """One ion for as long as it lives: in each frame the time, its oxygen, and its place with no wrapping."""

    charge: int
    times: list[float] = field(default_factory=list)
    atoms: list[int] = field(default_factory=list)
    path: list[np.ndarray] = field(default_factory=list)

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

    def diffusion_samples(self) -> list[float]:
        """Return D in cm²/s from each of a few stretches of its path, or nothing if it lives too briefly."""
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
    previous = np.zeros((0, 3))
    for atoms in frames:
        time, labels, cell = frame_time(atoms), molecule_labels(atoms), periodic_cell(atoms)
        for charge, before in living.items():
            oxygens = np.flatnonzero(in_water(atoms, labels, charge) & (atoms.numbers == 8))
            # The step is taken in this frame's cell: the old oxygen's own move, and then the way to the new one.
            olds = np.array([ion.atoms[-1] for ion in before], int)
            drifts = shortest(atoms.positions[olds] - previous[olds], cell)
            steps = drifts[:, None] + shortest(atoms.positions[oxygens] - atoms.positions[olds, None], cell)
            lengths, now = np.linalg.norm(steps, axis=2), {}
            for old, new in zip(*linear_sum_assignment(lengths**2), strict=True):
                if lengths[old, new] < _FARTHEST + 3 * np.sqrt(6 * _FASTEST * abs(time - before[old].times[-1])):
                    now[new] = before[old]
                    now[new].path.append(now[new].path[-1] + steps[old, new])
            for new, oxygen in enumerate(oxygens.tolist()):
                if new not in now:
                    ions.append(now.setdefault(new, Ion(charge, path=[atoms.positions[oxygen].copy()])))
                now[new].times.append(time)
                now[new].atoms.append(oxygen)
            living[charge] = list(now.values())
        previous = atoms.get_positions()
    return ions


def describe_ions(ions: list[Ion]) -> str:
    lines = []
    for charge, name in ((1, "H3O+"), (-1, "OH-")):
        if own := [ion for ion in ions if ion.charge == charge]:
            span = sum(ion.times[-1] - ion.times[0] for ion in own) / 1000
            hops, transfers = sum(len(ion.hops) for ion in own), sum(ion.transfers for ion in own)
            lines.append(
                f"{name}: {len(own):,} followed for {span:g} ps in all; {hops:,} hops, and {transfers - hops:,} "
                "transfers that were rattling"
            )
            if span:
                lines.append(f"  Rate:      {hops / span:.3g} ± {np.sqrt(max(hops, 1)) / span:.2g} hops per ps and ion")
            if len(samples := [1e5 * each for ion in own for each in ion.diffusion_samples()]) > 1:
                error = np.std(samples, ddof=1) / np.sqrt(len(samples))
                lines.append(f"  Diffusion: ({np.mean(samples):.2f} ± {error:.2f})e-5 cm²/s")
            else:
                lines.append(
                    f"  Diffusion: too short to tell; follow an ion for {2 * _BLOCKS * _LAGS[1] / 1000:g} ps or more"
                )
    return "\n".join(lines) or "No frame has an H3O+ or an OH-."
