"""Collective operations on an MPI communicator. Without one, each is the identity."""

import platform
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from .limits import allowed_cores, share_of_cores

_PATIENCE_SECONDS = 20.0


@cache
def _derived_key() -> int:
    from mpi4py import MPI

    def free(_communicator: Any, _key: int, derived: dict) -> None:
        for communicator in derived.values():
            communicator.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)


class Ranks:
    """A group of processes; `Ranks()` is this process alone."""

    def __init__(self, communicator: Any = None) -> None:
        self.communicator = communicator
        self.rank: int = 0 if communicator is None else communicator.Get_rank()
        self.size: int = 1 if communicator is None else communicator.Get_size()

    def sum(self, value: Any) -> Any:
        """Return the sum over ranks of a number or an array, bit for bit the same on each. An array is reused."""
        if self.size == 1:
            return value
        if not isinstance(value, np.ndarray):
            return sum(self.gather(value))
        from mpi4py import MPI

        value = np.ascontiguousarray(value)
        # MPI does not promise that Allreduce rounds alike everywhere, and ranks branch on these sums.
        self.communicator.Reduce(*((MPI.IN_PLACE, value) if self.rank == 0 else (value, None)))
        self.communicator.Bcast(value)
        return value

    def max(self, value: float) -> float:
        """Return the largest of the ranks' numbers, or NaN if any is."""
        return value if self.size == 1 else float(np.max(self.gather(value)))

    def gather(self, value: Any) -> list:
        """Return every rank's object, in rank order, on every rank."""
        return [value] if self.size == 1 else self._for_objects().allgather(value)

    def broadcast(self, value: Any) -> Any:
        """Return rank 0's object."""
        return value if self.size == 1 else self._for_objects().bcast(value)

    def _for_objects(self) -> Any:
        """Return the communicator that sends an object's arrays beside its pickle, with no copy and no 2 GiB limit."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.communicator)

    def _derived(self, purpose: object, make: Callable[[], Any]) -> Any:
        """Return a communicator that is made once and lives as long as this one: MPI has room for only so many."""
        derived = self.communicator.Get_attr(_derived_key())
        if derived is None:
            self.communicator.Set_attr(_derived_key(), derived := {})
        if purpose not in derived:
            derived[purpose] = make()
        return derived[purpose]

    def from_first(self, work: Callable[[], Any]) -> Any:
        """Let rank 0 alone do `work`, such as reading or writing a file. All ranks return its result or its error."""
        if self.size == 1:
            return work()
        result, error = None, None
        if self.rank == 0:
            try:
                result = work()
            except Exception as raised:
                error = raised
        result, error = self.broadcast((result, error))
        if error is not None:
            raise error
        return result

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        """Let an error pass if every rank meets one. If the others do not come, print it and abort them all."""
        spare: Any = self._derived("errors", self.communicator.Dup) if self.size > 1 else None
        try:
            yield
        except Exception as error:
            if self.size > 1:
                # The others may be inside any collective of the main communicator, so this uses a spare one.
                request, deadline = spare.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
                while not request.Test():
                    if time.monotonic() > deadline:
                        print(
                            f"ase_css: rank {self.rank}: {type(error).__name__}: {error}", file=sys.stderr, flush=True
                        )
                        time.sleep(0.2)  # Lets the launcher pass the message on.
                        self.communicator.Abort(1)
                    time.sleep(0.01)
            raise

    def grid(self, most_domains: int) -> tuple["Ranks", "Ranks"]:
        """Arrange the ranks as domains × colour groups; return this rank's domains and its groups."""
        domains = max(d for d in range(1, self.size + 1) if self.size % d == 0 and d <= max(most_domains, 1))
        if self.size == 1:
            return self, self
        split, (group, domain) = self.communicator.Split, divmod(self.rank, domains)
        return (
            Ranks(self._derived(("domains", domains), lambda: split(group, self.rank))),
            Ranks(self._derived(("groups", domains), lambda: split(domain, self.rank))),
        )

    def on_this_machine(self) -> int:
        """Return how many of the ranks share this machine's cores and memory."""
        return self.gather(platform.node()).count(platform.node())

    def own_cores(self) -> int:
        """Return how many cores fall to this rank, if the ranks that may run on a core share it equally."""
        node, own = platform.node(), allowed_cores()
        return share_of_cores(own, [mask for other, mask in self.gather((node, own)) if other == node])

    def share(self, count: int) -> tuple[int, int]:
        """Return this rank's part (start, stop) of `count` items."""
        return count * self.rank // self.size, count * (self.rank + 1) // self.size
