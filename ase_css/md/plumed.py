"""PLUMED's bias in a run that can be resumed. eV, Å and fs.

PLUMED is called once for each step. On resuming it is shown the checkpoint's step again, since it lays no hill in the
first step that it sees. Whatever it writes then is cut off, like all that was written after the checkpoint.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from ase import Atoms, units
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from ..runtime.errors import CalculationFailed, CalculatorSetupError, InputError
from ..runtime.text import text_lines
from ..validation import periodic_cell
from .protocol import Protocol

_LOG = "plumed.log"
_HOW_TO_GET = (
    "Install its Python module with `pip install plumed`, and its kernel with `micromamba install -c conda-forge "
    "'plumed=2.9.2=nompi*'`. Then set PLUMED_KERNEL to the path of libplumedKernel.so."
)
_READING = (
    r"\b(?:INCLUDE|READ|EXTERNAL|LOAD)\b[^\n#]*?\bFILE|\b(?:REFERENCE|STRUCTURE|NDX_FILE|GRID_RFILE|SECOND_REFERENCE)"
)


def input_of(path: Path) -> tuple[str, str]:
    """Return the text, with the files that it reads found beside it; and a digest of what it says."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give PLUMED's input file.")
    text = "\n".join(text_lines(path))

    def located(match: re.Match) -> str:
        beside = (path.parent / match[2]).resolve()
        return f"{match[1]}={{{beside}}}" if beside.is_file() else match[0]

    said = re.sub(r"#.*", "", text).split()
    return re.sub(rf"({_READING})=(\S+)", located, text), hashlib.sha256(" ".join(said).encode()).hexdigest()[:16]


class Bias:
    def __init__(self, atoms: Atoms, protocol: Protocol, folder: Path, sizes: dict[str, int] | None) -> None:
        """`sizes` are those of its files at the checkpoint, or None for a new run."""
        assert protocol.plumed is not None
        self._folder, self._sizes, text = folder.resolve(), sizes, input_of(Path(protocol.plumed))[0]
        self._rewritten = {_LOG, *re.findall(r"_WFILE=(\S+)", text)}  # These do not grow row by row.
        self._plumed, self._ours = _kernel(), self._open_files()
        self._wind_back()
        settings = {
            "setMDEngine": "ase_css", "setMDEnergyUnits": units.mol / units.kJ, "setMDLengthUnits": 0.1,
            "setMDTimeUnits": 1e-3, "setNatoms": len(atoms), "setTimestep": protocol.timestep,
            "setKbT": units.kB * protocol.temperature, "setRestart": int(sizes is not None), "setLogFile": _LOG,
        }  # fmt: skip
        with self._inside(InputError, f"PLUMED cannot use {protocol.plumed}"):
            for name, value in settings.items():
                self._plumed.cmd(name, value)
            self._plumed.cmd("init")
            self._plumed.cmd("readInputLines", re.sub(r"(?m)^\s*ENDPLUMED\b(?s:.*)", "", text) + "\nFLUSH STRIDE=1\n")
        self._files = self._open_files() - self._ours - self._rewritten

    @contextmanager
    def _inside(self, kind: type, what: str) -> Iterator[None]:
        try:
            with chdir(self._folder):
                yield
        except Exception as error:  # PLUMED has classes of its own, and maps others onto Python's.
            said = [
                line.strip()
                for line in str(error).splitlines()
                if line.strip() and not line.lstrip().startswith(("+++", "("))
            ]
            raise kind(f"{what}: {' '.join(said) or error}") from None

    def _open_files(self) -> set[str]:
        paths = (Path(each.path) for each in psutil.Process().open_files() if getattr(each, "mode", "w") != "r")
        return {str(path.relative_to(self._folder)) for path in paths if path.is_relative_to(self._folder)}

    def _wind_back(self) -> None:
        for name, size in (self._sizes or {}).items():
            path = self._folder / name
            if not path.is_file() or path.stat().st_size < size:
                raise InputError(
                    f"{path} is missing or shorter than at the checkpoint. Restore it, or start a new run."
                )
            os.truncate(path, size)

    def added_to(self, results: dict[str, Any], atoms: Atoms, step: int) -> dict[str, Any]:
        """Return the results with the bias, and let PLUMED do whatever is due at this step."""
        plumed, forces, bias, volume = self._plumed, np.array(results["forces"]), np.zeros(1), atoms.cell.volume
        # PLUMED keeps pointers to these until it has calculated.
        virial = np.ascontiguousarray(volume * voigt_6_to_full_3x3_stress(results.get("stress", np.zeros(6))))
        arrays = {
            "setBox": np.array(periodic_cell(atoms) if atoms.pbc.any() else np.zeros((3, 3))),
            "setMasses": atoms.get_masses(), "setCharges": np.array(results["charges"]),
            "setPositions": atoms.get_positions(), "setForces": forces,
            "setVirial": virial, "setEnergy": np.array([results["free_energy"]]),
        }  # fmt: skip
        with self._inside(CalculationFailed, "PLUMED failed"):
            plumed.cmd("setStep", step)
            for name, array in arrays.items():
                plumed.cmd(name, array)
            plumed.cmd("calc")
            plumed.cmd("getBias", bias)
        self._wind_back()
        self._sizes = None
        biased = results | {name: results[name] + bias[0] for name in ("energy", "free_energy")} | {"forces": forces}
        return biased | ({"stress": full_3x3_to_voigt_6_stress(virial) / volume} if "stress" in results else {})

    def sizes(self) -> dict[str, int]:
        """Put its files on disk, and return their lengths."""
        for name in self._files:
            with (self._folder / name).open("ab") as file:
                os.fsync(file.fileno())
        return {name: (self._folder / name).stat().st_size for name in sorted(self._files)}

    def close(self) -> None:
        with chdir(self._folder):
            self._plumed.finalize()


def _kernel() -> Any:
    try:
        import plumed

        return plumed.Plumed()
    except (ImportError, RuntimeError):
        raise CalculatorSetupError(f"PLUMED is not installed. {_HOW_TO_GET}") from None
