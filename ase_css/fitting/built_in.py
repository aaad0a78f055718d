"""Makes water-2 and the aqueous corrections again, from the clusters beside this file and the public data."""

import argparse
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree

from ..build.water import water_box
from ..front.calculator import CSSCalculator
from ..io.training import read_labelled
from ..md.driver import run_md
from ..models.aiqm2.term import NetworkMean
from ..models.learned.aqueous import IONS, Aqueous
from ..models.learned.features import FeatureSet, Form, system_of
from ..parameters import networks
from ..parameters.catalogue import WATER_2
from .aqueous import AqueousFeatures
from .cohesion import Cohesion, liquid_frames
from .ensemble import refined
from .learning import model_of, predicted
from .regression import Regression
from .repulsive import write_set
from .sample import Sample
from .samples import compare, sources_of
from .water import ELEMENTS, gas_phase_set

CLUSTERS = Path(__file__).parent / "data" / "clusters.extxyz"
SCANS = CLUSTERS.with_stem("scans")
DFTB3 = {"hubbard_derivatives": WATER_2.hubbard_derivatives, "hydrogen_damping": WATER_2.hydrogen_damping}
_TABLES_NOTE = "water-2 of ase_css (MIT licence): DFTB3 tables that need their correction.json. Shells: H s, O p."
_CREDIT = "CC BY-SA 4.0. Fitted to revPBE0-D3 data of Schran, Brezina and Marsalek (doi:10.1063/5.0016004)"
_BRINE_CREDIT = ", of O'Neill, Shi, Fong, Michaelides and Schran (arXiv:2311.01527)"
AQUEOUS_MODELS: dict[str, dict[str, Any]] = {
    "3ob": {"parameters": "3ob-3-1", "dispersion": "d3bj"},
    "gfn2-xtb": {"parameters": "gfn2-xtb"},
    "aiqm2": {"parameters": "aiqm2"},
}
# What GFN2 misses of water's polarisation is a three-body energy that reaches the second shell. A fit that ends at the
# first shell makes voids too cheap, and its liquid boils. AIQM2's electrons are GFN2's.
_TO_SECOND_SHELL = Form(three_body_cutoff=6.0, functions=range(8, 9))
_FORMS = {"3ob": Form(), "gfn2-xtb": _TO_SECOND_SHELL, "aiqm2": _TO_SECOND_SHELL}
_BRINE_FRAMES = 150  # More do not lower the error.
_CLOSEST = 3  # frames for each pair of elements
_OXYGEN = {"orbital_radius": 2.5, "density_radius": 6.0}  # bohr; confined as in 3ob
# The energies of clusters near their minimum, and along scans, are few, and forces say little about them.
_EMPHASIS = {"binding": 12.0, "scan": 3.0}
_REACTIONS = "scan transfer", "scan addition"
_REACTION_FORCES = 0.6  # Their emphasis. Their error is mostly on the solute, where an aqueous correction is zero.
# Steps of the runs that refine a fit. They give the pressure to about 300 bar; the structure changes far slower.
_FOR_PRESSURE = (64, 1000), (64, 1000), (216, 600), (216, 2000)  # With the molecules of each.
_FOR_STRUCTURE = 10_000, 20_000, 30_000
_SETTLING_RUN: dict[str, Any] = {"steps": 2500, "timestep": 1.0, "hydrogen_mass": 3.0, "thermostat": "langevin"}
_LARGE_BOX, _LARGE_STEPS = 512, 8000  # For water-2's last round: 64 molecules leave its pressure 700 bar off.


def by_kind(sample: Sample) -> Sample:
    kind = sample.atoms.info["kind"] or ""
    return sample._replace(emphasis=_EMPHASIS.get(kind.partition(" ")[0], 1.0))


def for_aqueous(sample: Sample) -> Sample:
    """Give each kind of frame its own zero of energy, and each formula among those of no kind.

    Without a counterpoise correction, the labels of a larger cluster bind it too strongly.
    """
    kind = sample.atoms.info["kind"] or sample.atoms.get_chemical_formula()
    return sample._replace(series=kind, force_emphasis=_REACTION_FORCES if kind.startswith(_REACTIONS) else 1.0)


def formation_of_water(source: int) -> list[Sample]:
    """Return frames that keep the model's energy of a lone water, and so of any reaction that makes or uses one."""
    frames = [molecule(name, info={"kind": None}) for name in ("H2O", "H2", "O2")]
    zeros = [np.zeros((len(atoms), 3)) for atoms in frames]
    return [
        Sample(atoms, source, forces, 0.0, None, forces, 0.0, None, _EMPHASIS["binding"], "formation")
        for atoms, forces in zip(frames, zeros, strict=True)
    ]


def beneath_aqueous(samples: list[Sample], name: str) -> list[Sample]:
    """Add to the labels what the model's networks no longer give once an aqueous correction takes their place."""
    if name != networks.NAME:
        return samples
    whole = NetworkMean(networks.load_networks(name), list(networks.ELEMENTS), np.float64)
    left = whole.yielding_to(Aqueous(networks.ELEMENTS).weights)

    def moved(sample: Sample) -> Sample:
        system = system_of(sample.atoms, np.array([*map(networks.ELEMENTS.index, sample.atoms.symbols)]))
        (energy, gradient), (energy_left, gradient_left) = whole.of_positions(system), left.of_positions(system)
        return sample._replace(
            energy=None if sample.energy is None else sample.energy + Hartree * (energy - energy_left),
            forces=sample.forces - Hartree / Bohr * (gradient.positions - gradient_left.positions),
            strain=None
            if sample.strain is None
            else sample.strain + Hartree * (gradient.strain - gradient_left.strain),
        )

    return [moved(sample) for sample in samples]


def samples_of(sources: Sequence[Any], keywords: dict[str, Any]) -> list[Sample]:
    return [by_kind(sample) for sample in compare(sources_of(sources), keywords)]


def validated(regression: Regression) -> Regression:
    coefficients = regression.validate()
    for source in sorted({sample.source for sample in regression.samples}):
        held = [
            each
            for each, back in zip(regression.samples, regression.held_back, strict=True)
            if back and each.source == source
        ]
        errors = predicted(regression.correction(coefficients, {}), held).errors()["all"]
        print(
            f"Source {source + 1}, held back: {1000 * errors[0]:.0f} to {1000 * errors[1]:.0f} meV/Å; ridge "
            f"{regression.ridge:.1g}",
            flush=True,
        )
    return regression


def thinned(frames: list[Atoms], elements: list[str]) -> list[Atoms]:
    """Return evenly spaced frames, and those with the closest contacts, which are too rare to be met by chance."""
    basis = FeatureSet(elements)
    by_contact = np.argsort([basis.shortest(frame).ravel() for frame in frames], axis=0, kind="stable")
    spaced = np.arange(0, len(frames), max(len(frames) // _BRINE_FRAMES, 1))
    return [frames[k] for k in np.union1d(spaced, by_contact[:_CLOSEST])]


def make_water_2(water: Path, output: Path) -> None:
    folder, elements = output / WATER_2.name, ["H", "O"]
    if not (folder / "O-O.skf").is_file():
        write_set(folder, gas_phase_set(ELEMENTS | {"O": ELEMENTS["O"]._replace(**_OXYGEN)}, **DFTB3), _TABLES_NOTE)  # type: ignore[arg-type]
    keywords = {"parameters": folder, **DFTB3}
    regression = validated(Regression(samples_of([water, CLUSTERS], keywords), FeatureSet(elements)))
    model = model_of(keywords, elements)
    liquid = [sample.atoms for sample in regression.samples if sample.source == 0]
    box = water_box(len(liquid[0]) // 3)
    box.set_cell(liquid[0].cell, scale_atoms=True)
    rounds = [*((box, steps) for steps in _FOR_STRUCTURE), (water_box(_LARGE_BOX), _LARGE_STEPS)]
    coefficients = refined(regression, keywords, model, rounds, like=liquid)
    note = f"{_CREDIT}, and to clusters of ase_css."
    regression.correction(coefficients, model, note=note).write(folder / "correction.json")


def settled_water(count: int) -> Atoms:
    """Return a box with the structure of water-2. Every aqueous correction has nearly that, and takes longer to it."""
    box = water_box(count)
    box.calc = CSSCalculator(WATER_2.name, accuracy="fast")
    with tempfile.TemporaryDirectory() as folder:
        return run_md(box, folder, **_SETTLING_RUN)


def aqueous_regression(name: str, water: Path, brine: Path) -> Regression:
    """AIQM2 knows no salt, so it learns neither the brine nor the scans of ions."""
    keywords, elements = AQUEOUS_MODELS[name], ["H", "O"]
    if name == networks.NAME:
        scans = [atoms for atoms in read_labelled(SCANS) if atoms.symbols.species() <= {*networks.ELEMENTS}]
        sources = [water, CLUSTERS, scans]
    else:
        (salty,), elements = sources_of(brine).values(), [*elements, *IONS]
        sources = [water, CLUSTERS, SCANS, thinned(salty, elements)]
    samples = [*map(for_aqueous, samples_of(sources, keywords)), *formation_of_water(source=2)]
    return validated(Regression(beneath_aqueous(samples, name), AqueousFeatures(elements, _FORMS[name])))


def missing_from(name: str, atoms: Atoms) -> float:
    """Return the energy that this model's aqueous correction must add, to give water-2's."""
    wanted, found = (
        CSSCalculator(**keywords, accuracy="fast").get_potential_energy(atoms)
        for keywords in ({"parameters": WATER_2.name}, AQUEOUS_MODELS[name])
    )
    zeros = np.zeros((len(atoms), 3))
    return beneath_aqueous([Sample(atoms, 0, zeros, found, None, zeros, wanted - found, None)], name)[0].energy or 0.0


def make_aqueous(name: str, water: Path, brine: Path, output: Path) -> None:
    regression, keywords = aqueous_regression(name, water, brine), AQUEOUS_MODELS[name]
    model, salty = model_of(keywords, regression.basis.elements), IONS[0] in regression.basis.elements
    note = f"{_CREDIT}{_BRINE_CREDIT if salty else ''}, and to clusters of ase_css."
    boxes = {count: settled_water(count) for count in dict(_FOR_PRESSURE)}
    rounds = [(boxes[count], steps) for count, steps in _FOR_PRESSURE]
    cohesion = Cohesion(regression.basis, partial(missing_from, name))
    cohesion.penalty_with(liquid_frames(boxes[min(boxes)], WATER_2.name))
    coefficients = refined(regression, keywords, model, rounds, penalty_with=cohesion.penalty_with)
    regression.correction(coefficients, model, note).write(output / f"aqueous-{name}.json")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ase_css.fitting.built_in", description=__doc__)
    parser.add_argument("model", choices=(WATER_2.name, *AQUEOUS_MODELS))
    parser.add_argument("output", type=Path, help="a folder")
    parser.add_argument("--water", type=Path, required=True, help="the frames of the liquid")
    parser.add_argument("--brine", type=Path, help="those of NaCl in water, for the aqueous corrections")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    if options.model == WATER_2.name:
        make_water_2(options.water, options.output)
    elif options.brine is None and options.model != networks.NAME:
        parser.error("this aqueous correction needs --brine")
    else:
        make_aqueous(options.model, options.water, options.brine, options.output)


if __name__ == "__main__":
    main()
