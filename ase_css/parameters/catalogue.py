"""What is known about each published set, from its README and the headers of its files."""

import json
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

DATA = Path(__file__).parent / "data"


@dataclass(frozen=True)
class PublishedSet:
    name: str
    url: str
    citation: str
    shells: dict[str, str] = field(
        default_factory=dict
    )  # Where they differ from what the files document, or add to it.
    base: str | None = None  # The set that supplies the pairs which this one lacks.
    shell_resolved: bool = False
    hubbard_derivatives: dict[str, float] = field(default_factory=dict)
    hydrogen_damping: float | None = None
    d3bj: dict[str, float] | None = None
    shells_with_oxygen: dict[str, str] = field(default_factory=dict)
    spin_constants: dict[str, float] = field(default_factory=dict)  # Hartree; those of the highest filled shell.

    @property
    def checksums(self) -> dict[str, str]:
        """The SHA-256 of each of its own files, by pair ("O-H")."""
        return _checksums()[self.name]

    @property
    def family(self) -> list["PublishedSet"]:
        """The set itself, and then the one that it extends."""
        return [self, PUBLISHED[self.base]] if self.base else [self]


@cache
def _checksums() -> dict[str, dict[str, str]]:
    return json.loads((DATA / "sha256.json").read_text())


def short_name(name: str) -> str:
    """Return "mio" for "mio-1-1"."""
    return name.rsplit("-", 2)[0]


def _set(name: str, commit: str, citation: str, **facts: Any) -> PublishedSet:
    url = f"https://raw.githubusercontent.com/dftbparams/{short_name(name)}/{commit}/skfiles/"
    return PublishedSet(name, url, citation, **facts)


def _extension(base: PublishedSet, name: str, commit: str, citation: str, **shells: str) -> PublishedSet:
    """Return a set that runs with the settings of its `base`."""
    own = _set(name, commit, citation)
    return replace(base, name=name, url=own.url, citation=citation, shells=base.shells | shells, base=base.name)


def _shells(p: str, d: str) -> dict[str, str]:
    return {"H": "s"} | dict.fromkeys(p.split(), "p") | dict.fromkeys(d.split(), "d")


_ELSTNER, _GAUS = "Phys. Rev. B 58, 7260 (1998)", "J. Chem. Theory Comput. 9, 338 (2013)"
_MIO_PAPERS = (
    f"{_ELSTNER}; for S also J. Mol. Struct. (THEOCHEM) 541, 185 (2001); "
    "for P also J. Chem. Theory Comput. 7, 931 (2011)"
)
_FRENZEL = "J. Frenzel, A. F. Oliveira, N. Jardillier, T. Heine and G. Seifert, TU Dresden (2004-2009)"
# From each set's folder `extras`.
_MIO_SPINS = {"H": -0.0717, "C": -0.0227, "N": -0.0255, "O": -0.0278, "P": -0.0149, "S": -0.0155}
_LIGHT_SPINS = {"H": -0.07174, "C": -0.02265, "N": -0.02545, "O": -0.02785, "P": -0.0149, "S": -0.01549}
_3OB_SPINS = _LIGHT_SPINS | {
    "F": -0.0299, "Na": -0.01528, "Mg": -0.01667, "Cl": -0.01606, "K": -0.01075, "Ca": -0.01196, "Zn": -0.0168,
    "Br": -0.01377, "I": -0.01144,
}  # fmt: skip
_GOLD_SPINS = _LIGHT_SPINS | {"Au": -0.01304}
_HYB_SPINS = _MIO_SPINS | {"Ag": -0.0135, "As": -0.0136, "Ga": -0.0133, "Si": -0.0144}
_PBC_SPINS = _MIO_SPINS | {"F": -0.0299, "Si": -0.0144, "Fe": -0.0155}
_PEROV_SPINS = _LIGHT_SPINS | {"Cs": -0.00949, "I": -0.01145, "Pb": -0.01097}

_MIO = _set(
    "mio-1-1", "263e52419ce15222c864df9b3f6fbf58bfbdfa0f",
    _MIO_PAPERS,
    shells=_shells("C N O", "P S"),
    spin_constants=_MIO_SPINS,
)  # fmt: skip
_3OB = _set(
    "3ob-3-1", "c5e165cb65f80f6b4e054c99e3f770ac3b8a4ecc",
    f"{_GAUS}; for P and S also 10, 1518 (2014); for Na, F, K, Ca, Cl, Br and I also 11, 332 (2015); "
    "for Mg and Zn also J. Phys. Chem. B 119, 1062 (2015)",
    shells=_shells("C N O F Na Mg K Ca", "P S Cl Br I Zn"),
    hubbard_derivatives={
        "H": -0.1857, "C": -0.1492, "N": -0.1535, "O": -0.1575, "F": -0.1623, "Na": -0.0454, "Mg": -0.02, "P": -0.14,
        "S": -0.11, "Cl": -0.0697, "K": -0.0339, "Ca": -0.0340, "Zn": -0.03, "Br": -0.0573, "I": -0.0433,
    },
    hydrogen_damping=4.0,
    spin_constants=_3OB_SPINS,
    d3bj={"s6": 1.0, "s8": 3.209, "a1": 0.746, "a2": 4.191},
)  # fmt: skip
_MATSCI = _set(
    "matsci-0-3", "57016b4363fd6180f6edff662e5fbaa95276b4bd",
    f"{_FRENZEL}, and the papers that the set's README lists for your elements",
)  # fmt: skip
_GOLD = f"{_ELSTNER}; for S also J. Mol. Struct. (THEOCHEM) 541, 185 (2001); for Au J. Comput. Chem. 36, 2075 (2015)"

PUBLISHED = {
    entry.name: entry
    for entry in (
        _MIO,
        _3OB,
        _MATSCI,
        _extension(_3OB, "3ob-freq-1-2", "387c0de28b79b995885802ad0eef9a5bbb1b2c73", _GAUS),
        _extension(_3OB, "3ob-hhmod-1-2", "248a815bd32f89288f815d79ba45c5dbc1080e5d", _GAUS),
        _extension(_3OB, "3ob-nhmod-1-2", "d8ac3fdb180eabd94a108164fc005dac4a0b8c19", _GAUS),
        _extension(
            _3OB,
            "3ob-ophyd-1-2",
            "73c7475c9ed46185b09dec30fb93f2ea4df62586",
            "M. Gaus, X. Lu, M. Elstner and Q. Cui, listed as to be published",
        ),
        _extension(_MIO, "miomod-hh-0-1", "8f547f730345f2a1e3beceda608f38f2cc8b5332", _ELSTNER),
        _extension(
            _MIO, "miomod-nh-0-1", "2e17efccb8ffd0316c7929c35aa7e2534447d684", "J. Am. Chem. Soc. 126, 14668 (2004)"
        ),
        _extension(
            _MIO, "borg-0-1", "01de9d37fccefaa7b69cd61208225e96dab006e7", "J. Chem. Theory Comput. 8, 1153 (2012)"
        ),
        _extension(
            _MIO,
            "chalc-0-1",
            "acefe588767940c93928b6b685261fef003b5de7",
            "Simdyankin et al., Computational Modeling and Simulation of Materials III, A, 149 (2004)",
        ),
        # The file documents a d shell for arsenic, but has no integrals for it.
        replace(
            _extension(
                _MIO,
                "hyb-0-2",
                "4adea4696d58ee39e076341c72dc2ad048b64d40",
                "no paper; it is described in Appl. Surf. Sci. 212, 861 (2003)",
                As="p",
            ),
            spin_constants=_HYB_SPINS,
        ),
        _extension(
            _MIO, "tiorg-0-1", "075330b3711042e83f416c3dd862b5adeda1ac8f", "J. Chem. Theory Comput. 6, 266 (2010)"
        ),
        _extension(
            _MIO, "trans3d-0-1", "4ca4f721b47cbe5c04c52769b6d5ceb85d6cc466", "J. Chem. Theory Comput. 3, 1349 (2007)"
        ),
        _extension(
            _MIO, "znorg-0-1", "4112bdb2ee95308bda631a73358cbae294eeefec", "J. Chem. Theory Comput. 5, 605 (2009)"
        ),
        _extension(
            _MATSCI,
            "magsil-1-1",
            "4ed332f5fe7138104bfff8693cf6aa1430120b1e",
            f"{_FRENZEL}; doi:10.1021/jp301048p; doi:10.1021/nn700184k",
        ),
        _set(
            "auorg-1-1",
            "0acaa27d32805958abc6f3623ef929a379f59d72",
            _GOLD,
            shell_resolved=True,
            spin_constants=_GOLD_SPINS,
        ),
        _set(
            "auorgap-1-1",
            "890ad2cd87b663ff2288633e17bfacca58525eda",
            f"{_GOLD}; for Au with P Chem. Sci. 11, 13113 (2020)",
            shell_resolved=True,
            spin_constants=_GOLD_SPINS,
        ),
        _set(
            "perov-1-0",
            "1f91da746502e0bf680472d4bf6a7124c3e4b38b",
            f"Phys. Rev. Materials 9, 023803 (2025); for H, C and N also {_ELSTNER}; "
            "for Cs also J. Chem. Theory Comput. 9, 4006 (2013)",
            shell_resolved=True,
            spin_constants=_PEROV_SPINS,
        ),
        _set("siband-1-1", "02a043a6fb16af6f8a37d4810b147a50957c3645", "IEEE Trans. Electron Devices 62, 696 (2015)"),
        _set(
            "pbc-0-3",
            "56ec3235ca6e4c69079e1241a83c9c2bbbc37f58",
            "for Si A. Sieck, PhD thesis, Paderborn (2000); for Si-O Phys. Rev. B 64, 085333 (2001); "
            "for F Surf. Sci. 600, 453 (2006); for Fe Chem. Phys. 309, 23 (2005)",
            shells_with_oxygen={"Si": "d"},
            spin_constants=_PBC_SPINS,
        ),
        _set(
            "halorg-0-1",
            "98e3202b00f870ae5f4cda1cddc16ef0720fc790",
            f"{_MIO_PAPERS}; for halogens J. Chem. Theory Comput. 9, 2939 (2013)",
        ),
    )
}

WATER_2 = PublishedSet(
    "water-2", "", "ase_css",
    shells=_shells("O", ""),
    hubbard_derivatives={name: _3OB.hubbard_derivatives[name] for name in "HO"},
    hydrogen_damping=_3OB.hydrogen_damping,
    spin_constants=_LIGHT_SPINS,
)  # fmt: skip
"""The settings of our own DFTB3 tables. They are those of Gaus, Goez and Elstner (J. Chem. Theory Comput. 9, 338)."""

UNSUPPORTED = {"ob2-1-1": "is range-separated", "rare-0-2": "needs f orbitals"}
