"""Wall time by phase."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("ase_css")

_LONG_PHASE_SECONDS = 5.0


class Timer:
    """Adds up seconds per phase. A nested phase is not counted in its parent."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._nested = 0.0

    @contextmanager
    def __call__(self, phase: str, progress: str = "") -> Iterator[None]:
        """A long phase is logged, with `progress` after its name."""
        outer, self._nested = self._nested, 0.0
        start = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            own = elapsed - self._nested
            self.seconds[phase] = self.seconds.get(phase, 0.0) + own
            self._nested = outer + elapsed
            if own > _LONG_PHASE_SECONDS:
                logger.info("  %s%s: %.0f s", phase, progress, own)
