"""From the calculator's keywords to an engine. The only place that knows which models there are."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from ase.units import Hartree, kB

from .engine.engine import Engine, Options
from .engine.scc import Convergence
from .keywords import settings_of
from .models.dftb.model import dftb_model, dftb_orbitals
from .models.protocol import Model, Orbitals
from .parameters.catalogue import PUBLISHED
from .parameters.sets import Choices, ParameterSet, load_parameters
from .parameters.tables import xtb_name
from .runtime.accuracy import Settings
from .runtime.ranks import Ranks
from .solvers.protocol import Electrons
from .validation import check_electrons

_DECIMALS = 6  # Some atoms' shells hold fractions of electrons, which add up to whole ones only to this.


def build_engine(keywords: dict[str, Any], numbers: np.ndarray, periodic: bool, charge: float, ranks: Ranks) -> Engine:
    """Return an engine for atoms with these atomic `numbers`."""
    distinct, species = np.unique(numbers, return_inverse=True)
    elements = [chemical_symbols[number] for number in distinct]
    orbitals, build_model = _model_of(keywords, elements, np.bincount(species), periodic, ranks)
    count, size = float(orbitals.neutral[species].sum()) - charge, int(orbitals.counts[species].sum())
    count = round(count, _DECIMALS)
    check_electrons(count, charge, size)
    settings = settings_of(keywords["accuracy"]).for_model(size)
    model = build_model(settings)
    tolerance = keywords["scc_tolerance"] or settings.scc_tolerance
    options = Options(
        settings.quiet_enough(tolerance),
        keywords["solver"],
        Electrons(count, keywords["electronic_temperature"] * kB / Hartree),
        Convergence(tolerance, keywords["max_scc_iterations"]),
        keywords["max_memory_gb"] and keywords["max_memory_gb"] * 1e9,
        keywords["seed"],
        ranks,
    )
    return Engine(model, species.astype(np.int64), options)


def _model_of(
    keywords: dict[str, Any], elements: list[str], counts: np.ndarray, periodic: bool, ranks: Ranks
) -> tuple[Orbitals, Callable[[Settings], Model]]:
    """Return the model's orbitals, and how to build it once they have settled the accuracy's numbers.

    xTB and dispersion are imported only when they are used.
    """
    if name := xtb_name(keywords["parameters"]):
        from .models.xtb.model import xtb_model, xtb_orbitals

        return xtb_orbitals(name, elements), lambda settings: xtb_model(name, elements, counts, settings, periodic)
    choices = Choices(*(keywords[name] for name in Choices._fields))
    parameters = ranks.from_first(lambda: load_parameters(keywords["parameters"], elements, choices))

    def build(settings: Settings) -> Model:
        model = dftb_model(parameters, settings, periodic)
        if keywords["dispersion"]:
            from .models.dispersion.d3 import D3, DFTD3_REACH
            from .models.dispersion.two_body import Damping

            damping = Damping(**_damping(keywords["dispersion"], parameters))
            model.geometry_terms["dispersion"] = D3(
                elements, damping, DFTD3_REACH, settings.coulomb_tolerance, periodic
            )
        return model

    return dftb_orbitals(parameters), build


def _damping(dispersion: str | dict[str, Any], parameters: ParameterSet) -> dict[str, float]:
    if isinstance(dispersion, dict):
        return {name: value for name, value in dispersion.items() if name != "method"}
    if not (parameters.published and parameters.published.d3bj):
        warnings.warn("D3(BJ) is using the damping fitted for 3ob with another parameter set.", stacklevel=2)
    return PUBLISHED["3ob-3-1"].d3bj or {}
