"""The maxima and minima of an RDF, with coordination numbers and error bars from block averages."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d
from scipy.signal import find_peaks
from scipy.stats import sem

from .rdf import RDF

WATER_LANDMARKS = {
    "OO": ((2.79, 2.50), (3.39, 0.80), (4.53, 1.13)),
    "OH": ((1.86, 1.04), (2.46, 0.21), (3.27, 1.48)),
    "HH": ((2.43, 1.34), (2.97, 0.69), (3.84, 1.17)),
}
"""(r / Å, g) of the first maximum, first minimum and second maximum (Soper, ISRN Phys. Chem. 2013, 279463)."""

_SMOOTHING = 0.3  # Å, of a running mean: about the width of water's first peak.
_HIGHEST_G = 4.0  # A covalent peak is cut off here, or the running mean would spread it over its neighbours.
_LEAST_PROMINENCE = 0.06  # Water's third O–O peak has 0.17; ripples below a third of that are no shell.
_SIGNIFICANCE = 4.5  # Standard errors. The best of a curve's many bumps reaches 3 by chance, and 4 now and then.


class Extremum(NamedTuple):
    """`values` and their standard `errors` are (r, g, coordination number); the errors are NaN for a single frame."""

    pair: str
    kind: str
    values: np.ndarray
    errors: np.ndarray


def extrema(rdf: RDF, most_maxima: int = 3) -> list[Extremum]:
    """Return the first clear maxima of each pair, the minima between them, and a clear minimum after a lone maximum."""
    found, spacing = [], 2 * rdf.r[0]
    for pair, g in rdf.g.items():
        smooth = _smooth(np.minimum(g, _HIGHEST_G), spacing)
        maxima, widths = _clear_peaks(rdf, pair, smooth)
        maxima = maxima[:most_maxima]
        for k, index in enumerate(maxima):
            reach = float(np.clip(0.25 * widths[k] * spacing, 0.12, 0.5))
            found.append(_measure(rdf, pair, "maximum", index, reach))
            if k + 1 < len(maxima):
                valley = smooth[index : maxima[k + 1]]
                lowest = np.flatnonzero(valley <= valley.min() + 1e-9)
                found.append(_measure(rdf, pair, "minimum", index + lowest[len(lowest) // 2], 0.2))
        if len(maxima) == 1:
            minima, _ = _clear_peaks(rdf, pair, -smooth)
            found += [_measure(rdf, pair, "minimum", index, 0.2) for index in minima[minima > maxima[0]][:1]]
    return found


def _window(bins: int, spacing: float) -> int:
    return min(int(_SMOOTHING / spacing), bins - 1) // 2 * 2 + 1


def _smooth(curves: np.ndarray, spacing: float) -> np.ndarray:
    """Return the running mean along the last axis."""
    window = _window(curves.shape[-1], spacing)
    return convolve1d(curves, np.full(window, 1 / window), output=float, mode="nearest")


def _clear_peaks(rdf: RDF, pair: str, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bins and widths (in bins) of the peaks of `curve` at which g stands out of its noise on both sides.

    Counting noise is known even for one frame, but is too small where frames are alike. The blocks then show more.
    """
    spacing = 2 * rdf.r[0]
    peaks, shapes = find_peaks(curve, prominence=_LEAST_PROMINENCE, width=0)
    bases = np.array([shapes["left_bases"], shapes["right_bases"]])
    g = _smooth(rdf.g[pair], spacing)
    counting = rdf.counting_error.get(pair, np.zeros_like(g))
    variance = _smooth(counting**2, spacing) / _window(len(g), spacing)
    noise = np.sqrt(variance[peaks] + variance[bases])
    if len(rdf.blocks) > 1:
        blocks = _smooth(np.array([block.g[pair] for block in rdf.blocks]), spacing)
        rises = blocks[:, None, peaks] - blocks[:, bases]
        noise = np.maximum(noise, sem(rises))
    clear = (np.abs(g[peaks] - g[bases]) > _SIGNIFICANCE * noise).all(axis=0)
    return peaks[clear], shapes["widths"][clear]


def _measure(rdf: RDF, pair: str, kind: str, index: int, reach: float) -> Extremum:
    samples = np.array([_vertex(block, pair, kind, index, reach) for block in rdf.blocks])
    errors = sem(samples) if len(samples) > 1 else np.full(3, np.nan)
    return Extremum(pair, kind, _vertex(rdf, pair, kind, index, reach), errors)


def _vertex(rdf: RDF, pair: str, kind: str, index: int, reach: float) -> np.ndarray:
    """Return the extremum of a cubic through the bins within `reach` (Å), or the best bin if none fits."""
    near, sign = np.abs(rdf.r - rdf.r[index]) <= reach + 1e-9, 1 if kind == "maximum" else -1
    r, g = rdf.r[near], rdf.g[pair][near]
    if len(r) > 4 and g.min() > 0.3 * g.max():
        cubic, r = np.polynomial.Polynomial.fit(r, g, 3), np.linspace(r[0], r[-1], 101)
        g = cubic(r)
    ties = np.flatnonzero(sign * g == (sign * g).max())
    best = ties[len(ties) // 2]
    return np.array([r[best], g[best], np.interp(r[best], rdf.r + rdf.r[0], rdf.n[pair])])


def peak_table(rdf: RDF) -> str:
    def cell(value: float, error: float) -> str:
        return f"{value:.3f}" + (f" ± {error:.3f}" if np.isfinite(error) else "")

    lines = [f"{name}: {text}" for name, text in zip("AB", rdf.selections, strict=False)]
    lines += [f"{'pair':6}{'':9}{'r / Å':>16}{'g':>17}{'coordination':>17}"]
    found = extrema(rdf)
    for pair, kind, values, errors in found:
        r, g, n = (cell(*both) for both in zip(values, errors, strict=True))
        lines.append(f"{pair:6}{kind:9}{r:>16}{g:>17}{n if kind == 'minimum' else '':>17}".rstrip())
    if flat := [pair for pair in rdf.g if all(extremum.pair != pair for extremum in found)]:
        lines.append(f"No peak of {', '.join(flat)} stands out of the noise. A longer run may show one.")
    return "\n".join(
        [*lines, f"{rdf.frames} frames; errors from {len(rdf.blocks)} blocks" if len(rdf.blocks) > 1 else "1 frame"]
    )
