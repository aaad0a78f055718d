"""LAMMPS's text dumps. They number their atom types, and seldom state their units."""

from functools import partial

import numpy as np
from ase import Atoms, units

from ..elements import Label, labels_of, symbol_of_mass
from ..frame import assemble, typed_labels
from ..source import Frames, Line, Source

_FS_PER_UNIT = {"real": 1.0, "metal": 1000.0}  # Both measure lengths in Å.
_POSITIONS = (("xu", "yu", "zu"), ("xsu", "ysu", "zsu"), ("x", "y", "z"), ("xs", "ys", "zs"))
_IMAGES = ("ix", "iy", "iz")
UNKNOWN_VELOCITIES = "its velocities have no stated unit and are not used"
UNWRAPPED_KEY = "unwrapped"
"""In a frame's `info`: no atom has been folded back into the cell."""


def dump_frames(source: Source) -> Frames:
    lines, items, open_frame = source.lines(), {}, False
    for number, text in lines:
        if not text.strip():
            continue
        words = text.upper().split()
        if words[0] != "ITEM:" or len(words) < 2:
            raise source.error(number, f"expected an ITEM, found {text[:40]!r}. Check the number of atoms above it.")
        open_frame = words[1] != "ATOMS"
        if open_frame:
            items[words[1]] = [(number, text), *source.take(lines, 3 if words[1] == "BOX" else 1, number, "lines")]
        elif items.keys() >= {"NUMBER", "BOX"}:
            rows = source.take(lines, source.atom_count(*items["NUMBER"][1]), number, "atoms")
            yield partial(_parse, source, dict(items), (number, text), rows)
        else:
            raise source.error(number, "the number of atoms and the box must come before the atoms. Mend the file.")
    if open_frame:
        raise source.error(number, "the file ends before the atoms of its last frame. It is truncated.")


def _parse(source: Source, items: dict[str, list[Line]], header: Line, lines: list[Line]) -> Atoms:
    names, rows = header[1].lower().split()[2:], [text.split() for _, text in lines]

    def numbers(*wanted: str) -> np.ndarray:
        places = [names.index(name) for name in wanted]
        cells = [[row[k] for k in places] if len(row) == len(names) else [] for row in rows]
        return source.numbers(lines, cells, len(wanted), f"the columns {' '.join(names)}")

    style = items["UNITS"][1][1].strip().lower() if "UNITS" in items else None
    if style is not None and style not in _FS_PER_UNIT:
        raise source.error(items["UNITS"][1][0], f"units {style} are not supported. Write it in real or metal units.")
    axes = next((axes for axes in _POSITIONS if set(axes) <= set(names)), None)
    if axes is None:
        raise source.error(header[0], "the atoms have no positions. Dump x y z too.")
    cell, origin, periodic = _box(source, items["BOX"])
    positions = numbers(*axes) @ cell + origin if "s" in axes[0] else numbers(*axes)
    flagged = "u" not in axes[0] and set(_IMAGES) <= set(names)
    positions += numbers(*_IMAGES) @ cell if flagged else 0
    arrays = {"initial_charges": numbers("q")[:, 0]} if "q" in names else {}
    if {"vx", "vy", "vz"} <= set(names):
        if style:
            arrays["velocities"] = numbers("vx", "vy", "vz") / (_FS_PER_UNIT[style] * units.fs)
        else:
            source.note(f"{UNKNOWN_VELOCITIES} (dump_modify units yes states it)")
    labels = labels_from(source, {name: [row[k] for row in rows] for k, name in enumerate(names) if name in _NAMING})
    order = np.argsort(numbers("id")[:, 0], kind="stable") if "id" in names else np.arange(len(rows))
    arrays = {name: values[order] for name, values in arrays.items()}
    atoms = assemble(source, [labels[k] for k in order], positions[order], cell, **arrays)
    atoms.pbc = periodic
    atoms.set_celldisp(origin)
    if flagged or "u" in axes[0]:
        atoms.info[UNWRAPPED_KEY] = True
    if "TIMESTEP" in items:
        atoms.info["timestep"] = int(
            source.numbers(items["TIMESTEP"][1:], [[items["TIMESTEP"][1][1]]], 1, "a step")[0, 0]
        )
    if style and "TIME" in items:
        time = source.numbers(items["TIME"][1:], [[items["TIME"][1][1]]], 1, "a time")[0, 0]
        atoms.info["time_fs"] = float(time) * _FS_PER_UNIT[style]
    return atoms


_NAMING = ("type", "element", "mass", "typelabel")


def labels_from(source: Source, columns: dict[str, list[str]]) -> list[Label]:
    """Return each atom's label, from whichever of the columns type, element, typelabel and mass there are."""
    types, masses = columns.get("type", []), [float(mass) for mass in columns.get("mass", [])]
    numbered = all(name.isdecimal() for name in types)
    elements = columns.get("element") or columns.get("typelabel") or ([] if numbered else types)
    if set(elements) == {"C"} and len(set(types)) > 1:  # Unless it is told the elements, LAMMPS calls every type C.
        elements = []
    by_mass = {mass: symbol_of_mass(mass) for mass in set(masses)}
    masses_tell = bool(by_mass) and all(by_mass.values())
    if source.types and types and numbered:
        labels = typed_labels(source, [int(name) for name in types])
    elif elements and ("element" in columns or not masses_tell):  # A type's label can be any word.
        labels = labels_of(elements)
    elif masses_tell:
        source.note(f"elements were guessed from masses ({', '.join(sorted(set(map(str, by_mass.values()))))})")
        labels = labels_of([str(by_mass[mass]) for mass in masses])
    elif types:
        labels = typed_labels(source, [int(name) for name in types])
    else:
        raise source.error(1, "the atoms have neither elements nor types. Dump the column element or type too.")
    return [label._replace(mass=mass) for label, mass in zip(labels, masses, strict=True)] if masses else labels


def _box(source: Source, lines: list[Line]) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """Return the cell, its origin, and which axes are periodic."""
    words = lines[0][1].lower().split()[3:]
    width = 4 if "abc" in words else 3 if "xy" in words else 2
    values = source.numbers(lines[1:], [text.split() for _, text in lines[1:]], width, "the bounds of the box")
    periodic = [word == "pp" for word in words if len(word) == 2 and set(word) <= set("pfsm")] or [True] * 3
    if width == 4:
        return values[:, :3], values[:, 3], periodic
    xy, xz, yz = values[:, 2] if width == 3 else (0, 0, 0)
    # A tilted cell is given by the bounds of the upright box around it.
    low = values[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    x, y, z = values[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0] - low
    return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), low, periodic
