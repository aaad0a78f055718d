"""AIQM2's eight networks: finding their files, and reading the numbers out of them.

A file is a zip of a pickle and raw arrays. No class that the pickle names is imported, so no code of it runs.
"""

import hashlib
import io
import os
import pickle
import sys
import warnings
import zipfile
from collections import OrderedDict
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime.errors import CalculatorSetupError, InputError
from .published import cache_folder

NAME, ELEMENTS = "aiqm2", ("H", "C", "N", "O")
SHELLS, RINGS, SECTORS = 16, 4, 8
"""How many functions there are of a neighbour's distance, of two neighbours' mean distance, and of their angle."""

URL = (
    "https://raw.githubusercontent.com/dralgroup/mlatom/57f75d2c0482895392c0fc9136636060039d65da/"
    "mlatom/mlatom_models/aiqm2_model/"
)
CITATION = "Y. Chen and P. O. Dral, AIQM2: organic reaction simulations beyond DFT, Chem. Sci. 16, 15901 (2025)"
CHECKSUMS = {
    "cv0.pt": "6333717538b04e869d976858ed500cd1f33dd18e9fbb98ab46c484ed49ac6829",
    "cv1.pt": "b211e327460a2aeca15038f2772c46621062fc6c9a4735535310ff5bffd5f4de",
    "cv2.pt": "f3fd0741deeabd760aec47a59f504aea61318221f9209d7ddec60afb2db8d85c",
    "cv3.pt": "81a6adca75a29bff9588ad5c5fab0882d5a98d0ac38333c3286b0917d4264e29",
    "cv4.pt": "583f10835e1b6e4328bc5836983035acbc7c1f0ea1b8059d6d65a94929baf7f1",
    "cv5.pt": "1d73d738486c4999edcc5003ea6b55da1a613122995baf18e5118408036c2c3f",
    "cv6.pt": "7aa762ddea208280c6ee6c6bf4b07fb498e59b6a49d917568eceb7f46a2003ff",
    "cv7.pt": "b6f5a6892b87e009c14d37e65034d0427aa083cdf52e06911791074ded12c648",
}
_LAYERS = (0, 2, 4, 6)  # Their numbers in a file; the activations lie between them.
DESCRIPTORS = len(ELEMENTS) * SHELLS + len(ELEMENTS) * (len(ELEMENTS) + 1) // 2 * RINGS * SECTORS
_DTYPES = {"FloatStorage": "<f4", "DoubleStorage": "<f8", "LongStorage": "<i8"}


class Shapes(NamedTuple):
    """The constants of the descriptors, in Å and radians. models/aiqm2/descriptors.py has the equations."""

    radial_cutoff: float
    angular_cutoff: float
    shell_sharpness: float  # η of the radial part
    shells: tuple[float, ...]
    ring_sharpness: float  # η of the angular part
    rings: tuple[float, ...]
    sector_sharpness: float  # ζ
    sectors: tuple[float, ...]


class Layer(NamedTuple):
    weights: np.ndarray  # (networks, outputs, inputs)
    biases: np.ndarray  # (networks, outputs)


class Networks(NamedTuple):
    shapes: Shapes
    layers: dict[str, list[Layer]]  # By element. The last gives Hartree, and its bias includes the free atom's energy.
    digest: str
    files: tuple[Path, ...]


def holds_networks(folder: Path) -> bool:
    return folder.is_dir() and any((folder / name).is_file() for name in CHECKSUMS)


def load_networks(name: str) -> Networks:
    """Return those in the folder of this name, or else the published ones, which are downloaded if need be."""
    folders = Path(name), Path(os.environ.get("DFTB_PREFIX", "")).expanduser() / NAME
    folder = next(filter(holds_networks, folders), None) or _downloaded()
    if lacking := [each for each in CHECKSUMS if not (folder / each).is_file()]:
        raise CalculatorSetupError(f"{folder} lacks {', '.join(lacking)} of AIQM2. Fetch them from {URL}")
    files = tuple(folder.resolve() / each for each in CHECKSUMS)
    return _read(files, tuple((stat.st_mtime_ns, stat.st_size) for stat in map(Path.stat, files)))


def _downloaded() -> Path:
    import pooch

    folder = cache_folder(NAME)
    if not all((folder / name).is_file() for name in CHECKSUMS):
        print(
            f"ase_css: downloading the networks of AIQM2 (21 MB) from {URL}\n  Licence: Apache-2.0\n  Cite: {CITATION}",
            file=sys.stderr,
        )
    for name, checksum in CHECKSUMS.items():
        try:
            pooch.retrieve(URL + name, checksum, name, folder)
        except (OSError, ValueError) as error:
            cause = "its checksum is wrong" if isinstance(error, ValueError) else type(error).__name__
            raise CalculatorSetupError(
                f"Could not download {name} of AIQM2 ({cause}). Fetch cv0.pt to cv7.pt from {URL} and put them in "
                f"{folder}, or give their folder as parameters."
            ) from None
    return folder


@lru_cache(1)
def _read(files: tuple[Path, ...], _stamps: tuple) -> Networks:
    contents = [path.read_bytes() for path in files]
    shapes, networks = zip(*map(_network, files, contents), strict=True)
    sizes = {tuple(layer.weights.shape for own in network.values() for layer in own) for network in networks}
    if len(set(shapes)) > 1 or len(sizes) > 1:
        raise InputError(f"The networks in {files[0].parent} do not belong together. Fetch all eight from {URL}")
    sums = [hashlib.sha256(content).hexdigest() for content in contents]
    if sums != list(CHECKSUMS.values()):
        warnings.warn(f"{files[0].parent} has other networks than the published AIQM2, and is used.", stacklevel=2)
    layers = {
        element: [Layer(*map(np.array, zip(*same, strict=True))) for same in zip(*own, strict=True)]
        for element in ELEMENTS
        for own in [[network[element] for network in networks]]
    }
    return Networks(shapes[0], layers, hashlib.sha256("".join(sums).encode()).hexdigest()[:16], files)


def _network(path: Path, content: bytes) -> tuple[Shapes, dict[str, list[Layer]]]:
    try:
        stored = _NumbersOnly(zipfile.ZipFile(io.BytesIO(content))).load()
        given, numbers = stored["args"], stored["nn"]
        constants: list[Any] = [float(given["Rcr"]), float(given["Rca"])]
        for sharpness, centres, count in (("EtaR", "ShfR", SHELLS), ("EtaA", "ShfA", RINGS), ("Zeta", "ShfZ", SECTORS)):
            constants += [given[sharpness].item(), tuple(given[centres].reshape(count).tolist())]
        layers = {
            element: [Layer(numbers[f"{element}.{k}.weight"], numbers[f"{element}.{k}.bias"]) for k in _LAYERS]
            for element in ELEMENTS
        }
        for own, free_atom in zip(layers.values(), given["self_energies"], strict=True):
            own[-1] = Layer(own[-1].weights, own[-1].biases + free_atom)
        if tuple(given["species_order"]) != ELEMENTS or not all(map(_fit_together, layers.values())):
            raise ValueError
    except Exception:  # A pickle that is damaged can raise anything.
        raise InputError(f"{path} is damaged, or is no network of AIQM2. Fetch it again from {URL}") from None
    return Shapes(*constants), layers


def _fit_together(layers: list[Layer]) -> bool:
    widths = [DESCRIPTORS, *(len(layer.biases) for layer in layers[:-1]), 1]
    return all(
        (layer.weights.shape, layer.biases.shape) == ((outputs, inputs), (outputs,))
        and np.isfinite(layer.weights.sum() + layer.biases.sum())
        for layer, inputs, outputs in zip(layers, widths, widths[1:], strict=False)
    )


class _Inert:
    """Stands for every class and function of the pickle that is not an array."""

    def __init__(self, *arguments: Any) -> None:
        """It keeps nothing."""


class _NumbersOnly(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        (name,) = (each for each in archive.namelist() if each.endswith("/data.pkl"))
        super().__init__(io.BytesIO(archive.read(name)))
        self._archive, self._data = archive, name.removesuffix(".pkl")

    def find_class(self, module: str, name: str) -> Any:
        return ({"OrderedDict": OrderedDict, "_rebuild_tensor_v2": _tensor} | _DTYPES).get(name, _Inert)

    def persistent_load(self, reference: tuple) -> np.ndarray:
        return np.frombuffer(self._archive.read(f"{self._data}/{reference[2]}"), reference[1]).astype(float)


def _tensor(storage: np.ndarray, offset: int, shape: tuple, strides: tuple, *_: Any) -> np.ndarray:
    return storage[offset + np.tensordot(np.array(strides, int), np.indices(shape), 1)]
