"""The CSS solver (Jiang et al., arXiv:2605.20918): ρ R = 2 X f(H′) X R for coloured probes R, by SpMM alone."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from ase.units import Hartree, kB

from ..geometry.sites import Sites
from ..runtime.accuracy import Settings
from ..runtime.errors import AccuracyError
from ..runtime.ranks import Ranks
from ..runtime.threads import blas_threads
from ..runtime.timing import Timer
from ..sparse.blocks import Workspace
from ..sparse.matrix import Rows, TiledMatrix, site_asymmetry
from ..sparse.polynomial import Expansion, replay
from ..sparse.probing import Probes
from ..sparse.spmm import multiply
from .control import Control, contamination_excess
from .matrix_variant import basis_bytes, matrix_density
from .orthogonal import inverse_root, transform, transform_error
from .pilot import Pilot, Plan
from .protocol import Density, Electrons, Levels, mulliken, trace

import os
_MOST_STEPS = 5000
_MOST_COLORS = 12_000
_ATTEMPTS = 16
_SPARE_PROBE_ALLOWANCE = 40.0  # thresholds; up to here, the errors of ρ itself were measured to dominate
_LARGEST_DENSE = 6000  # orbitals; up to here the matrix variant can afford to exhaust the space

# Early SCC iterations need no more than this.
_DRAFT = {"distance": 12.5, "threshold": 4e-4, "tolerance": 1e-3, "most_steps": 120, "temperature": 0.012}


@dataclass(frozen=True)
class Resources:
    """What the solver may spend."""

    memory: float  # bytes
    lean: bool  # Trade speed for memory.
    yields_to_exact: bool  # Give up as soon as diagonalising would be cheaper.
    grid: tuple[Ranks, Ranks, Ranks]  # All ranks, this one's domains, and its colour groups.


class CSSSolver:
    name = "css"

    def __init__(self, settings: Settings, seed: int, resources: Resources, timer: Timer) -> None:
        self.settings, self.dtype, self.drafts = settings, settings.dtype, settings.variant != "matrix"
        self._seed, self._resources, self._timer = seed, resources, timer
        self._control, self._workspace = Control.start(settings), Workspace()
        self._probe_sets: dict[float, Probes] = {}
        self._root: TiledMatrix | None = None

    def rows(self, size: int) -> tuple[Rows, Ranks]:
        everyone, domains, groups = self._resources.grid
        return Rows(size, domains, groups), everyone

    def prepare(self, sites: Sites, overlap: TiledMatrix) -> None:
        self._probe_sets = {key: probes for key, probes in self._probe_sets.items() if probes.sites is sites}
        self._sites, self._overlap, self._root = sites, overlap, None

    def release(self) -> None:
        del self._overlap
        self._root = None
        if self._resources.lean:
            self._workspace.release()

    def learned(self) -> dict[str, Any]:
        return asdict(self._control)

    def restore(self, learned: dict[str, Any]) -> None:
        self._control = Control(**learned)

    def refine(self, excess: float) -> bool:
        if not self.settings.error_control or self._control.density_distance > 400:
            return False
        self._tighten(excess)
        return True

    def solve(self, hamiltonian: TiledMatrix, electrons: Electrons, draft: bool, forces: bool) -> Density:
        self._hamiltonian=hamiltonian
        for _ in range(_ATTEMPTS):
            if draft and self._control.variant == "scalar":
                density = self._draft(hamiltonian, electrons)
            else:
                density = self._attempt(hamiltonian, electrons, forces)
            if density is not None:
                return density
        raise AccuracyError(
            f"CSS could not bring its error within accuracy='{self.settings.level}' in {_ATTEMPTS} attempts. "
            "Use solver='exact', a higher electronic_temperature or a lower accuracy."
        )

    def inverse_root(self) -> TiledMatrix:
        """Return S^-1/2 of the prepared geometry, widening its colouring until a spare probe accepts it."""
        control = self._control
        while self._root is None or self._root.threshold != control.threshold:
            self._root = None
            probes = self._probes(control.overlap_distance)
            with self._timer("inverse root"):
                root = inverse_root(self._overlap, probes, control.threshold, self._workspace)
            if self._accept_transform(self._overlap, root, None, probes) is not None:
                self._root = root
        return self._root

    def _probes(self, distance: float) -> Probes:
        if distance not in self._probe_sets:
            wanted = (self._control.density_distance, self._control.overlap_distance, _DRAFT["distance"])
            self._probe_sets = {key: probes for key, probes in self._probe_sets.items() if key in wanted}
            rows = self._overlap.pattern.rows
            with self._timer("colouring"):
                probes = Probes(self._sites, rows, distance, self.dtype, self._seed, self._resources.lean)
            if probes.count > _MOST_COLORS:
                raise AccuracyError(
                    f"The density matrix decays too slowly for CSS: {probes.count} colours ({distance:.0f} bohr) would "
                    f"be needed for accuracy='{self.settings.level}', so the gap is near zero. Raise "
                    "electronic_temperature, lower the accuracy or use solver='exact'."
                )
            self._probe_sets[distance] = probes
        return self._probe_sets[distance]

    def _accept_transform(
        self, matrix: TiledMatrix, root: TiledMatrix, result: TiledMatrix | None, probes: Probes
    ) -> float | None:
        """Return the error of X M X, or None after widening the colouring because it was too large."""
        with self._timer("error estimate"):
            error = transform_error(matrix, root, result, probes, self._workspace)
        excess = error / (_SPARE_PROBE_ALLOWANCE * self._control.threshold + 50 * np.finfo(self.dtype).eps)
        if os.environ.get("DBG"): print("   transform", result is None, error/self._control.threshold, probes.count, len(root.values)/len(root.pattern.starts), result and len(result.values)/len(root.pattern.starts))
        if excess <= 1 or not self.settings.error_control:
            return error
        if probes.exact:
            raise AccuracyError(
                f"The overlap matrix is too ill-conditioned for CSS at accuracy='{self.settings.level}'. Check that no "
                "atoms are too close, then use accuracy='tight', which works in float64, or solver='exact'."
            )
        self._control.widen_overlap(excess)
        return None

    def _tighten(self, excess: float) -> None:
        """Answer an asymmetry of ρ. With distinct colours it is no contamination, but comes from the thresholds."""
        if self._probes(self._control.density_distance).exact:
            self._control.threshold /= float(np.clip(1.5 * excess, 2, 10))
            self._control.tighten_krylov(excess)
        else:
            self._control.widen_density(excess)

    def _draft(self, hamiltonian: TiledMatrix, electrons: Electrons) -> Density | None:
        """Return a cheap density with no error control. Where the gap is narrow or closed, the electrons are heated."""
        root, probes, control = self.inverse_root(), self._probes(_DRAFT["distance"]), self._control
        with self._timer("orthogonalisation"):
            orthogonal = transform(hamiltonian, root, probes, _DRAFT["threshold"], self._workspace)
        pilot = Pilot(orthogonal, probes, self._workspace, electrons, _DRAFT["tolerance"], int(_DRAFT["most_steps"]))
        with self._timer("pilot"):
            plan = pilot.plan(control.draft_pilot_steps, control.survey)
            if plan.expansion is None:
                hot = Electrons(electrons.count, max(electrons.temperature, _DRAFT["temperature"]))
                plan = replace(pilot, electrons=hot, most_steps=_MOST_STEPS).plan(plan.pilot_steps, True)
        assert plan.expansion is not None
        control.draft_pilot_steps = plan.pilot_steps
        targets = self._targets(1)
        change = self._replay(plan.expansion, orthogonal, probes, _DRAFT["tolerance"], targets)
        if not change < 40 * _DRAFT["tolerance"] and not control.survey:
            control.survey = True
            return None
        density, _ = self._finish(hamiltonian, targets, plan.levels, 0.0, electrons)
        return density if self._count_agrees(density, plan, electrons, 1e-4) else None

    def _attempt(self, hamiltonian: TiledMatrix, electrons: Electrons, forces: bool) -> Density | None:
        """Return the density at full accuracy, or None after tightening whatever fell short."""
        control, settings = self._control, self.settings
        root, probes = self.inverse_root(), self._probes(control.overlap_distance)
        with self._timer("orthogonalisation"):
            orthogonal = transform(hamiltonian, root, probes, control.threshold, self._workspace)
        sparsity = self._accept_transform(hamiltonian, root, orthogonal, probes)
        if sparsity is None:
            self._root = None
            return None
        probes = self._probes(control.density_distance)
        if control.variant == "scalar":
            plan = self._plan(orthogonal, probes, electrons)
            if plan is None or plan.expansion is None or self._rescaled(plan.levels, electrons):
                return None
            levels, steps, targets = plan.levels, plan.expansion.steps, self._targets(1 + forces)
            entropy = plan.filling.entropy(levels.energies, levels.capacities)
            change = self._replay(plan.expansion, orthogonal, probes, control.krylov_tolerance, targets)
        else:
            plan, targets = None, self._targets(1 + forces)
            levels, entropy, steps, change = self._matrix_variant(orthogonal, probes, electrons, targets)
            if self._rescaled(levels, electrons):
                return None
        del orthogonal
        density, samples = self._finish(hamiltonian, targets, levels, entropy, electrons)
        if plan is not None and settings.krylov_steps is None and not self._count_agrees(density, plan, electrons, 2e-6):
            return None
        errors = {"krylov": change, "contamination": float(np.abs(samples).max()), "sparsity": sparsity}
        if os.environ.get("DBG"): print("   attempt", probes.count, steps, errors, np.sqrt(np.mean(samples**2)), contamination_excess(settings, samples), control)
        if settings.error_control:
            if settings.krylov_steps is None and not change <= 4 * settings.krylov_tolerance:
                excess = change / (4 * settings.krylov_tolerance)
                if excess < 10 or control.survey:
                    control.tighten_krylov(np.nan_to_num(excess, nan=30))
                else:  # The series diverges on a state that the quick look missed.
                    control.survey = True
                return None
            if settings.krylov_steps is None and (excess := contamination_excess(settings, samples)) > 1:
                self._tighten(excess)
                return None
        return replace(density, colors=probes.count, krylov_steps=steps, errors=errors)

    def _rescaled(self, levels: Levels, electrons: Electrons) -> bool:
        gap = max(np.nan_to_num(levels.lumo - levels.homo, nan=1.0), 2 * np.pi * electrons.temperature)
        return self.settings.error_control and self._control.suit_gap(self.settings, gap)

    def _plan(self, orthogonal: TiledMatrix, probes: Probes, electrons: Electrons) -> Plan | None:
        """Return the recurrence to replay, or None after changing to the matrix variant."""
        control, settings, size = self._control, self.settings, self._sites.size
        can_switch = settings.variant == "auto" and size <= _LARGEST_DENSE
        can_switch &= basis_bytes(probes, 0) < self._resources.memory
        # Diagonalising takes about as long as this many steps.
        tiles = probes.rows.domains.sum(len(orthogonal.values))
        dense_steps = int(1.3 * np.dtype(np.float32).itemsize / np.dtype(self.dtype).itemsize * size**3 / (tiles * probes.count))
        most_steps = _MOST_STEPS
        if self._resources.yields_to_exact:
            most_steps = min(most_steps, max(dense_steps, 60))
        elif can_switch:
            most_steps = min(most_steps, max(3 * dense_steps, 300))
        with self._timer("pilot"):
            pilot = Pilot(orthogonal, probes, self._workspace, electrons, control.krylov_tolerance, most_steps)
            unconfirmed = not control.counted and 2e-6 * electrons.count > 0.5
            plan = pilot.plan(control.pilot_steps, control.survey or unconfirmed)
        if plan.expansion is None:
            if can_switch and not self._resources.yields_to_exact:
                control.variant = "matrix"
                return None
            raise self._no_gap(plan.levels, electrons, most_steps)
        control.pilot_steps, control.counted = plan.pilot_steps, True
        return plan if settings.krylov_steps is None else pilot.with_steps(plan, settings.krylov_steps)

    def _no_gap(self, levels: Levels, electrons: Electrons, steps: int) -> AccuracyError:
        return AccuracyError(
            f"The gap is at most {(levels.lumo - levels.homo) * Hartree:.2g} eV, which at "
            f"{electrons.temperature * Hartree / kB:.0f} K needs more than {steps} Krylov steps for accuracy="
            f"'{self.settings.level}'. Check the total charge; for a metal or a radical, raise electronic_temperature "
            "(1000 K or more) or use solver='exact'."
        )

    def _targets(self, count: int) -> list[TiledMatrix]:
        return [TiledMatrix(self._overlap.pattern, np.zeros_like(self._overlap.values)) for _ in range(count)]

    def _replay(
        self, expansion: Expansion, orthogonal: TiledMatrix, probes: Probes, tolerance: float, targets: list[TiledMatrix]
    ) -> float:
        """Write ρ, and ρ_E = S⁻¹ H ρ if there is a second target; return the max-norm of the last steps' change."""
        root, change, floor = self.inverse_root(), 0.0, orthogonal.threshold
        # Late steps carry little weight, so they can do with the large tiles alone.
        thresholds = np.minimum(0.3 * floor * (expansion.sensitivity.max() / expansion.sensitivity) ** 0.6, 0.01)
        for batch in probes.own_batches:
            blocks = self._workspace.blocks(3, batch.width, orthogonal, root)
            with self._timer("probing"):
                probes.apply(root, batch, blocks[0], floor)
            with self._timer("recurrence"):
                filled, last = replay(expansion, orthogonal, blocks, thresholds)
                change = float(np.maximum(change, last))
            with self._timer("back-transform"):
                multiply(root, filled, blocks[0], threshold=floor)
                probes.read(blocks[0], batch, targets[0], 2.0)
                if len(targets) > 1:
                    multiply(self._hamiltonian, blocks[0], blocks[1])
                    multiply(root, blocks[1], blocks[2])
                    multiply(root, blocks[2], blocks[0])
                    probes.read(blocks[0], batch, targets[1], 2.0)
        for target in targets:
            probes.rows.groups.sum(target.values)
        return probes.rows.groups.max(change)

    def _matrix_variant(
        self, orthogonal: TiledMatrix, probes: Probes, electrons: Electrons, targets: list[TiledMatrix]
    ) -> tuple[Levels, float, int, float]:
        fixed = self.settings.krylov_steps
        lengths = [n for n in range(10, 100, 6) if basis_bytes(probes, n) < self._resources.memory]
        if not lengths:
            raise AccuracyError(
                f"The matrix variant needs {basis_bytes(probes, 10) / 1e9:.1f} GB for its basis, more than is allowed. "
                "Use variant='auto', or raise max_memory_gb."
            )
        steps = range(fixed, fixed + 1) if fixed else range(10, lengths[-1] + 1, 6)
        with self._timer("block Lanczos"), blas_threads(self._sites.size):
            matrices = orthogonal, self.inverse_root(), self._overlap
            outcome = matrix_density(matrices, probes, electrons, self._control.krylov_tolerance, steps, targets)
        if not fixed and self.settings.error_control and outcome.change > 4 * self.settings.krylov_tolerance:
            raise self._no_gap(outcome.levels, electrons, outcome.steps)
        return outcome

    def _finish(
        self, hamiltonian: TiledMatrix, targets: list[TiledMatrix], levels: Levels, entropy: float, electrons: Electrons
    ) -> tuple[Density, np.ndarray]:
        """Return the density with its count restored, and a sample of the populations' contamination."""
        with self._timer("charges"):
            populations, samples = mulliken(targets[0], self._overlap, self._sites)
            samples = np.hypot(samples, site_asymmetry(targets[0], self._sites))
            energy, count = trace(targets[0], hamiltonian), populations.sum()
        self._miscount = count - electrons.count
        if len(targets) > 1:
            # Where X S X is not quite 1, Tr ρH errs once and Tr ρ_E S twice by the same amount.
            energy = 2 * energy - trace(targets[1], self._overlap)
        elif count > 0:
            energy *= electrons.count / count
        populations *= electrons.count / count if count > 0 else 0.0
        return Density(populations, energy, entropy, levels, targets[0], targets[-1] if targets[1:] else None), samples

    def _count_agrees(self, density: Density, plan: Plan, electrons: Electrons, bias: float) -> bool:
        """A quick pilot may pick the wrong gap; the electron count tells, and then surveys take over."""
        if abs(self._miscount) < 0.7 + bias * electrons.count or self._control.survey or not plan.gapped:
            return True
        self._control.survey = True
        return False
