"""From the calculator's keywords to the learned corrections that its model gets."""

from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

from ..models.protocol import Model
from ..parameters.catalogue import DATA, PUBLISHED, WATER_2
from ..parameters.correction import read_correction
from ..parameters.sets import DEFAULT_SET, ParameterSet
from ..parameters.tables import xtb_name
from ..runtime.errors import InputError

AQUEOUS = "aqueous"


def describe_model(keywords: dict[str, Any], elements: list[str], parameters: ParameterSet | None) -> dict[str, Any]:
    """Return what a correction's file says of the model beneath it. `parameters` is None for xTB."""
    source = keywords["parameters"] or DEFAULT_SET
    name = xtb_name(source) or Path(source).name
    dispersion = keywords["dispersion"]
    own = "+correction" * (source == WATER_2.name)
    digests = {
        f"{elements[a]}-{elements[b]}": parameters.only(sorted({a, b})).fingerprint + own if parameters else name
        for a, b in combinations_with_replacement(range(len(elements)), 2)
    }
    if isinstance(dispersion, str):
        dispersion = {"method": dispersion} | (PUBLISHED["3ob-3-1"].d3bj or {})
    return {"name": name, "dispersion": dispersion, "digests": digests}


def corrected(model: Model, keywords: dict[str, Any], elements: list[str], parameters: ParameterSet | None) -> Model:
    chosen, files = keywords["correction"], {}
    if (keywords["parameters"] or DEFAULT_SET) == WATER_2.name:
        files["of water-2"] = (
            DATA / WATER_2.name / "correction.json",
            keywords | {"parameters": str(DATA / WATER_2.name)},
        )
    if chosen == AQUEOUS:
        base = (
            "3ob"
            if parameters and parameters.published and parameters.published.d3bj
            else xtb_name(keywords["parameters"])
        )
        if base not in ("3ob", "gfn2-xtb"):
            raise InputError(
                "correction='aqueous' is for gfn2-xtb, and for 3ob-3-1 with dispersion='d3bj'. Choose one of those; "
                "for water alone there is parameters='water-2'."
            )
        files[AQUEOUS] = DATA / f"aqueous-{base}.json", keywords
    elif chosen is not None:
        files[chosen] = Path(chosen).expanduser(), keywords
    for source, (path, beneath) in files.items():
        from ..models.learned.term import Learned

        correction = read_correction(path)
        correction.check_model(describe_model(beneath, elements, parameters), source)
        name = "correction" if "correction" not in model.geometry_terms else "second correction"
        terms = model.geometry_terms | {name: Learned(correction, elements, source)}
        fingerprint = f"{model.fingerprint}+{correction.digest}"
        model = replace(model, geometry_terms=terms, fingerprint=fingerprint, files=(*model.files, path))
        model = replace(model, lacks_pressure=model.lacks_pressure or correction.lacks_pressure)
    return model
