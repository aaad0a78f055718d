"""Steps in a repulsive potential, and shells that a set was not fitted with."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from systems import SHARED, WATER_SET, needs_shared, results

from ase_css.fitting import write_set
from ase_css.parameters.repulsive import Repulsive
from ase_css.parameters.sets import Choices, load_parameters
from ase_css.parameters.skf import read_skf


@pytest.mark.parametrize("where", ["head", "piece", "end"])
def test_a_step_is_named_and_the_energy_goes_on_smoothly(where, tmp_path):
    files = {(a, b): read_skf(WATER_SET / f"{a}-{b}.skf", a == b) for a, b in product("HO", repeat=2)}
    old = files["H", "H"].repulsive
    (a, b, c), pieces, middle = old.head, old.pieces.copy(), len(old.pieces) // 2
    raised = {"head": 0, "piece": middle, "end": len(pieces)}[where]
    pieces[:raised, 0] += 0.3
    files["H", "H"] = replace(files["H", "H"], repulsive=Repulsive((a, b, c + 0.3), old.knots, pieces))
    write_set(tmp_path, files)
    step = old.knots[raised] * Bohr
    with pytest.warns(UserWarning, match=f"H-H at {step:.3f} Å"):
        inner, outer = (
            results(Atoms("H2", [(0, 0, 0), (r, 0, 0)]), parameters=tmp_path) for r in (step - 1e-4, step + 1e-4)
        )
    assert (inner["energy"] - outer["energy"]) / 2e-4 == pytest.approx(outer["forces"][1, 0], rel=0.01, abs=0.01)
    beyond = np.linspace(old.knots[raised], 9, 50)
    np.testing.assert_array_equal(files["H", "H"].repulsive.without_steps()(beyond), old(beyond))


@needs_shared
@pytest.mark.filterwarnings("ignore:The repulsive")
def test_sodium_chloride_with_3ob_has_a_wall_and_no_jump():
    energies = [
        results(Atoms("NaCl", [(0, 0, 0), (r, 0, 0)]), parameters=SHARED / "skf/3ob-3-1")["energy"]
        for r in np.linspace(1.9, 2.5, 13)
    ]
    assert 0 < np.diff(energies, 2).min() < np.diff(energies, 2).max() < 0.1


@needs_shared
@pytest.mark.parametrize(("element", "shell"), [("H", "p"), ("S", "p")])
def test_other_shells_than_the_sets_are_named(element, shell):
    with pytest.warns(UserWarning, match=f"mio-1-1 was fitted with the shells {element}"):
        load_parameters(str(SHARED / "skf/mio-1-1"), ["H", "S"], Choices({element: shell}))
