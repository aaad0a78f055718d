"""Slater-Koster rotation of the radial integrals into the block between two atoms, and its derivative.

Orbitals are ordered s, x, y, z, xy, yz, zx, x²−y², 3z²−r². Orbital m is a homogeneous polynomial a_m(u) of the
bond's direction u, scaled so that the σ orbital is 1 on the axis. The σ, π and δ projectors then give
block_mn = A·a_m a_n + B·(∇a_m·∇a_n) + C·δ_mn, with the radial A, B and C of integrals.py.
"""

import numpy as np

from ...runtime.jit import kernel
from .integrals import DD_A, DD_B, DD_C, DP_A, DP_B, DS, PD_A, PD_B, PP_A, PP_B, PS, SD, SP, SS


def _hessians() -> np.ndarray:
    """Return the constant second derivatives (9, 3, 3) of the harmonics; only the d orbitals have any."""
    hessians = np.zeros((9, 3, 3))
    for m, (a, b) in enumerate([(0, 1), (1, 2), (2, 0)], 4):
        hessians[m, a, b] = hessians[m, b, a] = np.sqrt(3)
    hessians[7], hessians[8] = np.sqrt(3) * np.diag([1, -1, 0]), np.diag([-1, -1, 2])
    return hessians


_HESSIANS = _hessians()
SHELL = np.array([0, 1, 1, 1, 2, 2, 2, 2, 2])
_CHANNEL_A = np.array([[SS, SP, SD], [PS, PP_A, PD_A], [DS, DP_A, DD_A]])
# With an s orbital ∇a is zero, so any channel will do.
_CHANNEL_B = np.array([[SS, SS, SS], [SS, PP_B, PD_B], [SS, DP_B, DD_B]])

Vector = tuple[float, float, float]


@kernel(inline=True)
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel(inline=True)
def _add(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel(allocates=False)
def _curve(m: int, v: Vector) -> Vector:
    """Return the Hessian of harmonic m times v."""
    h = _HESSIANS
    return (
        h[m, 0, 0] * v[0] + h[m, 0, 1] * v[1] + h[m, 0, 2] * v[2],
        h[m, 1, 0] * v[0] + h[m, 1, 1] * v[1] + h[m, 1, 2] * v[2],
        h[m, 2, 0] * v[0] + h[m, 2, 1] * v[1] + h[m, 2, 2] * v[2],
    )


@kernel(allocates=False)
def _harmonic(m: int, u: Vector) -> tuple[float, Vector]:
    """Return a_m(u) and its gradient."""
    if m == 0:
        return 1.0, (0.0, 0.0, 0.0)
    gradient = (1.0 * (m == 1), 1.0 * (m == 2), 1.0 * (m == 3)) if m < 4 else _curve(m, u)
    return _dot(gradient, u) / SHELL[m], gradient


@kernel(inline=True)
def rotate(radial: np.ndarray, u: Vector, rows: int, columns: int, block: np.ndarray) -> None:
    """Fill block[:rows, :columns] from the channels in `radial`."""
    block[0, 0] = radial[SS]
    block[0, 1], block[0, 2], block[0, 3] = radial[SP] * u[0], radial[SP] * u[1], radial[SP] * u[2]
    block[1, 0], block[2, 0], block[3, 0] = radial[PS] * u[0], radial[PS] * u[1], radial[PS] * u[2]
    if rows > 1 and columns > 1:
        for m in range(3):
            for n in range(3):
                block[m + 1, n + 1] = radial[PP_A] * u[m] * u[n] + (radial[PP_B] if m == n else 0.0)
    if rows > 4 or columns > 4:
        for m in range(rows):
            first, first_gradient = _harmonic(m, u)
            for n in range(0 if m > 3 else 4, columns):
                second, second_gradient = _harmonic(n, u)
                value = radial[_CHANNEL_A[SHELL[m], SHELL[n]]] * first * second
                value += radial[_CHANNEL_B[SHELL[m], SHELL[n]]] * _dot(first_gradient, second_gradient)
                block[m, n] = value + (radial[DD_C] if m == n else 0.0)


@kernel(inline=True)
def block_gradient(
    values: np.ndarray, slopes: np.ndarray, which: int, u: Vector, r: float, rows: int, columns: int, w: np.ndarray
) -> Vector:
    """Return the derivative of Σ_mn w_mn·block_mn by the bond vector r·u, for H (`which` = 0) or S (1)."""
    along, turn = w[0, 0] * slopes[2 * SS + which], (0.0, 0.0, 0.0)
    if columns > 1:
        weights = (w[0, 1], w[0, 2], w[0, 3])
        along, turn = along + slopes[2 * SP + which] * _dot(weights, u), _add(turn, values[2 * SP + which], weights)
    if rows > 1:
        weights = (w[1, 0], w[2, 0], w[3, 0])
        along, turn = along + slopes[2 * PS + which] * _dot(weights, u), _add(turn, values[2 * PS + which], weights)
    if rows > 1 and columns > 1:
        weights = (0.0, 0.0, 0.0)
        for m in range(1, 4):
            weights = _add(weights, u[m - 1], (w[m, 1] + w[1, m], w[m, 2] + w[2, m], w[m, 3] + w[3, m]))
        along += slopes[2 * PP_A + which] * _dot(weights, u) / 2
        along += slopes[2 * PP_B + which] * (w[1, 1] + w[2, 2] + w[3, 3])
        turn = _add(turn, values[2 * PP_A + which], weights)
    if rows > 4 or columns > 4:
        for m in range(rows):
            first, first_gradient = _harmonic(m, u)
            for n in range(0 if m > 3 else 4, columns):
                second, second_gradient = _harmonic(n, u)
                a, b = 2 * _CHANNEL_A[SHELL[m], SHELL[n]] + which, 2 * _CHANNEL_B[SHELL[m], SHELL[n]] + which
                slope = slopes[a] * first * second + slopes[b] * _dot(first_gradient, second_gradient)
                along += w[m, n] * (slope + (slopes[2 * DD_C + which] if m == n else 0.0))
                turn = _add(turn, w[m, n] * values[a] * second, first_gradient)
                turn = _add(turn, w[m, n] * values[a] * first, second_gradient)
                turn = _add(turn, w[m, n] * values[b], _curve(m, second_gradient))
                turn = _add(turn, w[m, n] * values[b], _curve(n, first_gradient))
    # Only the part of `turn` across the bond changes u.
    return _add(_add((0.0, 0.0, 0.0), 1 / r, turn), along - _dot(turn, u) / r, u)
