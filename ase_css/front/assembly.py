"""From the calculator's keywords to an engine."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree, kB

from ..chemistry.networks import network_axes, spreads_odd_electron
from ..chemistry.validation import check_electrons
from ..engine.engine import Engine
from ..engine.options import Options, Structure
from ..engine.sampling import stays_at_gamma
from ..engine.scc.loop import Convergence
from ..engine.state import EngineState
from ..geometry.kpoints import GAMMA
from ..geometry.periodic import periodic_cell
from ..geometry.shells import has_shells
from ..geometry.sites import Sites
from ..models.external import Environment, PointCharges, UniformField
from ..models.spin import OnSiteSpin
from ..runtime.errors import InputError
from ..runtime.ranks import Ranks
from ..solvers.protocol import Electrons
from ..sparse.matrix import offsets
from .corrections import corrected
from .keywords import settings_of
from .kpoints import kpoints_of
from .models import kind_of
from .solvent import in_solvent
from .stack import entries_of

_DECIMALS = 6  # Some atoms' shells hold fractions of electrons, which add up to whole ones only to this.


class Subject(NamedTuple):
    """All about the atoms that an engine is built for. If any of it changes, a new one is needed."""

    numbers: bytes
    periodic: tuple[bool, ...]  # Along each cell vector.
    charge: float
    unpaired: float | None  # None: nothing sets the two spins apart.
    magnetic_moments: bytes  # The initial ones, which choose among the states with so many unpaired electrons.


def build_engine(
    keywords: dict[str, Any],
    atoms: Atoms,
    subject: Subject,
    environment: Environment | None,
    ranks: Ranks,
    begun: EngineState | None = None,
) -> Engine:
    """The kind of structure is read from the positions, unless a resumed run says how it had `begun`."""
    distinct, species = np.unique(atoms.numbers, return_inverse=True)
    elements = [chemical_symbols[number] for number in distinct]
    kind = kind_of(keywords["parameters"])
    loaded = kind.load(keywords, elements, any(subject.periodic), ranks)
    orbitals = loaded.orbitals
    valences, size = orbitals.neutral.sum(axis=1)[species], int(orbitals.counts[species].sum())
    count = round(float(valences.sum()) - subject.charge, _DECIMALS)
    if begun is None or begun.crystal is None:
        structure = structure_of(atoms, orbitals.counts[species])
    else:
        structure = Structure(begun.crystal, begun.network)
    unpaired, kpoints = subject.unpaired, kpoints_of(keywords["kpts"], atoms)
    # A band holds any number of electrons for each cell, where a molecule's level holds whole ones.
    in_bands = kpoints != GAMMA and any(structure.network) and (unpaired is not None or spreads_odd_electron(atoms))
    may_share = in_bands or (keywords["unpaired_electrons"] == 0 and kind.takes_dftb_keywords)
    if unpaired is None and count % 2 == 1 and not may_share:
        unpaired = 1
        warnings.warn(
            f"With a charge of {subject.charge:g} there is an odd number of electrons ({count:g}), and one is left "
            "unpaired. If no radical is meant, set the charge.",
            stacklevel=2,
        )
    check_electrons(count, subject.charge, size, unpaired, in_bands)
    settings = settings_of(keywords["accuracy"]).for_model(size, structure.crystal)
    model = loaded.build(settings, np.bincount(species), subject.charge)
    model = corrected(model, kind, loaded, atoms, entries_of(keywords["correction"]), begun.selections if begun else ())
    if solvent := keywords["implicit_solvent"]:
        model = in_solvent(model, kind, loaded, solvent, elements, any(subject.periodic))
    if unpaired is not None:
        constants = _spin_constants(keywords["spin_constants"], loaded.spin_constants, elements)
        model = replace(model.plus(OnSiteSpin(constants)), spin_polarised=True)
    if (field := keywords["electric_field"]) is not None:
        model = model.plus(UniformField(orbitals, np.array(field) * Bohr / Hartree))
    if environment is not None:
        model = model.plus(PointCharges(orbitals, environment))
    tolerance = keywords["scc_tolerance"] or settings.scc_tolerance
    options = Options(
        settings.quiet_enough(tolerance),
        keywords["solver"],
        Electrons(count, keywords["electronic_temperature"] * kB / Hartree, unpaired=unpaired or 0),
        Convergence(tolerance, keywords["max_scc_iterations"]),
        keywords["max_memory_gb"] and keywords["max_memory_gb"] * 1e9,
        keywords["seed"],
        ranks,
        slab=sum(subject.periodic) == 2,
        structure=structure,
        kpoints=kpoints,
        magnetic_guess=None if unpaired is None else _magnetic_guess(atoms, unpaired, valences),
    )
    return Engine(model, species.astype(np.int64), options)


def structure_of(atoms: Atoms, orbital_counts: np.ndarray) -> Structure:
    cell = periodic_cell(atoms)
    sites = Sites(atoms.positions / Bohr, None if cell is None else cell / Bohr, offsets(orbital_counts))
    matters = sites.cell is not None and not stays_at_gamma(sites.cell, sites.size)
    return Structure(has_shells(sites), network_axes(atoms) if matters else (False, False, False))


def _magnetic_guess(atoms: Atoms, unpaired: float, valences: np.ndarray) -> np.ndarray:
    """Return the initial magnetic moments, with whatever they lack spread over all electrons."""
    initial = atoms.get_initial_magnetic_moments()
    return initial + (unpaired - initial.sum()) * valences / valences.sum()


def _spin_constants(chosen: dict[str, float] | None, own: dict[str, float], elements: list[str]) -> np.ndarray:
    known = own | (chosen or {})
    if missing := [name for name in elements if name not in known]:
        raise InputError(
            f"Unpaired electrons need a spin constant for {', '.join(missing)}, and this set has none. Give them in "
            "Hartree, like spin_constants={'H': -0.0717, 'O': -0.0278}, or use a set that has them, such as mio-1-1. "
            "With unpaired_electrons=0, the two spins share an odd electron."
        )
    return np.array([known[name] for name in elements])
