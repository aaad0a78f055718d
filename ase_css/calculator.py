"""The ASE front: keywords in, eV and Å out. No physics."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree, kB

from .assembly import Subject, build_engine
from .chemistry.charges import check_residues
from .electrons import ElectronReading
from .embedding import Embedding
from .engine.engine import Engine, Result
from .engine.state import Saved, State
from .geometry.slabs import in_plane
from .keywords import DEFAULTS, check_together, clean
from .models.protocol import Model
from .parameters.sets import BUILT_IN
from .report import Report
from .runtime.errors import CalculationFailed, InputError
from .runtime.ranks import Ranks
from .runtime.threads import kernel_threads
from .validation import (
    FINGERPRINT_KEY,
    ORIGIN_KEY,
    check_atoms,
    check_filling,
    check_origin,
    check_surroundings,
    periodic_cell,
    total_charge,
    unpaired_electrons,
    warn_of_heat,
    warn_unless_water,
)


class Identity(NamedTuple):
    """What a calculation is of, beyond the atoms. `fingerprint` is a digest of every number of the parameter set."""

    parameters: str
    fingerprint: str
    charge: float

    @property
    def info(self) -> dict[str, Any]:
        """The entries of `Atoms.info` with which our outputs carry it."""
        return {"charge": self.charge, ORIGIN_KEY: self.parameters, FINGERPRINT_KEY: f"sha256:{self.fingerprint}"}


class CSSCalculator(ElectronReading, Calculator):
    """Self-consistent-charge DFTB and xTB at linear cost.

    Keywords (docs/calculator.md has the details):

    parameters: "gfn2-xtb", "gfn1-xtb", a DFTB set's name or a folder of A-B.skf files; None is the built-in "water-1".
    solver: "css", "exact", "sp2", or "auto" for the cheapest that keeps the accuracy.
    accuracy: "fast", "normal", "tight", or a `Settings` object.
    charge: the total charge in e; None is the sum of the atoms' initial charges.
    electronic_temperature: in K.
    max_angular_momentum: like {"S": "d"}; a known set brings its own.
    shell_resolved: whether each shell has a charge of its own; None is as the set needs.
    hubbard_derivatives: like {"H": -0.1857}, which turns on DFTB3; a known set brings its own.
    hydrogen_damping: the exponent of the X-H damping.
    dispersion: None, "d3bj" for 3ob's damping, or like {"method": "d3bj", "s8": 3.209, "a1": 0.746, "a2": 4.191}.
    correction: None, "aqueous", or a file that `fit_correction` wrote.
    unpaired_electrons: their fixed number; None is the sum of the atoms' initial magnetic moments.
    spin_constants: like {"O": -0.0278}, in Hartree; a known set brings its own.
    electric_field: (x, y, z) in V/Å, along directions that are not periodic.
    max_memory_gb: the budget for the engine's arrays, per rank; None is what the machine has free.
    communicator: an mpi4py communicator.
    scc_tolerance: the largest charge residual in e; None follows the accuracy.
    max_scc_iterations: after this many, SCFError is raised.
    seed: of the probes' random signs.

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
        self._embedding: Embedding | None = None
        super().__init__(atoms=atoms)
        self.set(parameters=parameters, **keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords and return those that changed. Any change drops the results and all that was learned."""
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
        if changed or not hasattr(self, "report"):
            self.reset()
        return changed

    def reset(self) -> None:
        """Forget the results, the charges and all that was learned about the system."""
        super().reset()
        self.report: Report | None = None
        self._engine: Engine | None = None
        self._served: Subject | None = None
        self._watching_water = False  # water-1's limits are checked at each geometry, until the first warning.

    def embed(self, charges: Any) -> Embedding:
        """Surround the atoms with point charges (e), in place of any earlier ones.

        The result has `set_positions`, `set_charges` and `get_forces`, as ASE's `EIQMMM` expects.
        """
        self._embedding = Embedding(self, charges)
        self.results, self.report, self._engine = {}, None, None
        return self._embedding

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """A step asks several times, and ASE's comparison with a tolerance is a twentieth of a small system's step."""
        own = self.atoms
        if own is not None and own.arrays.keys() == atoms.arrays.keys():
            compared = [(array, atoms.arrays[name]) for name, array in own.arrays.items() if name != "momenta"]
            if all(
                np.array_equal(*pair) for pair in [(own.cell.array, atoms.cell.array), (own.pbc, atoms.pbc), *compared]
            ):
                return []
        return super().check_state(atoms, tol)

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        """The magnetic moments of a closed shell are zeros, which are not stored with the other results."""
        if name not in ("magmom", "magmoms") or not allow_calculation:
            return super().get_property(name, atoms, allow_calculation)
        zeros = np.zeros_like(super().get_property("charges", atoms))
        return self.results.get("magmoms", zeros).copy() if name == "magmoms" else self.results.get("magmom", 0.0)

    @contextmanager
    def extended_dynamics(self) -> Iterator[None]:
        """Inside, each new geometry is taken to be one time step later, and costs a density or two, not an SCC loop.

        The charges then lag a little behind self-consistency. Afterwards, results are converged again.
        """
        before, self._extended = self._extended, True
        try:
            yield
        finally:
            self._extended = before
            if not before and self._engine is not None and self._engine.provisional:
                self.results, self.report = {}, None

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the keywords and the results, and rebuilds the engine when it needs one."""
        return self.__dict__ | {"_engine": None, "_served": None, "_extended": False}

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
            with kernel_threads(self._cores), self.ranks.ending_together():
                engine = self._engine_for(atoms)
                positions, cell = np.ascontiguousarray(atoms.positions / Bohr), periodic_cell(atoms)
                result = engine.compute(positions, None if cell is None else cell / Bohr, self._extended)
            if not np.isfinite(result.energy + result.gradient.positions.sum()):
                raise CalculationFailed("The energy or a force is not finite. Check the structure and the parameters.")
        except BaseException:
            self.reset()  # So that a retry equals a fresh run.
            raise
        self.atoms = atoms.copy()
        self.results, self.report = _results(result, atoms, engine.model), _report(result, engine.model)
        electrons = engine.options.electrons
        if result.temperature > electrons.temperature:
            warn_of_heat(self.parameters["electronic_temperature"], self.report.electronic_temperature)
        check_filling(self.report.gap, result.temperature, (electrons.count - electrons.unpaired) % 2 == 0)

    def _engine_for(self, atoms: Atoms, crystal: bool | None = None) -> Engine:
        check_atoms(atoms, first_time=self._served is None or self._served.numbers != atoms.numbers.tobytes())
        keywords = self.parameters
        charge = total_charge(atoms) if keywords["charge"] is None else keywords["charge"]
        check_surroundings(atoms, charge, keywords["electric_field"], self._embedding is not None)
        unpaired = unpaired_electrons(atoms, keywords["unpaired_electrons"])
        served = Subject(atoms.numbers.tobytes(), int(atoms.pbc.sum()), charge, unpaired)
        if self._engine is None or served != self._served or crystal not in (None, self._engine.options.crystal):
            self._engine = None
            environment = self._embedding.environment if self._embedding else None
            engine = build_engine(keywords, atoms, served, environment, self.ranks, crystal)
            check_origin(atoms, keywords["parameters"] or BUILT_IN, engine.model.fingerprint)
            check_residues(atoms, charge)
            self._engine, self._served = engine, served
            self._watching_water = keywords["parameters"] in (None, BUILT_IN)
        if self._watching_water:
            self._watching_water = not warn_unless_water(atoms, charge)
        return self._engine

    # The interface of md/interface.py.

    def identify(self, atoms: Atoms) -> Identity:
        with kernel_threads(self._cores):
            fingerprint = self._engine_for(atoms).model.fingerprint
        assert self._served is not None
        return Identity(self.parameters["parameters"] or BUILT_IN, fingerprint, self._served.charge)

    def save_state(self) -> State:
        assert self._engine is not None
        values, arrays = self._engine.save().stored()
        return State(values, arrays | {f"results/{name}": np.asarray(value) for name, value in self.results.items()})

    def load_state(self, atoms: Atoms, state: State) -> None:
        saved = Saved.from_stored(state)
        with kernel_threads(self._cores):
            self._engine_for(atoms, saved.crystal).restore(saved)
        self.atoms = atoms.copy()
        self.results = {name: array[()] for name, array in state.section("results/").items()}

    def fork(self, atoms: Atoms) -> "CSSCalculator":
        """Return a calculator with the same keywords, and with this one's converged solution of `atoms` if any."""
        if self._embedding is not None:
            raise InputError(
                "A checkpoint cannot hold point charges. Run embedded atoms with one of ASE's integrators."
            )
        twin = CSSCalculator(**self.parameters, communicator=self.ranks.communicator)
        if self._engine is not None and not self._engine.provisional and not self.check_state(atoms):
            twin.load_state(atoms, self.save_state())
            assert twin._engine is not None
            twin._engine.forget_path()
        return twin


def _results(result: Result, atoms: Atoms, model: Model) -> dict[str, Any]:
    orbitals = model.orbitals
    charges = -result.moments[:, : orbitals.charge_width].sum(axis=1)
    results = {
        "energy": (result.energy - result.entropy_energy / 2) * Hartree,  # Extrapolated to 0 K.
        "free_energy": (result.energy - result.entropy_energy) * Hartree,
        "forces": -result.gradient.positions * (Hartree / Bohr),
        "charges": charges,
    }
    if model.spin_term is not None:
        results |= {"magmoms": result.moments[:, -1].copy(), "magmom": float(result.moments[:, -1].sum())}
    if atoms.pbc.any():
        return results | ({"stress": _stress(result.gradient.strain, atoms)} if atoms.cell.rank == 3 else {})
    own = _atomic_dipoles(result, model)
    return results | {"dipole": charges @ atoms.positions + (0 if own is None else own.sum(axis=0))}


def _stress(strain: np.ndarray, atoms: Atoms) -> np.ndarray:
    if not atoms.pbc.all():  # A slab bears stress in its plane only.
        strain = in_plane(strain, atoms.cell.array[atoms.pbc])
    return full_3x3_to_voigt_6_stress(strain) * Hartree / atoms.get_volume()


def _atomic_dipoles(result: Result, model: Model) -> np.ndarray | None:
    orbitals = model.orbitals
    return -result.moments[:, orbitals.charge_width :][:, :3] * Bohr if orbitals.multipoles else None


def _report(result: Result, model: Model) -> Report:
    levels = result.levels
    errors = {
        name: value * (Hartree / Bohr if name in ("force", "field") else 1) for name, value in result.errors.items()
    }
    return Report(
        solver=result.solver,
        scc_iterations=len(result.scc_energies),
        colors=result.colors,
        krylov_steps=result.krylov_steps,
        gap=float(levels.lumo - levels.homo) * Hartree,
        homo=float(levels.homo) * Hartree,
        lumo=float(levels.lumo) * Hartree,
        fermi_level=float(levels.fermi * Hartree),
        error_estimate=sum(errors.get(name, 0.0) for name in ("krylov", "contamination", "threshold", "region", "lag")),
        errors=errors,
        timings=result.timings,
        scc_energies=[energy * Hartree for energy in result.scc_energies],
        levels=levels.energies * Hartree,
        level_weights=levels.capacities,
        atomic_dipoles=_atomic_dipoles(result, model),
        electronic_temperature=round(result.temperature * Hartree / kB, 6),
    )
