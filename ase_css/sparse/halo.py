"""The rows of a dense block that a rank needs from the others before it can multiply."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.ranks import Ranks


class Halo:
    """The exchange plan of one sparsity pattern, whose tile row t has tier k from `starts[t]` to `stops[k, t]`.

    A block holds the rank's own rows first, then `size` borrowed ones. `columns` indexes such a block. The rows from
    each peer are sorted so that a coarse tier needs only the first few.
    """

    def __init__(self, ranks: Ranks, own: range, starts: np.ndarray, stops: np.ndarray, columns: np.ndarray) -> None:
        self.ranks, self.owned, self.size, self.columns = ranks, len(own), 0, columns
        if ranks.size == 1:
            return
        bounds = np.array([0, *ranks.gather(own.stop)])
        coarsest = np.full(bounds[-1], -1, np.int8)
        mark_tiers(starts, stops, columns, coarsest)
        coarsest[own.start : own.stop] = -1
        local = np.arange(-own.start, bounds[-1] - own.start, dtype=np.int32)
        wanted, self._receives = [], []
        for peer in range(ranks.size):
            tiers = coarsest[bounds[peer] : bounds[peer + 1]]
            rows = np.flatnonzero(tiers >= 0)
            rows = rows[np.argsort(-tiers[rows], kind="stable")]
            counts = [int(np.sum(tiers[rows] >= k)) for k in range(len(stops))]
            local[bounds[peer] + rows] = self.owned + self.size + np.arange(len(rows))
            wanted.append((rows, counts))
            self._receives.append((self.owned + self.size, counts))
            self.size += len(rows)
        self.columns, self._sends = local[columns], ranks.communicator.alltoall(wanted)

    def exchange(self, block: np.ndarray, tier: int) -> int:
        """Fill the borrowed rows of `block` that `tier` needs, and return the bytes received."""
        if self.ranks.size == 1:
            return 0
        communicator = self.ranks.communicator
        places = [(peer, block[start : start + n[tier]]) for peer, (start, n) in enumerate(self._receives) if n[tier]]
        requests = [communicator.Irecv(place, peer) for peer, place in places]
        packed = [(peer, block.take(rows[: n[tier]], axis=0)) for peer, (rows, n) in enumerate(self._sends) if n[tier]]
        requests += [communicator.Isend(rows, peer) for peer, rows in packed]
        for request in requests:
            request.Wait()
        return sum(place.nbytes for _, place in places)


@kernel()
def mark_tiers(starts: np.ndarray, stops: np.ndarray, columns: np.ndarray, coarsest: np.ndarray) -> None:
    """Raise coarsest[j] to the coarsest tier that has a tile in column j."""
    for t in range(stops.shape[1]):
        start = starts[t]
        for tier in range(len(stops) - 1, -1, -1):
            for n in range(start, stops[tier, t]):
                coarsest[columns[n]] = max(coarsest[columns[n]], tier)
            start = stops[tier, t]
