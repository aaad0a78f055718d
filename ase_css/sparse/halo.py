"""The rows of a dense block that a rank needs from the others before it can multiply."""

import numpy as np

from ..runtime.ranks import Ranks


class Halo:
    """The exchange plan of one sparsity pattern.

    A block holds the rank's own rows first, then `size` borrowed ones. `columns` indexes such a block.
    """

    def __init__(self, ranks: Ranks, start: int, stop: int, columns: np.ndarray) -> None:
        self.ranks, self.owned, self.size, self.columns = ranks, stop - start, 0, columns
        if ranks.size == 1:
            return
        bounds = np.array([0, *ranks.gather(stop)])
        needed = np.zeros(bounds[-1], bool)
        needed[columns] = True
        needed[start:stop] = False
        remote = np.flatnonzero(needed)
        self.size = len(remote)
        local = np.arange(-start, bounds[-1] - start, dtype=np.int32)
        local[remote] = self.owned + np.arange(self.size)
        self.columns = local[columns]
        cuts = np.searchsorted(remote, bounds)
        wanted = ranks.communicator.alltoall(np.split(remote, cuts[1:-1]))
        self._sends = [(peer, rows - start) for peer, rows in enumerate(wanted) if len(rows)]
        cuts += self.owned
        self._receives = [(p, slice(cuts[p], cuts[p + 1])) for p in range(ranks.size) if cuts[p] < cuts[p + 1]]

    def exchange(self, block: np.ndarray) -> None:
        """Fill the borrowed rows of `block` with their owners' current values."""
        if self.ranks.size == 1:
            return
        communicator = self.ranks.communicator
        requests = [communicator.Irecv(block[rows], peer) for peer, rows in self._receives]
        packed = [(peer, block.take(rows, axis=0)) for peer, rows in self._sends]
        requests += [communicator.Isend(rows, peer) for peer, rows in packed]
        for request in requests:
            request.Wait()
