"""CIF files of crystals and mmCIF files of macromolecules, through gemmi."""

import re
from functools import partial
from itertools import groupby

import gemmi
import numpy as np
from ase import Atoms
from gemmi import cif
from scipy.spatial import KDTree

from ...runtime.errors import InputError
from ..comments import cell_of
from ..elements import Label
from ..frame import assemble, listed
from ..residues import Site, from_sites
from ..source import Frames, Source

_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_FULL_SITE = 0.95  # A refinement gives a full site an occupancy only so close to 1.
_SAME_SITE = 1e-3  # in fractions of the cell; published coordinates have about four decimals


def frames(source: Source) -> Frames:
    # CIF allows only ASCII outside quotes, but people type accents and units there. No value that we read has any.
    whole = "".join(text + "\n" for _, text in source.lines()).encode("ascii", "backslashreplace")
    try:
        document = cif.read_string(whole, check_level=0)
    except (ValueError, RuntimeError) as error:
        line = re.match(r"\w+:(\d+)", str(error))
        problem = "this is not valid CIF. The file may be truncated, or a loop may lack a value."
        raise source.error(int(line[1]) if line else 1, problem) from error
    for block in document:
        for prefix in ("_atom_site.", "_atom_site_"):
            _without_dummies(source, block, prefix)
        if count := len(block.find_values("_atom_site.Cartn_x")):
            models = _column(block, "_atom_site.pdbx_PDB_model_num", count)
            for _, rows in groupby(range(count), models.__getitem__):
                yield partial(_macromolecule, source, block, count, list(rows))
        elif len(block.find_values("_atom_site_fract_x")) or len(block.find_values("_atom_site_Cartn_x")):
            yield partial(_crystal, source, block)


def _column(block: cif.Block, tag: str, count: int) -> list[str]:
    """Return the values as text. Those that are unknown, and all of a missing column, are empty."""
    return [cif.as_string(value) for value in block.find_values(tag)] or [""] * count


def _numbers(source: Source, block: cif.Block, tags: list[str]) -> np.ndarray:
    columns = [[cif.as_number(value) for value in block.find_values(tag)] for tag in tags]
    for tag, column in zip(tags, columns, strict=True):
        if not column or len(column) != len(columns[0]) or not np.isfinite(column).all():
            raise InputError(f"{source.path}: {tag} is missing or holds something other than numbers. Mend it.")
    return np.transpose(columns)


def _cell(source: Source, block: cif.Block, prefix: str) -> np.ndarray | None:
    if cif.is_null(block.find_value(prefix + _CELL[0]) or "?"):
        return None
    parameters = _numbers(source, block, [prefix + name for name in _CELL])[0]
    return None if parameters[:3].max() <= 1 else cell_of(source, 1, parameters)


def _macromolecule(source: Source, block: cif.Block, count: int, rows: list[int]) -> Atoms:
    def column(*names: str) -> list[str]:
        columns = (_column(block, f"_atom_site.{name}", count) for name in names)
        values = next((values for values in columns if any(values)), [""] * count)
        return values[rows[0] : rows[-1] + 1]

    def numbers(default: float, *names: str) -> list[float]:
        return [cif.as_number(value, default) if value else default for value in column(*names)]

    names, residues = column("label_atom_id", "auth_atom_id", "type_symbol"), column("label_comp_id", "auth_comp_id")
    sequence = [int(number) for number in numbers(0, "auth_seq_id", "label_seq_id")]
    sites = map(
        Site,
        map(Label, names, residues, column("type_symbol")),
        zip(column("label_asym_id", "auth_asym_id"), sequence, column("pdbx_PDB_ins_code"), strict=True),
        column("auth_asym_id", "label_asym_id"),  # The authors' chains are those of the PDB file, and of the paper.
        sequence,
        column("pdbx_PDB_ins_code"),
        column("label_alt_id"),
        numbers(1.0, "occupancy"),
        numbers(0.0, "B_iso_or_equiv"),
        map(int, numbers(0, "pdbx_formal_charge")),
    )
    positions = _numbers(source, block, [f"_atom_site.Cartn_{axis}" for axis in "xyz"])[rows]
    group = block.find_value("_symmetry.space_group_name_H-M") or block.find_value("_space_group.name_H-M_alt")
    return from_sites(source, list(sites), positions, _cell(source, block, "_cell."), cif.as_string(group or "?"))


def _without_dummies(source: Source, block: cif.Block, prefix: str) -> None:
    """Remove the sites that are flagged as no atoms, such as a ring's centre. They may lack coordinates."""
    flags = [cif.as_string(flag).lower() for flag in block.find_values(prefix + "calc_flag")]
    if dummies := [row for row, flag in enumerate(flags) if flag == "dum"]:
        table = block.item_as_table(block.find_loop_item(prefix + "calc_flag"))
        for row in reversed(dummies):
            table.remove_row(row)
        source.note(f"{len(dummies)} dummy sites were dropped")


def _crystal(source: Source, block: cif.Block) -> Atoms:
    cell, fractional = _cell(source, block, "_cell_"), len(block.find_values("_atom_site_fract_x")) > 0
    places = _numbers(source, block, [f"_atom_site_{'fract' if fractional else 'Cartn'}_{axis}" for axis in "xyz"])
    names, stated, shares = (
        _column(block, f"_atom_site_{tag}", len(places)) for tag in ("label", "type_symbol", "occupancy")
    )
    labels = [Label(name or symbol, stated=symbol) for name, symbol in zip(names, stated, strict=True)]
    if cell is None:
        if fractional:
            raise InputError(
                f"{source.path} has fractional coordinates but no cell. Add _cell_length_a and the others."
            )
        return assemble(source, labels, places, None)
    occupancies = np.array([cif.as_number(share, 1.0) if share else 1.0 for share in shares])
    if partial_sites := [label.name for label, share in zip(labels, occupancies, strict=True) if share < _FULL_SITE]:
        raise InputError(
            f"{source.path} has sites with partial occupancy ({listed(partial_sites)}), and whole atoms there would "
            "make another compound. Choose which sites are filled, in a supercell if need be, and give each an "
            "occupancy of 1."
        )
    fractions = places if fractional else places @ np.linalg.inv(cell)
    matrices = np.array([operation.float_seitz() for operation in _operations(source, block)])
    images = np.einsum("oij,sj->soi", matrices[:, :3, :3], fractions) + matrices[:, :3, 3]
    images, origins = images.reshape(-1, 3) % 1 % 1, np.repeat(np.arange(len(labels)), len(matrices))
    twins = KDTree(images, boxsize=1).query_pairs(_SAME_SITE, p=np.inf, output_type="ndarray")
    kept = np.setdiff1d(np.arange(len(images)), twins[:, 1])
    return assemble(source, [labels[k] for k in origins[kept]], images[kept] @ cell, cell)


def _operations(source: Source, block: cif.Block) -> list[gemmi.Op]:
    """Return the symmetry operations that the file lists, or else those of the space group that it names."""
    structure = gemmi.make_small_structure_from_block(block)
    if structure.symops:
        return [gemmi.Op(text) for text in structure.symops]
    structure.determine_and_set_spacegroup("H1N")
    if structure.spacegroup is not None:
        if structure.spacegroup.ext == "1" and not structure.spacegroup_hall and ":" not in structure.spacegroup_hm:
            source.note(f"the space group {structure.spacegroup.hm} has two origins, and the first was assumed")
        return list(structure.spacegroup.operations())
    if name := structure.spacegroup_hm or structure.spacegroup_hall:
        raise InputError(
            f"{source.path} has the unknown space group {name}, so most of its atoms would be missing. Correct the "
            "name, or list the symmetry operations."
        )
    return [gemmi.Op("x,y,z")]
