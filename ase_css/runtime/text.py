"""Reading text files as people really save them."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans({"\xa0": " ", "\u2212": "-", "\x1a": None, "\ufeff": None, "\u200b": None, "\n": None})


def text_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a file with plain spaces and minus signs, whatever its encoding and line ends."""
    try:
        with path.open("rb") as file:
            start = file.read(200)
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
        if encoding == "utf-8" and start.count(0) > len(start) // 3:
            encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
        # A legacy code page can differ only in comments and units: numbers and symbols are ASCII.
        with path.open(encoding=encoding, errors="replace") as file:
            for line in file:
                yield line.rstrip("\n\x1a") if line.isascii() else line.translate(_PLAIN)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
