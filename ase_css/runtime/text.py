"""Reading text files as people really save them."""

import codecs
from pathlib import Path

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """Return the text in `raw` with plain line ends, spaces and minus signs, whatever its Unicode encoding."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:  # A legacy code page can only differ in comments: numbers and symbols are ASCII.
        text = raw.decode("latin-1")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\xa0", " "), ("\u2212", "-"), ("\x1a", "")):
        text = text.replace(odd, plain)
    return text


def read_text(path: Path) -> str:
    """Return the decoded text of a file, or say why it cannot be read."""
    try:
        return decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
