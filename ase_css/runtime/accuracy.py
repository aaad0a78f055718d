"""The accuracy levels: what each promises, and the numbers it starts from."""

from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError, check_choice


class Limits(NamedTuple):
    """The largest errors against dense diagonalisation: eV/atom, eV/Å, eV/Å, e, e."""

    energy: float
    force_rms: float
    force_max: float
    charge_rms: float
    charge_max: float


LIMITS = {
    "fast": Limits(2e-5, 2e-3, 5e-2, 2e-4, 3e-3),
    "normal": Limits(3e-6, 1.24e-4, 2e-3, 1e-5, 5e-5),
    "tight": Limits(3e-7, 1e-5, 1e-4, 3e-7, 5e-6),
}

# How the levels' numbers, which are set for bulk water, are adapted. Each was found on benchmarks/estimates.py.
_FEW_ORBITALS = 200  # With fewer, errors do not average out, and tighter numbers cost nothing.
_FEW_SCC, _FEW_COULOMB = 4, 30  # Their tolerances are divided by these. Rock salt needs the second too.
_CRYSTAL_INTEGRALS = 10  # A crystal's tolerance is divided by this, which a sheet of boron nitride needs.
_QUIET_SHARE = 0.1  # of a level's SCC tolerance; its charges vary by about this from one iteration to the next
_SINGLE_PRECISION_NOISE = 4e-6  # e
_BULK_ORBITALS, _WATER_ROW = 4000, 160  # The orbitals, and the entries in a row of S, for which the levels are set.
_CROWDED = 2.2  # times water's row; float32 then biases the energy by up to 8e-6 eV/atom, which only "fast" allows,
_PACKED = 5.0  # and with still longer rows by more: 5e-5 eV/atom in gold, whose rows are 14 times water's.
_CRYSTAL_THRESHOLD, _CRYSTAL_TIER_POWER = 0.2, 0.7  # What ice and rock salt need, as factors.

_CHOICES = {"level": tuple(LIMITS), "precision": ("float32", "float64"), "variant": ("auto", "scalar", "matrix")}


@dataclass(frozen=True)
class Settings:
    """Every number behind an accuracy level, in Hartree and bohr. Start from `Settings.for_level`.

    docs/accuracy.md describes the fields.
    """

    level: str
    precision: str
    density_distance: float
    overlap_distance: float
    threshold: float
    krylov_tolerance: float
    scc_tolerance: float
    integral_tolerance: float
    coulomb_tolerance: float
    tier_power: float = 0.75
    variant: str = "auto"
    krylov_steps: int | None = None
    error_control: bool = True

    @classmethod
    def for_level(cls, level: str = "normal", **overrides: Any) -> "Settings":
        """Return the settings of "fast", "normal" or "tight", with any field replaced."""
        check_choice("accuracy", level, _CHOICES["level"])
        for name in overrides:
            check_choice("a field of Settings", name, tuple(field.name for field in fields(cls)))
        return replace(_LEVELS[level], **overrides)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.generic):  # JSON takes only Python's own numbers.
                object.__setattr__(self, field.name, value := value.item())
            if field.name in _CHOICES:
                check_choice(field.name, value, _CHOICES[field.name])
            elif field.type is float and not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise InputError(f"{field.name} must be a positive number, not {value!r}.")
        if self.krylov_steps is not None and not (isinstance(self.krylov_steps, int) and self.krylov_steps >= 2):
            raise InputError(f"krylov_steps must be None or a whole number from 2 up, not {self.krylov_steps!r}.")

    def for_model(self, orbitals: int, crystal: bool) -> "Settings":
        """Return the numbers that every solver shares.

        In a molecule or a small cell, errors do not average out. Nor do they in a `crystal`, where a whole shell of
        neighbours can lie just beyond a cutoff, and a mesh can mistake a Bragg peak for a long wave.
        """
        if not self.error_control:
            return self
        few = orbitals < _FEW_ORBITALS
        return replace(
            self,
            scc_tolerance=self.scc_tolerance / (_FEW_SCC if few else 1),
            integral_tolerance=self.integral_tolerance / (_CRYSTAL_INTEGRALS if crystal else 1),
            coulomb_tolerance=self.coulomb_tolerance / (_FEW_COULOMB if few or crystal else 1),
        )

    def quiet_enough(self, scc_tolerance: float) -> "Settings":
        """Return numbers with which the charges vary less between SCC iterations than `scc_tolerance`."""
        factor = scc_tolerance / (_QUIET_SHARE * _LEVELS[self.level].scc_tolerance)
        if not self.error_control or factor >= 1:
            return self
        return replace(
            self,
            precision="float64" if scc_tolerance < _SINGLE_PRECISION_NOISE else self.precision,
            threshold=self.threshold * factor,
            krylov_tolerance=self.krylov_tolerance * factor,
        )

    def for_system(self, orbitals: int, row_length: float, crystal: bool) -> "Settings":
        """Return the numbers for a system with `row_length` entries in a row of S. The levels are set for bulk water.

        A system of few `orbitals` has few atoms to average its errors over, however often its cell is repeated. A long
        row has more small entries to drop and to round, and both bias the energy. In a `crystal` these entries are
        alike, so their errors do not cancel.
        """
        if not self.error_control:
            return self
        small, crowded = min(1.0, (orbitals / _BULK_ORBITALS) ** 0.5), max(1.0, row_length / _WATER_ROW)
        rounding_shows = crowded > _PACKED if self.level == "fast" else crowded > _CROWDED or crystal
        return replace(
            self,
            precision="float64" if rounding_shows or orbitals < _FEW_ORBITALS else self.precision,
            threshold=self.threshold * min(small / crowded**1.5, _CRYSTAL_THRESHOLD if crystal else 1.0),
            tier_power=self.tier_power * min(crowded**-0.5, _CRYSTAL_TIER_POWER if crystal else 1.0),
            krylov_tolerance=self.krylov_tolerance * small,
        )

    @property
    def dtype(self) -> type:
        return np.dtype(self.precision).type

    @property
    def limits(self) -> Limits:
        return LIMITS[self.level]


_LEVELS = {
    "fast": Settings("fast", "float32", 14.5, 14.5, 1.3e-4, 1.3e-4, 1e-3, 2e-5, 2e-6, 0.65),
    "normal": Settings("normal", "float32", 20.0, 20.0, 2e-5, 7e-6, 4e-5, 2e-6, 1e-7),
    "tight": Settings("tight", "float64", 24.0, 25.0, 5e-7, 2e-7, 5e-7, 1e-8, 5e-9),
}
