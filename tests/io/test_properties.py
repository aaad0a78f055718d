"""Seeded random structures: written by ASE, varied, cut off, and read back."""

import bz2
import gzip
import lzma
import warnings

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import InputError
from ase.geometry import cellpar_to_cell
from systems import SAVED_AS

from ase_css import read_structure
from ase_css.analysis import read_frames

ELEMENTS = ["H", "C", "N", "O", "Na", "Cl", "Ca", "Hg", "Co", "Se", "Fe", "He"]
PACKINGS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


def random_atoms(rng):
    cell = cellpar_to_cell([*rng.uniform(9, 14, 3), *rng.uniform(75, 105, 3)])
    corners = np.indices((2, 2, 2)).reshape(3, -1).T[: rng.integers(3, 9)]
    fractions = (corners + rng.uniform(0.1, 0.3, corners.shape)) / 2
    return Atoms(sorted(rng.choice(ELEMENTS, len(corners))), scaled_positions=fractions, cell=cell, pbc=True)


def same(found, atoms):
    return (
        list(found.symbols) == list(atoms.symbols)
        and found.pbc.all()
        and np.allclose(found.cell.cellpar(), atoms.cell.cellpar(), atol=0.01)
        and np.allclose(found.get_scaled_positions(), atoms.get_scaled_positions(), atol=1e-3)
    )


@pytest.mark.parametrize("suffix", [".xyz", ".pdb", ".gro", ".gen", ".cif", ".vasp"])
def test_any_structure_comes_back_however_it_was_saved(suffix, tmp_path):
    rng = np.random.default_rng(len(suffix) + ord(suffix[2]))
    for _ in range(20):
        atoms, style, packing = random_atoms(rng), rng.choice(list(SAVED_AS)), rng.choice(list(PACKINGS))
        ase.io.write(tmp_path / f"a{suffix}", atoms)
        path = tmp_path / f"b{suffix.upper() if rng.random() < 0.3 else suffix}{packing}"
        path.write_bytes(PACKINGS[packing](SAVED_AS[style]((tmp_path / f"a{suffix}").read_text())))
        assert same(read_structure(path), atoms), (path.name, style, atoms)


@pytest.mark.parametrize("name", ["a.xyz", "a.pdb", "a.gro", "a.gen", "POSCAR", "a.traj", "a.xyz.gz"])
def test_a_file_cut_off_anywhere_gives_whole_frames_or_says_so(name, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / name
    frames = [random_atoms(rng)] * (2 if name[2:5] in ("xyz", "pdb", "tra") else 1)
    ase.io.write(path, frames)
    whole, refusals = path.read_bytes(), 0
    for length in range(0, len(whole) + 1, 1 + len(whole) // 700):
        path.write_bytes(whole[:length])
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                found = list(read_frames(path))
            except InputError as error:
                assert name in str(error) and "Error" not in str(error)
                refusals += 1
                continue
        doubted = any("cut off" in str(warning.message) for warning in said)
        assert doubted or all(same(frame, frames[0]) for frame in found), length
    assert refusals > 0.3 * min(len(whole), 350)  # A cut within the first frame leaves nothing to read.
    path.write_bytes(whole)
    assert len(list(read_frames(path))) == len(frames)
