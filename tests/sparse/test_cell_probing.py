"""A matrix that is alike from copy to copy comes back whole from the columns of the first copy."""

import numpy as np
import pytest

from ase_css.geometry.layout import Layout
from ase_css.sparse.blocks import Workspace
from ase_css.sparse.cell_probing import CellProbes
from ase_css.sparse.extraction import assemble, extract
from ase_css.sparse.lanczos import look_at_spectrum
from ase_css.sparse.matrix import Rows, TiledMatrix, from_dense

CELL, REPEATS = np.array([[7.0, 0, 0], [9, 6, 0], [0, -2, 8]]), (4, 1, 2)
SIZES = np.array([9, 1, 4, 9, 4, 1, 9])  # Two batches in double precision, and a last tile that is not full.


@pytest.fixture
def probes():
    positions = np.random.default_rng(0).random((len(SIZES), 3)) @ CELL
    sites = Layout(positions, CELL, SIZES, repeats=REPEATS).reference
    return CellProbes(sites, Rows(sites.size), 10.0, np.float64, seed=1)


@pytest.fixture
def dense(probes):
    """Unsymmetric, so that a translation the wrong way shows. The steps are found from the positions."""
    sites, atoms = probes.sites, probes.sites.repetition.atoms
    fractions = sites.positions @ np.linalg.inv(CELL)
    steps = np.rint(fractions - fractions[[list(atoms).index(atom) for atom in atoms]]).astype(int)
    by_step = np.random.default_rng(2).standard_normal((*REPEATS, len(SIZES), len(SIZES), 9, 9)) ** 5
    return np.block(
        [
            [by_step[(*(steps[j] - steps[i]) % REPEATS, a, b)][: SIZES[a], : SIZES[b]] for j, b in enumerate(atoms)]
            for i, a in enumerate(atoms)
        ]
    )


def products(matrix, probes):
    for batch in probes.own_batches():
        (block,) = Workspace().blocks(1, batch.width, matrix)
        probes.apply(matrix, batch, block)
        yield batch, block


def test_every_entry_is_read_by_the_batch_that_claims_its_column(probes, dense):
    matrix, diagonal = from_dense(dense), np.zeros(len(dense))
    assert probes.exact and probes.count == SIZES.sum() and len(probes.own_batches()) == 2
    for batch, block in products(matrix, probes):
        probes.read(block, batch, found := TiledMatrix.zeros(matrix.pattern, np.float64), 2.0)
        probes.read_diagonal(block, batch, diagonal)
        np.testing.assert_array_equal(found.to_dense(), 2 * dense * probes.columns([batch]))
    np.testing.assert_array_equal(diagonal, np.diag(dense))


@pytest.mark.parametrize("threshold", [1e-30, 5.0, 1e9])
def test_the_tiles_that_reach_the_threshold_are_found_once_each(probes, dense, threshold):
    pieces = [extract(block, probes, batch, threshold) for batch, block in products(from_dense(dense), probes)]
    found, wanted = assemble(pieces, probes.rows, threshold), from_dense(dense * (np.abs(dense) >= threshold))
    np.testing.assert_array_equal(found.pattern.starts, wanted.pattern.starts)
    np.testing.assert_array_equal(found.to_dense(), wanted.sample(dense).to_dense())


def test_a_thorough_look_at_one_copy_has_the_traces_of_all(probes, dense):
    symmetric = (dense + dense.T) / np.abs(dense).max()
    spectrum = look_at_spectrum(from_dense(symmetric), probes, Workspace(), 6, 0.0, thorough=True)
    for power in range(5):
        trace = np.trace(np.linalg.matrix_power(symmetric, power))
        assert spectrum.weights @ spectrum.levels**power == pytest.approx(trace)
