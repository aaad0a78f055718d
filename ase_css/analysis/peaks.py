"""The maxima and minima of an RDF, with coordination numbers and error bars from block averages."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, savgol_filter

from .rdf import RDF

WATER_LANDMARKS = {
    "OO": ((2.79, 2.50), (3.39, 0.80), (4.53, 1.13)),
    "OH": ((1.86, 1.04), (2.46, 0.21), (3.27, 1.48)),
    "HH": ((2.43, 1.34), (2.97, 0.69), (3.84, 1.17)),
}
"""(r / Å, g) of the first maximum, first minimum and second maximum (Soper, ISRN Phys. Chem. 2013, 279463)."""


class Extremum(NamedTuple):
    """`values` and their standard `errors` are (r, g, coordination number); the errors are NaN for a single frame."""

    pair: str
    kind: str
    values: np.ndarray
    errors: np.ndarray


def extrema(rdf: RDF, most_maxima: int = 3) -> list[Extremum]:
    """Return the first clear maxima of each pair, and the minima between them."""
    found, spacing = [], 2 * rdf.r[0]
    for pair, g in rdf.g.items():
        window = int(0.3 / spacing) // 2 * 2 + 1
        # A narrow covalent peak would ring in a polynomial filter, so it is flattened first.
        smooth = savgol_filter(np.minimum(g, 4), window, 1) if 3 <= window <= len(g) else g
        maxima, shapes = find_peaks(smooth, prominence=0.06, width=0)
        maxima, widths = maxima[:most_maxima], shapes["widths"][:most_maxima] * spacing
        for k, index in enumerate(maxima):
            reach = float(np.clip(0.25 * widths[k], 0.12, 0.5))
            found.append(_measure(rdf, pair, "maximum", index, reach))
            if k + 1 < len(maxima):
                valley = smooth[index : maxima[k + 1]]
                lowest = np.flatnonzero(valley <= valley.min() + 1e-9)
                found.append(_measure(rdf, pair, "minimum", index + lowest[len(lowest) // 2], 0.2))
    return found


def _measure(rdf: RDF, pair: str, kind: str, index: int, reach: float) -> Extremum:
    samples = np.array([_vertex(block, pair, kind, index, reach) for block in rdf.blocks])
    errors = samples.std(axis=0, ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else np.full(3, np.nan)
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
    for pair, kind, values, errors in extrema(rdf):
        r, g, n = (cell(*both) for both in zip(values, errors, strict=True))
        lines.append(f"{pair:6}{kind:9}{r:>16}{g:>17}{n if kind == 'minimum' else '':>17}".rstrip())
    return "\n".join(
        [*lines, f"{rdf.frames} frames; errors from {len(rdf.blocks)} blocks" if len(rdf.blocks) > 1 else "1 frame"]
    )
