"""The published parameter sets: what is known about each, and where to find or fetch its files."""

import hashlib
import json
import os
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from ..runtime.errors import CalculatorSetupError
from ..runtime.text import text_lines

DATA = Path(__file__).parent / "data"
_LICENCE = "CC BY-SA 4.0 (https://creativecommons.org/licenses/by-sa/4.0/)"


@dataclass(frozen=True)
class PublishedSet:
    """Facts from the README of a set and the headers of its files."""

    name: str
    url: str
    citation: str
    shells: dict[str, str]
    hubbard_derivatives: dict[str, float] = field(default_factory=dict)
    hydrogen_damping: float | None = None
    d3bj: dict[str, float] | None = None

    @property
    def checksums(self) -> dict[str, str]:
        """The SHA-256 of each file, by pair ("O-H")."""
        return _checksums()[self.name]


@cache
def _checksums() -> dict[str, dict[str, str]]:
    return json.loads((DATA / "sha256.json").read_text())


def _shells(p: str, d: str) -> dict[str, str]:
    return {"H": "s"} | dict.fromkeys(p.split(), "p") | dict.fromkeys(d.split(), "d")


_ORIGIN = "https://raw.githubusercontent.com/dftbparams/{}/{}/skfiles/"

PUBLISHED = {
    entry.name: entry
    for entry in (
        PublishedSet(
            "mio-1-1",
            _ORIGIN.format("mio", "263e52419ce15222c864df9b3f6fbf58bfbdfa0f"),
            "Phys. Rev. B 58, 7260 (1998); for S also J. Mol. Struct. (THEOCHEM) 541, 185 (2001); "
            "for P see the set's README",
            _shells("C N O", "P S"),
        ),
        PublishedSet(
            "3ob-3-1",
            _ORIGIN.format("3ob", "c5e165cb65f80f6b4e054c99e3f770ac3b8a4ecc"),
            "J. Chem. Theory Comput. 9, 338 (2013); for P and S also 10, 1518 (2014); for Na, F, K, Ca, Cl, Br and I "
            "also 11, 332 (2015); for Mg and Zn also J. Phys. Chem. B 119, 1062 (2015)",
            _shells("C N O F Na Mg K Ca", "P S Cl Br I Zn"),
            {
                "H": -0.1857, "C": -0.1492, "N": -0.1535, "O": -0.1575, "F": -0.1623, "Na": -0.0454, "Mg": -0.02,
                "P": -0.14, "S": -0.11, "Cl": -0.0697, "K": -0.0339, "Ca": -0.0340, "Zn": -0.03, "Br": -0.0573,
                "I": -0.0433,
            },
            4.0,
            {"s6": 1.0, "s8": 3.209, "a1": 0.746, "a2": 4.191},
        ),
        PublishedSet(
            "matsci-0-3",
            _ORIGIN.format("matsci", "57016b4363fd6180f6edff662e5fbaa95276b4bd"),
            "J. Frenzel, A. F. Oliveira, N. Jardillier, T. Heine and G. Seifert, TU Dresden (2004-2009), "
            "and the papers that the set's README lists for your elements",
            {},  # Each file documents its own.
        ),
    )
}  # fmt: skip


def recognise(files: dict[str, Path]) -> PublishedSet | None:
    """Return the published set that these files, by pair, belong to: by checksum, or else by their folder's name."""
    votes = dict.fromkeys(PUBLISHED, 0)
    for pair, path in files.items():
        plain = "".join(line + "\n" for line in text_lines(path)).encode()
        sums = {hashlib.sha256(content).hexdigest() for content in (path.read_bytes(), plain, plain[:-1])}
        for name, entry in PUBLISHED.items():
            votes[name] += entry.checksums.get(pair) in sums
    best = max(votes, key=votes.__getitem__)
    if votes[best]:
        return PUBLISHED[best]
    folders = {path.parent.name.lower() for path in files.values()}
    return next((entry for name, entry in PUBLISHED.items() if folders & {name, name.split("-")[0]}), None)


def locate(entry: PublishedSet, pairs: list[str]) -> dict[str, Path]:
    """Return the files of `pairs`: from DFTB_PREFIX, else from the user's cache, downloading those it lacks."""
    import pooch

    absent = [pair for pair in pairs if pair not in entry.checksums]
    if absent:
        elements = sorted({pair.split("-")[0] for pair in entry.checksums})
        raise CalculatorSetupError(
            f"{entry.name} has no parameters for {', '.join(absent)}. It covers {', '.join(elements)}; "
            "choose a set that has all of your elements."
        )
    if prefix := os.environ.get("DFTB_PREFIX"):
        root = Path(prefix).expanduser()
        for folder in (root / entry.name, root / entry.name / "skfiles", root):
            files = {pair: folder / f"{pair}.skf" for pair in pairs}
            if all(path.is_file() for path in files.values()) and recognise(files) is entry:
                return files
    folder = Path(os.environ.get("ASE_CSS_CACHE") or pooch.os_cache("ase_css")) / entry.name
    files = {pair: folder / f"{pair}.skf" for pair in pairs}
    wanted = [p for p, path in files.items() if not path.is_file() or pooch.file_hash(path) != entry.checksums[p]]
    if wanted:
        _download(entry, wanted, folder)
    return files


def _download(entry: PublishedSet, pairs: list[str], folder: Path) -> None:
    import pooch

    print(
        f"ase_css: downloading {len(pairs)} files of {entry.name} from {entry.url}\n"
        f"  Licence: {_LICENCE}\n  Its authors require you to cite: {entry.citation}",
        file=sys.stderr,
    )
    for done, pair in enumerate(pairs):
        name = f"{pair}.skf"
        try:
            pooch.retrieve(entry.url + name, entry.checksums[pair], name, folder)
        except (OSError, ValueError) as error:
            cause = "its checksum is wrong" if isinstance(error, ValueError) else type(error).__name__
            raise CalculatorSetupError(
                f"Could not download {name} of {entry.name} ({cause}). Fetch "
                f"{', '.join(f'{pair}.skf' for pair in pairs[done:])} from {entry.url} and put them in {folder}, "
                f"or put the whole set in $DFTB_PREFIX/{entry.name}."
            ) from None
