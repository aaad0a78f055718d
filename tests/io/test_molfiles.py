"""Molfiles, against RDKit's writer and its reading of the same molecule."""

import numpy as np
import pytest
from ase.calculators.calculator import InputError
from systems import SAVED_AS

from ase_css import read_structure

chem = pytest.importorskip("rdkit.Chem.AllChem")
either_version = pytest.mark.parametrize("v3000", [False, True])


def embedded(smiles):
    molecule = chem.AddHs(chem.MolFromSmiles(smiles))
    chem.EmbedMolecule(molecule, randomSeed=1)
    return molecule


def written(molecule, folder, v3000, **keywords):
    (folder / "a.sdf").write_text(chem.MolToMolBlock(molecule, forceV3000=v3000, **keywords) + "$$$$\n")
    return folder / "a.sdf"


@either_version
@pytest.mark.parametrize(
    "smiles",
    ["CCO", "[NH3+]CC([O-])=O", "[CH2]", "C[O]", "[2H]O[3H]", "[13CH4]", "c1ccncc1", "CS(C)=O", "[BH4-]", "[CH3+]"],
)
def test_charges_radicals_and_isotopes_count(smiles, v3000, tmp_path):
    molecule = embedded(smiles)
    atoms, theirs = read_structure(written(molecule, tmp_path, v3000)), list(molecule.GetAtoms())
    np.testing.assert_allclose(atoms.positions, molecule.GetConformer().GetPositions(), atol=1e-4)
    np.testing.assert_allclose(atoms.get_masses(), [each.GetMass() for each in theirs], rtol=1e-3)
    assert atoms.get_initial_charges().tolist() == [each.GetFormalCharge() for each in theirs]
    assert atoms.get_initial_magnetic_moments().tolist() == [each.GetNumRadicalElectrons() for each in theirs]


@either_version
@pytest.mark.parametrize(
    ("smiles", "kekulize"), [("CCO", True), ("c1ccccc1", False), ("[NH4+]", True), ("C[O-]", True)]
)
def test_implicit_hydrogens_are_refused(smiles, kekulize, v3000, tmp_path):
    with pytest.raises(InputError, match="leaves out the hydrogens"):
        read_structure(written(chem.RemoveHs(embedded(smiles)), tmp_path, v3000, kekulize=kekulize))


def test_a_drawing_is_refused(tmp_path):
    with pytest.raises(InputError, match="flat drawing"):
        read_structure(written(chem.AddHs(chem.MolFromSmiles("CCO")), tmp_path, False))


@either_version
@pytest.mark.parametrize("saved", SAVED_AS)
def test_any_editor_may_save_it_but_not_cut_it(saved, v3000, tmp_path):
    path = written(embedded("C[O-]"), tmp_path, v3000)
    text, clean = path.read_text(), read_structure(path)
    path.write_bytes(SAVED_AS[saved](text))
    assert read_structure(path) == clean and read_structure(path).get_initial_charges().sum() == -1
    path.write_text("\n".join(text.splitlines()[:8]))
    with pytest.raises(InputError, match="truncated"):
        read_structure(path)
