"""Writing a file so that a full disk or a kill leaves the old one whole, and noticing that one was replaced."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a new name with the same extension, and move that file to `path` once it is complete."""
    path = Path(path)
    if path.exists() and not path.is_file():  # A pipe or a terminal.
        yield path
        return
    target = path.resolve()  # A link stays a link.
    partial = target.with_name(f".partial.{target.stem}{path.suffix.lower()}")
    try:
        yield partial
        partial.replace(target)
    except OSError as error:
        if error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror or "the disk may be full", str(path)) from error
        raise
    finally:
        partial.unlink(missing_ok=True)


class Stamps:
    """What some files were like when they were read."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._stamps = {path: _stamp(path) for path in paths}

    def changed(self) -> bool:
        """A file that is gone has not changed: what was read from it still serves."""
        return any(_stamp(path) not in (None, stamp) for path, stamp in self._stamps.items())


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns
