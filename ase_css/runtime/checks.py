"""The one retry loop. An attempt yields estimates of its errors, and their owner says whether to start again."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from .errors import AccuracyError
from .timing import logger

T = TypeVar("T")

_MOST_ATTEMPTS = 30  # Each tightens something by a factor, so far fewer reach any level that can be reached.


class Estimate(NamedTuple):
    """One measured error. It changes nothing itself."""

    name: str
    excess: float  # What was measured over what is allowed. Above 1, or NaN, the check has failed.
    remedies: tuple[Any, ...] = ()  # What would lower it, the likeliest first.
    spoils: bool = True  # A failure makes the result useless even on the way to another.


Attempt = Generator[Estimate, None, T]
"""Work that yields an estimate after each stage, so that no later stage is wasted, and returns its result."""


def until_checks_pass(attempt: Callable[[], Attempt[T]], must_repeat: Callable[[Estimate], bool]) -> T:
    """Return the result of the first attempt that `must_repeat` lets pass."""
    for _ in range(_MOST_ATTEMPTS):
        stages = attempt()
        try:
            while not must_repeat(estimate := next(stages)):
                pass
        except StopIteration as finished:
            return finished.value
        logger.debug("%s: %.3g times what is allowed", estimate.name, estimate.excess)
        stages.close()  # Frees its matrices before the next attempt builds its own.
    raise AccuracyError(
        f"The error is still too large after {_MOST_ATTEMPTS} attempts. Check the structure, then use solver='exact', "
        "a higher electronic_temperature or another accuracy."
    )
