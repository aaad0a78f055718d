"""Error control: an attempt at a result yields checks as it goes, and one loop repeats it until none fails."""

from collections.abc import Callable, Generator
from typing import Protocol, TypeVar

from .errors import AccuracyError
from .timing import logger

T = TypeVar("T")

_MOST_ATTEMPTS = 30  # Each tightens something by a factor, so far fewer reach any level that can be reached.


class Check(Protocol):
    """One estimate of an error. Its docstring says what it measures, what is allowed, and what it tightens."""

    def excess(self) -> float:
        """Return what was measured over what is allowed. Above 1, or NaN, the check has failed."""

    def tighten(self, excess: float) -> bool:
        """Change the numbers that the next attempt works with; return whether this attempt must be given up."""


Attempt = Generator[Check, None, T]
"""Work that yields a check after each stage, so that no later stage is wasted, and returns its result."""


def until_checks_pass(attempt: Callable[[], Attempt[T]], enforced: bool = True) -> T:
    """Return the result of the first attempt that no check gives up."""
    for _ in range(_MOST_ATTEMPTS):
        stages = attempt()
        try:
            while not _gives_up(next(stages), enforced):
                pass
        except StopIteration as finished:
            return finished.value
        stages.close()  # Frees its matrices before the next attempt builds its own.
    raise AccuracyError(
        f"The error is still too large after {_MOST_ATTEMPTS} attempts. Check the structure, then use solver='exact', "
        "a higher electronic_temperature or another accuracy."
    )


def _gives_up(check: Check, enforced: bool) -> bool:
    if not enforced or (excess := check.excess()) <= 1:
        return False
    logger.debug("%s: %.3g times what is allowed", type(check).__name__, excess)
    return check.tighten(excess)
