"""Printing on a console whose encoding lacks some of our characters."""

import codecs
import io
import sys
import unicodedata

_SPELLED = {"±": "+/-", "·": "*", "–": "-", "−": "-", "µ": "u", "³": "^3", "²": "^2"}
_HANDLER = "ase_css.spell"


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join(_SPELLED.get(character, character) for character in error.object[error.start : error.end])
    bare = "".join(part for part in unicodedata.normalize("NFKD", text) if not unicodedata.combining(part))
    return bare.encode("ascii", "replace").decode(), error.end


def spell_out_what_cannot_be_printed() -> None:
    """Print Å as A and ± as +/- where they would raise an error."""
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
