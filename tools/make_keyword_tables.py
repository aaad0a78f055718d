"""Write the docs' tables of the calculator's keywords and of md's flags, from their declarations."""

import argparse
import re
import sys
from collections.abc import Callable
from pathlib import Path

from ase_css.front.keywords import KEYWORDS
from ase_css.md.protocol import SETTINGS
from ase_css.runtime.keywords import Keyword, flag_of

DOCS = Path(__file__).resolve().parent.parent / "docs"


def with_table(text: str, title: str, keywords: dict[str, Keyword], spelt: Callable[[str], str]) -> str:
    """Return a page with new rows in the table whose first column has this `title`."""
    header = f"| {title} | default | meaning |\n|---|---|---|\n"
    before, after = text.split(header)
    rows = []
    for name, keyword in keywords.items():
        default = " " if keyword.default is None or keyword.default is False else f" `{keyword.default}` "
        link = f" [More]({keyword.page})." if keyword.page else ""
        rows.append(f"| `{spelt(name)}` |{default}| {keyword.meaning}{link} |\n")
    return before + header + "".join(rows) + re.sub(r"\A(\|.*\n)*", "", after)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--check", action="store_true", help="write nothing, and fail if a table is out of date")
check = parser.parse_args().check
for page, *table in (("calculator.md", "keyword", KEYWORDS, str), ("md.md", "flag", SETTINGS, flag_of)):
    old = (DOCS / page).read_text(encoding="utf-8")
    if (new := with_table(old, *table)) != old:
        if check:
            sys.exit(f"The table in docs/{page} is out of date. Run {parser.prog}.")
        (DOCS / page).write_text(new, encoding="utf-8")
