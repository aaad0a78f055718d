"""Which of a frame's energies, forces and stresses are the reference's. eV and Å."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from ..runtime.errors import InputError

PREFIXES = ("REF_", "dft_", "")
"""Of the labels' names, the most trusted first. A relabelled frame has the plain names for its old results."""

_ALIASES = {"force": "forces", "virials": "virial", "stresses": "stress"}


class Labels(NamedTuple):
    prefix: str  # Of the forces' name.
    forces: np.ndarray
    energy: float | None
    stress: np.ndarray | None  # (3, 3)


def labels_of(atoms: Atoms) -> Labels | None:
    """Return a frame's labels, or None if it has no finite forces. Others that are not finite count as absent.

    The energy and the stress must be of the same calculation as the forces. So they are not taken from under another
    prefix that has forces of its own.
    """
    named = atoms.info | atoms.arrays | getattr(atoms.calc, "results", {})
    by_prefix = {prefix: _under(prefix, named) for prefix in PREFIXES}
    if (prefix := next((each for each in PREFIXES if "forces" in by_prefix[each]), None)) is None:
        return None
    own = [by_prefix[prefix], *(each for each in by_prefix.values() if "forces" not in each)]
    if (forces := _finite(own[0]["forces"], f"{prefix}forces", [(len(atoms), 3)])) is None:
        return None
    energy = next((each[name] for each in own for name in ("free_energy", "energy") if name in each), np.nan)
    energy = _finite(energy, "energy", [(), (1,)])
    return Labels(prefix, forces, None if energy is None else energy.item(), _stress(own, atoms))


def _under(prefix: str, named: dict[str, Any]) -> dict[str, Any]:
    start = prefix.lower()
    found = {name.lower().removeprefix(start): value for name, value in named.items() if name.lower().startswith(start)}
    return {_ALIASES.get(name, name): value for name, value in found.items()}


def _stress(sources: list[dict[str, Any]], atoms: Atoms) -> np.ndarray | None:
    """Programs that need a stress in every frame get zeros where there is none."""
    stored = ((name, each[name]) for each in sources for name in ("stress", "virial") if name in each)
    name, value = next(stored, ("stress", np.zeros(6)))
    if not atoms.pbc.all() or (tensor := _finite(value, name, [(6,), (9,), (3, 3)])) is None or not tensor.any():
        return None
    tensor = voigt_6_to_full_3x3_stress(tensor) if tensor.size == 6 else tensor.reshape(3, 3)
    return tensor if name == "stress" else -tensor / atoms.cell.volume


def _finite(value: Any, name: str, shapes: list[tuple[int, ...]]) -> np.ndarray | None:
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if np.isfinite(array).all() and array.shape not in shapes:
        raise InputError(f"A frame's {name} is not numbers in the shape {shapes[0]}. Mend it, or remove it.")
    return array if np.isfinite(array).all() else None
