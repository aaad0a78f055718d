"""From the calculator's keywords to an engine. The only place that knows which models there are."""

from typing import Any

import numpy as np
from ase.data import chemical_symbols
from ase.units import Hartree, kB

from .engine.engine import Engine, Options
from .engine.scc import Convergence
from .keywords import settings_of
from .models.dftb.model import dftb_model, dftb_orbitals
from .models.dispersion import Dispersion
from .parameters.sets import Choices, load_parameters
from .runtime.ranks import Ranks
from .solvers.protocol import Electrons
from .validation import check_electrons


def build_engine(keywords: dict[str, Any], numbers: np.ndarray, periodic: bool, charge: float, ranks: Ranks) -> Engine:
    """Return an engine for atoms with these atomic `numbers`."""
    distinct, species = np.unique(numbers, return_inverse=True)
    elements = [chemical_symbols[number] for number in distinct]
    choices = Choices(*(keywords[name] for name in Choices._fields))
    parameters = ranks.from_first(lambda: load_parameters(keywords["parameters"], elements, choices))
    orbitals = dftb_orbitals(parameters)
    count, size = float(orbitals.neutral[species].sum()) - charge, int(orbitals.counts[species].sum())
    check_electrons(count, charge, size)
    settings = settings_of(keywords["accuracy"]).for_model(size)
    model = dftb_model(parameters, settings, periodic)
    if keywords["dispersion"]:
        model.geometry_terms["dispersion"] = Dispersion(parameters, len(numbers))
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
