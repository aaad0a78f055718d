"""Reading text files as people really save them."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from .errors import InputError

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans({"\xa0": " ", "\u2212": "-", "\x1a": None, "\ufeff": None, "\u200b": None, "\n": None})


def decompressor(path: Path) -> Callable[..., Any] | None:
    """Return the function that opens a compressed file. Its first bytes decide, since browsers unpack and rename."""
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for mark, opener in _COMPRESSIONS.items() if start.startswith(mark)), None)


def plain_name(path: Path) -> Path:
    """Return the path without the ending of its compression."""
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Yield the bytes of a file, unpacked if it is compressed."""
    try:
        with (decompressor(path) or open)(path, "rb") as file:
            yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if cause := getattr(error, "strerror", None):
            raise InputError(f"Cannot read {path}: {cause}. Check the path.") from None
        raise InputError(f"{path} is compressed, and is truncated or damaged. Get a complete copy.") from None


def text_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a file with plain spaces and minus signs, whatever its encoding and line ends.

    As with `str.split`, the last is empty if the file ends with a line end.
    """
    with opened(path) as file:
        start = file.read(200)
        file.seek(0)
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
        if encoding == "utf-8" and start.count(0) > len(start) // 3:
            encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
        line = ""
        # A legacy code page can differ only in comments and units: numbers and symbols are ASCII.
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            for line in text:
                yield line.rstrip("\n\x1a") if line.isascii() else line.translate(_PLAIN)
        if line.endswith("\n"):
            yield ""
