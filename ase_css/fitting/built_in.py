"""Makes water-2 and the aqueous corrections again, from the clusters beside this file and the public data."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units

from ..build.water import water_box
from ..calculator import CSSCalculator
from ..md.integrators import Integrator
from ..md.protocol import Protocol
from ..parameters.catalogue import WATER_2
from .learning import model_of, predicted
from .regression import Regression
from .repulsive import write_set
from .samples import compare, sources_of
from .water import ELEMENTS, gas_phase_set

CLUSTERS = Path(__file__).parent / "data" / "clusters.extxyz"
DFTB3 = {"hubbard_derivatives": WATER_2.hubbard_derivatives, "hydrogen_damping": WATER_2.hydrogen_damping}
_TABLES_NOTE = "water-2 of ase_css (MIT licence): DFTB3 tables that need their correction.json. Shells: H s, O p."
_CREDIT = "CC BY-SA 4.0. Fitted to revPBE0-D3 data of Schran, Brezina and Marsalek (doi:10.1063/5.0016004)"
_BRINE_CREDIT = ", of O'Neill, Shi, Fong, Michaelides and Schran (arXiv:2311.01527)"
_BRINE_FRAMES = 150  # More do not lower the error.
_OXYGEN = {"orbital_radius": 2.5, "density_radius": 6.0}  # bohr; confined as in 3ob
_SETTLING, _EVERY = 800, 100  # Steps of the runs that measure the pressure.
_ROUGH, _FINE = 1500, 9000  # Those that are sampled; the second number gives it to about 200 bar.
# Langevin's friction reaches every mode. Under a thermostat of the total, the stretches stay cold for picoseconds.
_RUN = Protocol(timestep=1.2, temperature=298.0, thermostat="langevin", thermostat_time=200.0)


def regression_of(sources: Sequence[Any], keywords: dict[str, Any], elements: list[str]) -> Regression:
    regression = Regression(compare(sources_of(sources), keywords), elements)
    coefficients = regression.validate()
    for source in range(len(sources)):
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


def at_one_bar(regression: Regression, keywords: dict[str, Any], model: dict[str, Any]) -> np.ndarray:
    """Return the coefficients with which water of the measured density has a mean pressure of 1 bar.

    The data hold no stress, and forces hardly tell it. Each round measures it, and shifts it where that costs least.
    """
    coefficients, atoms = regression.solve(), water_box(64)
    atoms.set_masses(np.full(len(atoms), 6.0))  # Pressure does not depend on mass, and this allows a longer step.
    for steps in (_ROUGH, _FINE):
        with tempfile.TemporaryDirectory() as folder:
            regression.correction(coefficients, model).write(path := Path(folder, "trial.json"))
            atoms.calc = CSSCalculator(**keywords, correction=path, accuracy="fast")
            pressure, per_coefficient = _mean_pressure(atoms, regression, steps)
        print(f"Mean pressure: {pressure / units.bar:.0f} bar", flush=True)
        coefficients = regression.solve((per_coefficient, per_coefficient @ coefficients + units.bar - pressure))
    return coefficients


def _mean_pressure(atoms: Atoms, regression: Regression, steps: int) -> tuple[float, np.ndarray]:
    """Return the mean pressure of a run, and its derivative by each coefficient for the same frames."""
    pressures, slopes = [], []
    with atoms.calc.extended_dynamics():
        integrator = Integrator(atoms, _RUN)
        for step in range(_SETTLING + steps):
            integrator.step()
            if step >= _SETTLING:
                pressures.append(-atoms.get_stress(include_ideal_gas=True)[:3].mean())
            if step >= _SETTLING and step % _EVERY == 0:
                slopes.append(-np.trace(regression.basis.of(atoms).strain) / (3 * atoms.cell.volume))
    return float(np.mean(pressures)), np.mean(slopes, axis=0)


def make_water_2(water: Path, output: Path) -> None:
    folder, elements = output / WATER_2.name, ["H", "O"]
    if not (folder / "O-O.skf").is_file():
        write_set(folder, gas_phase_set(ELEMENTS | {"O": ELEMENTS["O"]._replace(**_OXYGEN)}, **DFTB3), _TABLES_NOTE)  # type: ignore[arg-type]
    keywords = {"parameters": folder, **DFTB3}
    regression, model = regression_of([water, CLUSTERS], keywords, elements), model_of(keywords, elements)
    note = f"{_CREDIT}, and to clusters of ase_css."
    regression.correction(at_one_bar(regression, keywords, model), model, note=note).write(folder / "correction.json")


def make_aqueous(name: str, keywords: dict[str, Any], water: Path, brine: Path, output: Path) -> None:
    (salty,), elements = sources_of(brine).values(), ["H", "O", "Na", "Cl"]
    regression = regression_of([water, CLUSTERS, salty[:: max(len(salty) // _BRINE_FRAMES, 1)]], keywords, elements)
    model, note = model_of(keywords, elements), f"{_CREDIT}{_BRINE_CREDIT}, and to clusters of ase_css."
    regression.correction(at_one_bar(regression, keywords, model), model, True, note).write(
        output / f"aqueous-{name}.json"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ase_css.fitting.built_in", description=__doc__)
    parser.add_argument("model", choices=(WATER_2.name, "3ob", "gfn2-xtb"))
    parser.add_argument("output", type=Path, help="a folder")
    parser.add_argument("--water", type=Path, required=True, help="the frames of the liquid")
    parser.add_argument("--brine", type=Path, help="those of NaCl in water, for the aqueous corrections")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    if options.model == WATER_2.name:
        make_water_2(options.water, options.output)
    elif options.brine is None:
        parser.error("an aqueous correction needs --brine")
    else:
        keywords = (
            {"parameters": "3ob-3-1", "dispersion": "d3bj"} if options.model == "3ob" else {"parameters": options.model}
        )
        make_aqueous(options.model, keywords, options.water, options.brine, options.output)


if __name__ == "__main__":
    main()
