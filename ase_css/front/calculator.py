"""The ASE front: keywords in, eV and Å out. No physics."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.units import Bohr

from ..chemistry.state import statements, total_charge, unpaired_electrons
from ..chemistry.validation import check_atoms, check_filling, check_surroundings, warn_of_heat
from ..engine.engine import Engine
from ..engine.solved import Solved
from ..engine.state import EngineState
from ..geometry.layout import shortest
from ..geometry.periodic import periodic_cell
from ..models.protocol import Moments
from ..properties.bands import BandReading
from ..properties.electrons import ElectronReading
from ..properties.report import Figures, Report
from ..runtime.errors import CalculationFailed, InputError
from ..runtime.files import Stamps
from ..runtime.interpreter import molecule_of
from ..runtime.ranks import Ranks
from ..runtime.threads import kernel_threads
from .assembly import Subject, build_engine, structure_of
from .embedding import Embedding
from .identity import Identity, check_origin, model_keywords
from .interaction import Interaction, parts_of
from .keywords import DEFAULTS, clean
from .kpoints import is_path, kpoints_of
from .models import DEFAULT_MODEL, check_together, kind_of
from .results import CalculatorState, kelvin, report_of, results_of
from .suitability import check_charge, check_repulsion

_LONGEST_MOVE = 0.5  # Å; an optimiser's step is at most 0.2, so an atom that has gone farther is in a new structure
_LARGEST_STRAIN = 0.1  # The same for a change of the cell.


class CSSCalculator(BandReading, ElectronReading, Calculator):
    """Self-consistent-charge DFTB and xTB at linear cost.

    docs/calculator.md describes the keywords, and `default_parameters` lists them. `communicator` takes one of mpi4py.
    After a calculation, `report` describes it.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress", "charges", "dipole", "magmom", "magmoms"]
    default_parameters = DEFAULTS
    atoms: Atoms | None
    results: dict[str, Any]

    def __init__(self, parameters: Any = None, *, atoms: Atoms | None = None, **keywords: Any) -> None:
        self.ranks = Ranks()
        self._cores: int | None = None
        self._extended = False  # Whether we are inside `extended_dynamics`.
        self._in_series = False  # Whether we are inside `one_series`.
        self._embedding: Embedding | None = None
        self.chosen: frozenset[str] = frozenset()  # The keywords that were given, and not left at their defaults.
        super().__init__(atoms=atoms)
        self.set(parameters=parameters, **keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords and return those that changed. Any change drops the results and all that was learned."""
        for name in ("bandpath", "kpts"):  # A path is where bands are drawn. It has no part in the density.
            if name in keywords and (name == "bandpath" or is_path(keywords[name])):
                self._draw_bands_along(keywords.pop(name))
        cleaned = {name: clean(name, value) for name, value in keywords.items() if name != "communicator"}
        changed = {name: value for name, value in cleaned.items() if value != self.parameters[name]}
        check_together(self.parameters | changed)
        if (communicator := keywords.get("communicator", self.ranks.communicator)) is not self.ranks.communicator:
            if communicator is not None and not hasattr(communicator, "Get_rank"):
                raise InputError(f"communicator must be an mpi4py communicator or None, not {communicator!r}.")
            self.ranks = Ranks(communicator)
            self._cores = self.ranks.own_cores()
            self.reset()
        self.parameters.update(changed)
        self.chosen |= {name for name, value in cleaned.items() if value is not None}
        if changed or not hasattr(self, "report"):
            self.reset()
        return changed

    def reset(self) -> None:
        """Forget the results, the charges and all that was learned about the system."""
        super().reset()
        self.report: Report | None = None
        self._engine: Engine | None = None
        self._served: Subject | None = None
        self._warns_of: Callable[[Atoms, float], bool] | None = None  # The model's check, until its first warning.
        self._stamps = Stamps(())  # Of the files that the model was read from.
        self._last: tuple[np.ndarray, np.ndarray | None] | None = None  # The positions and cell last computed.

    def embed(self, charges: Any) -> Embedding:
        """Surround the atoms with point charges (e), in place of any earlier ones.

        The result has `set_positions`, `set_charges` and `get_forces`, as ASE's `EIQMMM` expects.
        """
        self._embedding = Embedding(self, charges)
        self.results, self.report, self._engine = {}, None, None
        return self._embedding

    def interaction_energy(self, atoms: Atoms, selection: str, charge: float | None = None) -> Interaction:
        """Return E(all) − E(selection) − E(rest), with the atoms where they are and each part with its own charge.

        `charge` is the selection's, for atoms that do not tell it.
        """
        if self._embedding is not None:
            raise InputError("An interaction energy cannot be had among point charges. Use a calculator without them.")
        parts = parts_of(atoms, self.parameters, self.identify(atoms).charge, selection, charge)
        whole = self.get_potential_energy(atoms)
        own = {"charge": None, "electronic_temperature": self.identify(atoms).electronic_temperature}
        own |= {"unpaired_electrons": None} if self.parameters["unpaired_electrons"] else {}
        keywords = {name: self.parameters[name] for name in self.chosen} | own
        first, second = (
            CSSCalculator(**keywords, communicator=self.ranks.communicator).get_potential_energy(part) for part in parts
        )
        return Interaction(whole - first - second, (parts[0].info["charge"], parts[1].info["charge"]), (first, second))

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """A step asks several times, and ASE's comparison with a tolerance is a twentieth of a small system's step."""
        own = self.atoms
        if own is not None and (self._files_changed() or statements(own) != statements(atoms)):
            return list(all_changes)
        if own is not None and own.arrays.keys() == atoms.arrays.keys():
            compared = {name: (array, atoms.arrays[name]) for name, array in own.arrays.items() if name != "momenta"}
            compared |= {"cell": (own.cell.array, atoms.cell.array), "pbc": (own.pbc, atoms.pbc)}
            changed = [name for name, (mine, theirs) in compared.items() if mine.tobytes() != theirs.tobytes()]
            if not changed or (changed == ["positions"] and np.abs(own.positions - atoms.positions).max() > tol):
                return changed
        return super().check_state(atoms, tol)

    def _files_changed(self) -> bool:
        return not self._in_series and self._stamps.changed()

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        """The magnetic moments of a closed shell are zeros, which are not stored with the other results."""
        if name not in ("magmom", "magmoms") or not allow_calculation:
            return super().get_property(name, atoms, allow_calculation)
        zeros = np.zeros_like(super().get_property("charges", atoms))
        return self.results.get("magmoms", zeros).copy() if name == "magmoms" else self.results.get("magmom", 0.0)

    @contextmanager
    def one_series(self) -> Iterator[None]:
        """Inside, the geometries are steps of one run or relaxation, however far they move.

        They keep the model that the first had, even if its files change, and any heat that an earlier one needed.
        """
        before, self._in_series = self._in_series, True
        try:
            yield
        finally:
            self._in_series = before

    @contextmanager
    def extended_dynamics(self) -> Iterator[None]:
        """Inside, each new geometry is taken to be one time step later, and costs a density or two, not an SCC loop.

        The charges then lag a little behind self-consistency. Afterwards, results are converged again.
        """
        before, self._extended = self._extended, True
        try:
            with self.one_series():
                yield
        finally:
            self._extended = before
            if not before and self._engine is not None and self._engine.provisional:
                self.results, self.report = {}, None

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the keywords, the results and the report, and rebuilds the engine when it needs one."""
        dropped = {"_engine": None, "_served": None, "_extended": False, "_in_series": False}
        return self.__dict__ | dropped | ({"_stamps": Stamps(())} if self._in_series else {})

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """A file names these two even at their defaults, which differ between releases."""
        name, temperature = self.parameters["parameters"] or DEFAULT_MODEL, self.parameters["electronic_temperature"]
        return super().todict(skip_default) | {"parameters": name, "electronic_temperature": temperature}

    def calculate(
        self, atoms: Atoms | None = None, properties: Sequence[str] = ("energy",), system_changes: Any = all_changes
    ) -> None:
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise InputError("The calculator has no atoms yet. Attach it with atoms.calc = calculator.")
        if "stress" in properties and not atoms.pbc.any():
            raise PropertyNotImplementedError("Stress needs a periodic cell, and these atoms have pbc=False.")
        if "stress" in properties and atoms.pbc.sum() == 2 and atoms.cell.rank < 3:
            raise PropertyNotImplementedError(
                "ASE's stress is per volume, so a slab needs a third cell vector for it. Any length will do."
            )
        if "dipole" in properties and atoms.pbc.any():
            raise PropertyNotImplementedError("The dipole moment is defined for molecules only (pbc=False).")
        self.results, self.report = {}, None
        try:
            with self._kernels_for(atoms), self.ranks.ending_together():
                engine = self._engine_for(atoms)
                if self._warns_of and self._served and self._warns_of(atoms, self._served.charge):
                    self._warns_of = None
                (positions, cell), temperature = _geometry(atoms), engine.temperature
                # Forces at a geometry that follows on are how one of ASE's optimisers or integrators shows itself.
                has_moved = self._last is not None and not np.array_equal(positions, self._last[0])
                if self._in_series or (has_moved and "forces" in properties):
                    check_repulsion(atoms, engine.model.without_repulsion)
                result = engine.compute(positions, cell, self._extended)
            if not np.isfinite(result.energy + result.gradient.positions.sum()):
                raise CalculationFailed("The energy or a force is not finite. Check the structure and the parameters.")
        except BaseException:
            self.reset()  # So that a retry equals a fresh run.
            raise
        self.atoms, self._last = atoms.copy(), (positions, cell)
        self.results = results_of(result, atoms, engine.model)
        self.report = report_of(result, atoms, Solved.last_of(engine, cell))
        if result.temperature > temperature:
            warn_of_heat(kelvin(temperature), kelvin(result.temperature))
        electrons, edges = engine.options.electrons, self.report.rough_edges
        check_filling(edges.lumo - edges.homo, result.temperature, (electrons.count - electrons.unpaired) % 2 == 0)

    @contextmanager
    def _kernels_for(self, atoms: Atoms) -> Iterator[None]:
        """Interpreted kernels round differently, so a run that had them could not be resumed exactly."""
        with kernel_threads(self._cores), molecule_of(np.inf if self._extended or atoms.pbc.any() else len(atoms)):
            yield

    def _subject_of(self, atoms: Atoms) -> Subject:
        check_atoms(atoms, first_time=self._served is None or self._served.numbers != atoms.numbers.tobytes())
        keywords = self.parameters
        charge = total_charge(atoms) if keywords["charge"] is None else keywords["charge"]
        check_surroundings(atoms, charge, keywords["electric_field"], self._embedding is not None)
        unpaired = unpaired_electrons(atoms, charge, keywords["unpaired_electrons"])
        moments = atoms.get_initial_magnetic_moments().tobytes()
        return Subject(atoms.numbers.tobytes(), tuple(atoms.pbc.tolist()), charge, unpaired, moments)

    def _engine_for(self, atoms: Atoms) -> Engine:
        """Return the present engine if the atoms follow on from its last geometry, and else a new one."""
        subject, engine = self._subject_of(atoms), self._engine
        if engine is not None and (subject != self._served or self.ranks.broadcast(self._files_changed())):
            engine = None
        if engine is not None and (self._in_series or self._follows_on(atoms, engine)):
            return engine
        # Only a start is judged. What the atoms then do, such as a reaction, is the model's to say.
        if check_start := kind_of(self.parameters["parameters"]).check_start:
            check_start(atoms, self.parameters, subject.charge, subject.unpaired)
        check_charge(atoms, self.parameters, subject.charge)
        self._last = _geometry(atoms)
        if (
            engine
            and not engine.model.selections
            and (engine.options.structure, engine.options.kpoints)
            == (
                structure_of(atoms, engine.model.orbitals.counts[engine.species]),
                kpoints_of(self.parameters["kpts"], atoms),
            )
        ):
            self._engine = engine.renewed()
            return self._engine
        engine = self._build(atoms, subject)
        check_origin(atoms, self._model["parameters"], engine.model.fingerprint)
        return engine

    def _follows_on(self, atoms: Atoms, engine: Engine) -> bool:
        assert self._last is not None
        (positions, cell), (before, cell_before) = _geometry(atoms), self._last
        deformation = np.eye(3) if cell is None or cell_before is None else np.linalg.solve(cell_before, cell)
        if np.abs(deformation - np.eye(3)).max() > _LARGEST_STRAIN or not engine.mesh_suits(cell):
            return False
        # The atoms may or may not have been scaled with the cell.
        moves = (np.abs(shortest(positions - start, cell)).max() for start in (before, before @ deformation))
        return min(moves) * Bohr < _LONGEST_MOVE

    def _build(self, atoms: Atoms, subject: Subject, begun: EngineState | None = None) -> Engine:
        self._engine = None  # First, so that the old and the new never coexist.
        environment = self._embedding.environment if self._embedding else None
        self._engine = engine = build_engine(self.parameters, atoms, subject, environment, self.ranks, begun)
        self._served, self._stamps, self._last = subject, Stamps(engine.model.files), _geometry(atoms)
        self._model = model_keywords(self.parameters)
        self._warns_of = kind_of(self.parameters["parameters"]).warns_of
        return engine

    # The interface of md/interface.py.

    def identify(self, atoms: Atoms) -> Identity:
        with self._kernels_for(atoms):
            engine = self._engine_for(atoms)
        assert self._served is not None
        model, temperature = engine.model, kelvin(engine.temperature)
        charge = self._served.charge
        return Identity(self._model, model.fingerprint, charge, temperature, model.lacks_pressure, model.boils_water)

    def best_moments(self) -> Moments:
        assert self._engine is not None
        return self._engine.model.by_rank(self._engine.best_moments)

    def start_from(self, moments: Moments) -> None:
        assert self._engine is not None
        self._engine.predicted = self._engine.model.in_columns(moments)

    def save_state(self) -> CalculatorState:
        assert self._engine is not None
        return CalculatorState(self._engine.save(), dict(self.results), self.report)

    def take_up(self, atoms: Atoms, state: CalculatorState) -> None:
        with kernel_threads(self._cores):
            self._build(atoms, self._subject_of(atoms), state.engine)

    def load_state(self, atoms: Atoms, state: CalculatorState) -> None:
        assert self._engine is not None
        with kernel_threads(self._cores):
            self._engine.restore(state.engine)
        self.atoms, self.results = atoms.copy(), dict(state.results)
        if state.report is not None:
            figures = {field.name: getattr(state.report, field.name) for field in fields(Figures)}
            self.report = Report(**figures, solved=Solved.last_of(self._engine, _geometry(atoms)[1]))

    def fork(self, atoms: Atoms) -> "CSSCalculator":
        """Return a calculator with the same keywords, and with this one's converged solution of `atoms` if any."""
        if self._embedding is not None:
            raise InputError(
                "A checkpoint cannot hold point charges. Run embedded atoms with one of ASE's integrators."
            )
        twin = CSSCalculator(**self.parameters, communicator=self.ranks.communicator)
        twin.chosen = self.chosen
        if self._engine is not None and self.results and not self._engine.provisional and not self.check_state(atoms):
            twin.take_up(atoms, state := self.save_state())
            twin.load_state(atoms, state)
            assert twin._engine is not None
            twin._engine.forget_path()
        return twin


def _geometry(atoms: Atoms) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the positions and the periodic cell in bohr."""
    cell = periodic_cell(atoms)
    return np.ascontiguousarray(atoms.positions / Bohr), None if cell is None else cell / Bohr
