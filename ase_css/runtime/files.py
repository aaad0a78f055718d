"""Writing a file so that a full disk or a kill leaves the old one whole."""

from collections.abc import Iterator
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
