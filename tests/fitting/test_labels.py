"""A fit takes the reference's labels, and notices those that cannot be right."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import InputError
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import Bohr, GPa, Hartree
from systems import dimer, results, with_calculator

from ase_css import MemoryBudgetError, run_md, water_box
from ase_css.fitting import fit_correction
from ase_css.fitting.samples import compare, sources_of
from ase_css.io.training import read_labelled
from ase_css.parameters.catalogue import DATA
from ase_css.parameters.correction import read_correction

pytestmark = pytest.mark.filterwarnings("ignore:The correction .* is outside", "ignore:water-1 was fitted")


@pytest.fixture(scope="module")
def computed():
    """Frames, with water-2's results as the reference and water-1's as the model's own."""
    frames = [water_box(8, seed=seed) for seed in range(8)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.05, seed)
    return [(atoms, results(atoms, parameters="water-2"), results(atoms)) for atoms in frames]


def labelled(computed, change=lambda k, labels: None):
    frames = []
    for k, (atoms, reference, _) in enumerate(computed):
        labels = {name: np.copy(reference[name]) for name in ("energy", "forces", "stress")}
        change(k, labels)
        frames.append(atoms.copy())
        frames[-1].calc = SinglePointCalculator(frames[-1], **labels)
    return frames


def samples(frames):
    return compare(sources_of(frames), {"parameters": "water-1"})


@pytest.mark.parametrize("prefix", ["REF_", "dft_"])
@pytest.mark.parametrize("complete", [True, False])
def test_new_labels_win_over_a_frames_old_results(prefix, complete, computed, tmp_path):
    frames = []
    for atoms, reference, own in computed:
        frames.append(frame := atoms.copy())
        frame.arrays[f"{prefix}forces"] = reference["forces"]
        virial = -voigt_6_to_full_3x3_stress(reference["stress"]) * atoms.cell.volume
        frame.info |= {f"{prefix}energy": reference["energy"], f"{prefix}virials": virial} if complete else {}
        frame.calc = SinglePointCalculator(frame, **{k: own[k] for k in ("energy", "free_energy", "forces", "stress")})
    ase.io.write(tmp_path / "a.extxyz", frames)
    for found, right in zip(samples(tmp_path / "a.extxyz"), samples(labelled(computed)), strict=True):
        np.testing.assert_allclose(found.forces, right.forces, atol=2e-3)
        if complete:
            np.testing.assert_allclose(
                [found.energy, *found.strain.flat], [right.energy, *right.strain.flat], atol=0.01
            )
        else:
            assert found.energy is None and found.strain is None


def test_a_file_that_is_half_relabelled_is_refused(computed):
    frames = labelled(computed)
    frames[3].arrays["REF_forces"] = frames[3].get_forces()
    with pytest.raises(InputError, match="frame 4 has REF_forces"):
        samples(frames)


@pytest.mark.parametrize(
    ("name", "factor", "said"),
    [("forces", Bohr, "eV/bohr"), ("forces", 1 / Bohr, "once too often"), ("stress", -1, "other sign"),
     ("stress", 1 / GPa, "unit to eV/Å³"), ("stress", Bohr**3 / Hartree, "unit to eV/Å³")],
)  # fmt: skip
def test_other_units_and_signs_are_refused(name, factor, said, computed):
    with pytest.raises(InputError, match=said):
        samples(labelled(computed, lambda k, labels: labels.update({name: factor * labels[name]})))


def test_one_bad_label_does_no_harm(computed):
    def spoil(k, labels):
        labels["stress"] *= {1: 10 / GPa, 2: np.nan, 3: 0}.get(k, 1)
        labels["energy"] *= np.nan if k == 4 else 1

    lone = [Atoms("O"), Atoms("H", cell=[20] * 3, pbc=True)]
    with pytest.warns(UserWarning, match=r"their stresses .*: 4\. "):
        found = samples(lone + labelled(computed, spoil))
    assert [k for k, each in enumerate(found) if each.strain is None] == [1, 2]
    assert [k for k, each in enumerate(found) if each.energy is None] == [3] and len(found) == 7


def test_a_rerun_of_cp2k_is_paired_by_order(tmp_path):
    """The first run was killed between the positions and the forces of its step 2."""

    def write(name, frames):
        blocks = [f"2\n i = {step}, time = 0.0, E = -{k}.5\nH 0 0 0\nH 0 0 0.7{k}\n" for k, step in frames]
        (tmp_path / name).write_text("".join(blocks))

    steps = list(enumerate([0, 1, 2, 1, 2, 2]))
    write("a-pos-1.xyz", steps)
    write("a-frc-1.xyz", steps[:2] + steps[3:])
    (tmp_path / "a-1.cell").write_text("".join(f"{step} 0 1{k} 0 0 0 9 0 0 0 9 1\n" for k, step in steps))
    with pytest.warns(UserWarning, match="1 frames"):
        frames = read_labelled(tmp_path / "a-pos-1.xyz")
    found = [(each.positions[1, 2], each.get_forces()[1, 2] * Bohr / Hartree, each.cell[0, 0]) for each in frames]
    np.testing.assert_allclose(found, [(0.7 + k / 100, 0.7 + k / 100, 10 + k) for k in (0, 1, 3, 4, 5)])


@pytest.mark.parametrize("unit", [1.0, Bohr])
def test_the_units_of_n2p2_are_judged_by_all_frames(unit, tmp_path):
    frames = [Atoms("O"), Atoms("H2", [(0, 0, 0), (0, 0, 2.5)]), *[dimer()] * 5]
    rows = [[f"atom {x} {y} {z} H 0 0 0 0 0\n" for x, y, z in atoms.positions / unit] for atoms in frames[:2]]
    rows += [[f"atom {' '.join(map(str, a.position / unit))} {a.symbol} 0 0 0 0 0\n" for a in dimer()]] * 5
    (tmp_path / "input.data").write_text("".join(f"begin\n{''.join(each)}end\n" for each in rows))
    np.testing.assert_allclose(read_labelled(tmp_path / "input.data")[-1].positions, dimer().positions, atol=1e-9)


def test_a_fit_that_would_not_fit_is_refused_at_once(tmp_path):
    chain = Atoms(numbers=range(1, 16), positions=np.outer(1.7 * np.arange(15), [1, 0, 0]))
    chain.arrays["forces"] = np.ones((15, 3))
    with pytest.raises(MemoryBudgetError, match="15 elements") as refusal:
        fit_correction([chain] * 20, tmp_path / "a.json", parameters="gfn2-xtb", max_memory_gb=8)
    assert refusal.value.needed == pytest.approx(34e9, rel=0.1)


@pytest.mark.filterwarnings("ignore:On frames that it was not fitted to")
@pytest.mark.parametrize(("stresses", "swelling"), [(True, 0), (False, 0.002), (False, 0)])
def test_constant_pressure_needs_a_correction_whose_data_told_the_pressure(stresses, swelling, computed, tmp_path):
    frames = []
    for k, (atoms, *_) in enumerate(computed):
        frames.append(frame := atoms.copy())
        frame.set_cell(frame.cell * (1 + k * swelling), scale_atoms=True)
        labels = results(frame, parameters="water-2")
        names = ["energy", "forces"] + ["stress"] * stresses
        frame.calc = SinglePointCalculator(frame, **{name: labels[name] for name in names})
    fit_correction(frames, tmp_path / "mine.json", parameters="water-1")
    start = with_calculator(water_box(8), parameters="water-1", correction=tmp_path / "mine.json")
    assert run_md(start, tmp_path / "nvt", 1).info["step"] == 1
    if stresses or swelling:
        assert run_md(start, tmp_path / "npt", 1, pressure=1).cell.volume != start.cell.volume
    else:
        with pytest.raises(InputError, match="fit it again with stresses"):
            run_md(start, tmp_path / "npt", 1, pressure=1)


def test_a_fit_spares_its_frames(computed, tmp_path):
    ase.io.write(tmp_path / "a.extxyz", labelled(computed))
    with pytest.raises(InputError, match="is the input"):
        fit_correction(tmp_path / "a.extxyz", tmp_path / "a.extxyz")


def test_any_malformed_entry_of_a_correction_gets_a_message(tmp_path):
    whole = json.loads((DATA / "water-2/correction.json").read_text("utf-8"))
    wrong = [None, "x", 0, [], [1, 2], {}, [[[]]], {"name": 1, "dispersion": 2, "digests": [3]}]
    for name in whole.keys() - {"note", "version"}:
        for value in wrong[:4] if name == "offsets" else wrong:
            (tmp_path / "a.json").write_text(json.dumps(whole | {name: value}))
            with pytest.raises(InputError, match="damaged"):
                read_correction(tmp_path / "a.json")
