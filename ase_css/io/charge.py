"""The total charge and the parameter set of a structure, into our files and out of anyone's."""

from copy import copy
from numbers import Real

import numpy as np
from ase import Atoms

from ..calculator import Identity
from ..chemistry.charges import AMINO_ACIDS, NUCLEOTIDES, by_bonds, by_residues, unknown_ligands
from ..runtime.threads import kernel_threads
from ..validation import CHARGE_ROUNDING, ORIGIN_KEY
from .source import Source


def set_total_charge(atoms: Atoms, charge: float) -> None:
    """Make the initial charges add up to `charge`.

    If they do not already, it goes to the ions and charged groups. Where those do not explain it, the solute's atoms
    share it, so that to delete one of them shows as a fractional charge.
    """
    if abs(atoms.get_initial_charges().sum() - charge) <= CHARGE_ROUNDING:
        return
    with kernel_threads():
        charges = np.zeros(len(atoms))
        if np.isfinite(atoms.positions).all() and atoms.pbc.sum() != 1 and atoms.cell.rank >= atoms.pbc.sum():
            charges, settled = by_bonds(atoms)
            if abs(charges.sum() - charge) > CHARGE_ROUNDING:
                charges *= settled * (not settled.all())
        else:  # A calculation will say what is wrong with these atoms.
            settled = charges > 0
    sharing = settled if settled.all() else ~settled
    atoms.set_initial_charges(charges + sharing * (charge - charges.sum()) / sharing.sum())


def take_up_residues(source: Source, atoms: Atoms) -> None:
    """Give the charges that their hydrogens imply to those standard residues and ions for which the file has none."""
    if not atoms.has("residuenames") or not np.isfinite(atoms.positions).all():
        return
    with kernel_threads():
        residues, stated = by_residues(atoms), atoms.get_initial_charges()
    open_to = (np.bincount(residues.labels, np.abs(stated)) == 0)[residues.labels]
    if (added := residues.charges * open_to).any():
        atoms.set_initial_charges(stated + added)
        if round(added.sum()):
            source.note(f"by their hydrogens, its residues and ions have a charge of {(stated + added).sum():+.0f}")
    names = np.char.upper(np.char.strip(atoms.arrays["residuenames"].astype(str)))
    if np.isin(names, [*AMINO_ACIDS, *NUCLEOTIDES]).any() and (
        unknown := [name for name in residues.unknown if open_to[names == name].any()]
    ):
        source.note(unknown_ligands(unknown))


def as_output(atoms: Atoms, identity: Identity) -> Atoms:
    """Return a copy of computed atoms, with their results, that carries its charge, its spin and its parameter set."""
    output = atoms.copy()
    set_total_charge(output, identity.charge)
    output.set_initial_magnetic_moments(atoms.calc.results.get("magmoms"))
    output.info |= identity.info
    output.calc = copy(atoms.calc)  # A shallow copy holds the same results.
    output.calc.atoms = output.copy()
    return output


def take_up_statements(source: Source, atoms: Atoms) -> None:
    """Move a total charge that the file states, or that its computed charges imply, into the initial charges."""
    results, initial = getattr(atoms.calc, "results", {}), float(atoms.get_initial_charges().sum())
    stated = atoms.info.pop("charge", None)
    if isinstance(stated, Real) and np.isfinite(float(stated)):
        if atoms.get_initial_charges().any() and abs(initial - float(stated)) > CHARGE_ROUNDING:
            source.note(f"its total charge of {stated:g} replaces its atoms' charges, which add up to {initial:g}")
        set_total_charge(atoms, float(stated))
    elif "charges" in results and not atoms.get_initial_charges().any():
        total = float(np.sum(results["charges"]))
        if abs(total - round(total)) < CHARGE_ROUNDING:
            set_total_charge(atoms, round(total))
    if getattr(atoms.calc, "name", "") == "csscalculator":  # ASE stores the keywords that differ from the defaults.
        atoms.info.setdefault(ORIGIN_KEY, atoms.calc.parameters.get("parameters") or "water-1")
    if atoms.calc is not None and hasattr(atoms.calc, "atoms"):
        atoms.calc.atoms = atoms.copy()  # So that the stored results still count as those of these atoms.
