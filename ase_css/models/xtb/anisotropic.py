"""GFN2's electrostatics of the atoms' dipoles μ and quadrupoles Θ. For a pair with d = R_j − R_i,

E = f₃ (q_j μ_i − q_i μ_j)·d / r³ + f₅ [μ_i·μ_j / r³ + (d·(q_i Θ_j + q_j Θ_i)·d − 3 (μ_i·d)(μ_j·d)) / r⁵]

with f₃ = 1/(1 + 6 (R/r)³) and f₅ = 1/(1 + 6 (R/r)⁴). R is the mean of two radii that grow with the coordination
number. Each atom adds k_μ |μ|² + k_Θ Θ:Θ. In a cell, the undamped terms are summed by Ewald's method, and what the
damping takes from them is faded out where its forces fall below the accuracy.
"""

from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Hartree
from scipy.special import erfc, expit

from ...coulomb.multipoles import QUADRUPOLE_PLACES, MultipoleMesh
from ...geometry.cells import Grid
from ...geometry.pairs import Gradient, PairTable, gradient_parts, joined_parts, spline_at, thread_cuts
from ...geometry.search import Reach, find, search_buffers, search_for
from ...geometry.voids import has_voids
from ...runtime.accuracy import Settings
from ...runtime.jit import kernel
from ...runtime.teams import thread_range
from ..coordination import Coordination
from ..electrostatics import ewald_cutoff
from ..protocol import System, Term
from .basis import MULTIPOLES, SHELLS, GaussianBasis

_LARGEST_RADIUS, _RADIUS_STEEPNESS, _RADIUS_SHIFT = 5.0, 4.0, 1.2
_FADE_FROM = 0.7  # of the cutoff
_TAIL_FORCE = 0.12  # The rms force of the damping beyond r is about this times R³/r^4.5 (a.u.) in water.
# It may be these shares of the limit: at Ewald's cutoff, and at its own range. There the energy counts too, whose
# errors add up in polar crystals and do not average out over few atoms; ice needs the least range (bohr).
_EWALD_SHARE, _SHARE, _MANY_ATOMS, _LEAST_RANGE = 1 / 3, 1 / 12, 3000, 21.0
_EWALD_MARGIN = 1.2  # times his cutoff, which is for charges; the multipoles' terms die away later
_EVERYWHERE = 1e5  # bohr; in a molecule, every pair counts
_BESIDE_VOIDS = 1.6  # times the range. The dipoles of a surface point alike, so their errors add up.


class _Split(NamedTuple):
    """Where the pair sum ends, where the damping begins to fade, Ewald's α, and where his part has died away."""

    cutoff: float
    fading: float
    alpha: float
    ewald: float
    screened: np.ndarray  # The pieces of a spline of erfc(αr) up to there.


class Anisotropic(Term):
    def __init__(
        self, basis: GaussianBasis, coordination: Coordination, counts: np.ndarray, settings: Settings, periodic: bool
    ) -> None:
        """`counts` (species,) is the composition, from which the range of the damping follows."""
        self._coordination, self._valence = coordination, basis.of_atoms("valence")
        self._smallest, self.mesh = basis.of_atoms("damping_radius"), None
        kernels = [
            basis.of_atoms("dipole_kernel")[:, None] * [1, 1, 1],
            basis.of_atoms("quadrupole_kernel")[:, None] * QUADRUPOLE_PLACES,
        ]
        self._on_site = 2 * np.hstack(kernels)
        if periodic:
            cube = np.sqrt(np.average(self._smallest**6, weights=counts))
            at_limit = (_TAIL_FORCE * cube * Hartree / Bohr / settings.limits.force_rms) ** (1 / 4.5)
            cutoff = max(at_limit / _EWALD_SHARE ** (1 / 4.5), ewald_cutoff(settings.coulomb_tolerance))
            share = _SHARE * min(1.0, np.sqrt(counts.sum() / _MANY_ATOMS))
            self._range = max(at_limit / share ** (1 / 4.5), _LEAST_RANGE, cutoff)
            self.mesh = MultipoleMesh(cutoff, settings.coulomb_tolerance)
            self.meshes, alpha = (self.mesh,), self.mesh.ewald.alpha
            self._screened = PairTable(lambda r: erfc(alpha * r)[None, None], np.full((1, 1), _EWALD_MARGIN * cutoff))

    def _radii(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """Return each atom's radius, and its derivative by the coordination number."""
        excess = self._coordination.numbers(system) - self._valence[system.species] - _RADIUS_SHIFT
        step, smallest = expit(_RADIUS_STEEPNESS * excess), self._smallest[system.species]
        room = _LARGEST_RADIUS - smallest
        return smallest + room * step, room * _RADIUS_STEEPNESS * step * (1 - step)

    def _full_range(self, system: System) -> float:
        near = system.reference or system
        return self._range * (_BESIDE_VOIDS if near.once(has_voids, lambda: has_voids(near.sites.grid)) else 1.0)

    def _pair_arguments(self, system: System, sources: np.ndarray) -> tuple:
        sites = system.sites
        if self.mesh is None:
            split = _Split(np.inf, np.inf, 0.0, 0.0, np.empty((0, 4)))
        else:
            cutoff, table = self._full_range(system), self._screened
            split = _Split(cutoff, _FADE_FROM * cutoff, self.mesh.ewald.alpha, table.radii[0, 0], table.pieces[0, 0])
        cuts, reach = thread_cuts(*system.ranks.share(len(sources))), split.cutoff if self.mesh else _EVERYWHERE
        search = search_for(sites, np.zeros(len(sources), np.int64), np.array([[reach]]), cuts, once=True)
        return *search, system.once(self, lambda: self._radii(system)[0]), sources, split, cuts

    def evaluate(self, system: System, moments: np.ndarray) -> tuple[float, np.ndarray]:
        sources = _sources(moments)
        arguments = self._pair_arguments(system, sources)
        _potentials(*arguments, parts := np.zeros((len(arguments[-1]) - 1, *sources.shape)))
        slopes = system.ranks.sum(parts.sum(axis=0))
        slopes[:, 1:] += self._on_site[system.species] * sources[:, 1:]
        if self.mesh is not None:
            slopes += self.mesh.potentials(system.sites, sources)
        potential = np.zeros_like(moments)
        potential[:, :SHELLS], potential[:, SHELLS : SHELLS + MULTIPOLES] = slopes[:, :1], slopes[:, 1:]
        return 0.5 * float(np.vdot(sources, slopes)), potential

    def gradient(self, system: System, moments: np.ndarray) -> Gradient:
        sources, ranks = _sources(moments), system.ranks
        arguments = self._pair_arguments(system, sources)
        _gradient(*arguments, *(parts := gradient_parts(arguments[-1], len(sources), 4)))
        by_atom, strain = joined_parts(*parts, ranks)
        gradient = Gradient(by_atom[:, :3], strain)
        gradient = gradient.plus(self._coordination.gradient(system, by_atom[:, 3] * self._radii(system)[1]))
        return gradient if self.mesh is None else gradient.plus(self.mesh.gradient(system.sites, sources))


def _sources(moments: np.ndarray) -> np.ndarray:
    """Return (n, 10): each atom's whole charge, and its multipoles. All are the electrons', so the signs cancel."""
    return np.column_stack([moments[:, :SHELLS].sum(axis=1), moments[:, SHELLS : SHELLS + MULTIPOLES]])


@kernel(inline=True)
def _factors(r: float, radius: float, split: _Split) -> tuple:
    """Return what multiplies the three kinds of term; the derivatives of those by r; and by the radius."""
    inverse = 1 / r
    square, ratio = inverse * inverse, radius * inverse
    third, fourth = 6 * ratio * ratio * ratio, 6 * (ratio * ratio) ** 2
    lost3, lost5 = third / (1 + third), fourth / (1 + fourth)  # 1 − f
    change3, change5 = 3 * lost3 * (1 - lost3), 4 * lost5 * (1 - lost5)  # Their derivatives by ln R.
    kept, kept_slope = 1.0, 0.0
    if r > split.fading:
        x = (r - split.fading) / (split.cutoff - split.fading)
        kept, kept_slope = 1 - x * x * (3 - 2 * x), -6 * x * (1 - x) / (split.cutoff - split.fading)
    # Ewald's parts: b1 → 1/r³, b2 → 1/r⁵ and b3 → 1/r⁷ as α → 0.
    area = split.alpha * split.alpha
    gaussian, screened = 0.0, 0.0 if area else 1.0
    if area and r < split.ewald:
        screened, slope = spline_at(split.screened, r)
        gaussian = -slope
    b1 = (screened * inverse + gaussian) * square
    b2 = (b1 + 2 / 3 * area * gaussian) * square
    b3 = (b2 + 4 / 15 * area * area * gaussian) * square
    cube = square * inverse
    taken3, taken5 = kept * lost3 * cube, kept * lost5 * cube
    slope3 = (kept_slope * lost3 - kept * (change3 + 3 * lost3) * inverse) * cube
    slope5 = (kept_slope * lost5 - kept * (change5 + 3 * lost5) * inverse) * cube
    values = b1 - taken3, b1 - taken5, b2 - taken5 * square
    slopes = -3 * r * b2 - slope3, -3 * r * b2 - slope5, -5 * r * b3 - (slope5 - 2 * taken5 * inverse) * square
    scale = -kept * cube / radius
    return values, slopes, (scale * change3, scale * change5, scale * change5 * square)


@kernel(inline=True)
def _quadrupole_times(s: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return s[4] * x + s[7] * y + s[9] * z, s[7] * x + s[5] * y + s[8] * z, s[9] * x + s[8] * y + s[6] * z


@kernel(inline=True)
def _add_potentials(s: np.ndarray, x: float, y: float, z: float, factors: tuple, slopes: np.ndarray) -> None:
    """Add what an atom feels of the sources `s` that lie at (x, y, z) from it."""
    (first, second, third), d = factors, (x, y, z)
    along, (tx, ty, tz) = s[1] * x + s[2] * y + s[3] * z, _quadrupole_times(s, x, y, z)
    radial, charge = first * s[0] - 3 * third * along, third * s[0]
    slopes[0] += third * (tx * x + ty * y + tz * z) - first * along
    for c in range(3):
        slopes[1 + c] += radial * d[c] + second * s[1 + c]
        slopes[4 + c] += charge * d[c] * d[c]
        slopes[7 + c] += 2 * charge * d[c] * d[(c + 1) % 3]


@kernel(parallel=True)
def _potentials(
    common: Grid, rare: Grid, reach: Reach, radii: np.ndarray, sources: np.ndarray, split: _Split, cuts: np.ndarray,
    slopes: np.ndarray,
) -> None:  # fmt: skip
    for part in thread_range(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        for i in range(cuts[part], cuts[part + 1]):
            for n in range(find(common, rare, reach, i, 0, found, vectors)):
                j, x, y, z = np.uint32(found[n]), vectors[n, 0], vectors[n, 1], vectors[n, 2]
                factors = _factors(np.sqrt(vectors[n, 3]), (radii[i] + radii[j]) / 2, split)[0]
                _add_potentials(sources[j], x, y, z, factors, slopes[part, i])
                _add_potentials(sources[i], -x, -y, -z, factors, slopes[part, j])


@kernel(parallel=True)
def _gradient(
    common: Grid, rare: Grid, reach: Reach, radii: np.ndarray, sources: np.ndarray, split: _Split, cuts: np.ndarray,
    by_atom: np.ndarray, strain: np.ndarray,
) -> None:  # fmt: skip
    """The fourth column of `by_atom` is the derivative by the atom's radius."""
    for part in thread_range(len(cuts) - 1):
        found, vectors = search_buffers(common, rare, reach)
        for i in range(cuts[part], cuts[part + 1]):
            for n in range(find(common, rare, reach, i, 0, found, vectors)):
                _add_pair(i, np.uint32(found[n]), vectors[n], radii, sources, split, by_atom[part], strain[part])


@kernel(inline=True)
def _add_pair(
    i: int, j: int, bond: np.ndarray, radii: np.ndarray, sources: np.ndarray, split: _Split, by_atom: np.ndarray,
    strain: np.ndarray,
) -> None:  # fmt: skip
    a, b, r = sources[i], sources[j], np.sqrt(bond[3])
    x, y, z = d = bond[0], bond[1], bond[2]
    values, slopes, by_radius = _factors(r, (radii[i] + radii[j]) / 2, split)
    own, other = a[1] * x + a[2] * y + a[3] * z, b[1] * x + b[2] * y + b[3] * z
    of_own, of_other = _quadrupole_times(a, x, y, z), _quadrupole_times(b, x, y, z)
    first = b[0] * own - a[0] * other
    second = a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
    third = -3 * own * other
    for c in range(3):
        third += (a[0] * of_other[c] + b[0] * of_own[c]) * d[c]
    radial = (slopes[0] * first + slopes[1] * second + slopes[2] * third) / r
    widening = (by_radius[0] * first + by_radius[1] * second + by_radius[2] * third) / 2
    by_atom[i, 3] += widening
    by_atom[j, 3] += widening
    for c in range(3):
        turning = 2 * (a[0] * of_other[c] + b[0] * of_own[c]) - 3 * (a[1 + c] * other + b[1 + c] * own)
        slope = radial * d[c] + values[0] * (b[0] * a[1 + c] - a[0] * b[1 + c]) + values[2] * turning
        by_atom[i, c] -= slope
        by_atom[j, c] += slope
        for axis in range(3):
            strain[c, axis] += slope * d[axis]
