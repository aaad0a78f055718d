"""The model and the state that our outputs carry, into them and out of them again."""

from copy import copy
from typing import Any

from ase import Atoms

from ..chemistry.state import SPIN_KEYS, set_total_charge
from ..front.identity import MODEL_KEY, ORIGIN_KEY, TEMPERATURE_KEY, Identity, encoded, model_keywords

INFO_KEY = "ase_css_info"
"""Where the data of a JSON file, or the remarks of a PDB file, have the entries of `info` that name the model."""

_DEFAULTS_BEFORE_MODEL_KEY = {"parameters": "water-1", "electronic_temperature": 0.0}


def as_output(atoms: Atoms, identity: Identity) -> Atoms:
    """Return a copy of computed atoms, with their results, that carries its charge, its spin and its model."""
    output = atoms.copy()
    set_total_charge(output, identity.charge)
    output.set_initial_magnetic_moments(atoms.calc.results.get("magmoms"))
    output.info = {key: value for key, value in output.info.items() if key not in SPIN_KEYS} | identity.info
    output.calc = copy(atoms.calc)  # A shallow copy holds the same results.
    output.calc.atoms = output.copy()
    return output


def model_info(atoms: Atoms) -> dict[str, Any]:
    """Return the entries of `info` that name the model, for a format that keeps no `info`."""
    return {key: atoms.info[key] for key in (ORIGIN_KEY, MODEL_KEY, TEMPERATURE_KEY) if key in atoms.info}


def take_up_model(atoms: Atoms) -> None:
    """Name the model of a file that does not: one of an earlier release, or one that ASE wrote with our calculator."""
    if MODEL_KEY in atoms.info or getattr(atoms.calc, "name", "") != "csscalculator":
        return
    keywords = dict(atoms.calc.parameters)  # Earlier releases stored those that differed from their defaults.
    keywords = _DEFAULTS_BEFORE_MODEL_KEY | {name: value for name, value in keywords.items() if value is not None}
    atoms.info[MODEL_KEY] = encoded(model_keywords(keywords))
    atoms.info.setdefault(ORIGIN_KEY, keywords["parameters"])
