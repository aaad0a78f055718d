"""Block Lanczos with matrix coefficients, which resolves isolated states far sooner than the scalar variant.

V_{k+1} B_{k+1} = A V_k − V_k A_k − V_{k−1} B_kᵀ. The basis is kept, in float64 and fully orthogonal, so a function
can be applied exactly in the Krylov space: f(A) V ≈ Φ f(Φᵀ A Φ) Φᵀ V.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from .blocks import Workspace, full_width
from .matrix import TiledMatrix
from .spmm import multiply


def product(matrix: TiledMatrix, vectors: np.ndarray) -> np.ndarray:
    """Return A·vectors for (own rows, any number of) columns, in float64."""
    width, own = full_width(matrix.values.dtype) // 2, slice(len(vectors))
    x, out = Workspace().blocks(2, width, matrix)
    result = np.empty(vectors.shape)
    x[:] = 0
    for first in range(0, vectors.shape[1], width):
        part = vectors[:, first : first + width]
        x[own, : part.shape[1]] = part
        multiply(matrix, x, out)
        result[:, first : first + width] = out[own, : part.shape[1]]
    return result


class Ritz(NamedTuple):
    """The eigenpairs of Φᵀ A Φ, with the vectors as coefficients of the basis."""

    values: np.ndarray
    vectors: np.ndarray


class BlockLanczos:
    """A growing orthonormal basis Φ of span{V, A V, A² V, …}."""

    def __init__(self, matrix: TiledMatrix, start: np.ndarray) -> None:
        self.matrix, self._ranks = matrix, matrix.pattern.rows.domains
        self.basis, self._projected = np.empty((len(start), 0)), np.empty((0, 0))
        self._sizes = [0]
        self._pending = self._orthonormalise(start)

    @property
    def steps(self) -> int:
        return len(self._sizes) - 1

    @property
    def exhausted(self) -> bool:
        """Whether A maps the space into itself, so that every function of A is exact in it."""
        return self._pending.shape[1] == 0

    def coordinates(self, block: np.ndarray) -> np.ndarray:
        """Return Φᵀ·block."""
        return self._ranks.sum(self.basis.T @ block)

    def advance(self, steps: int) -> None:
        """Take `steps` more steps, or as many as the space allows."""
        for _ in range(steps):
            if self.exhausted:
                return
            new, old = self._pending, self._sizes[-1]
            self.basis = np.hstack([self.basis, new])
            image = product(self.matrix, new)
            column = self.coordinates(image)
            self._projected = np.block([[self._projected, column[:old]], [column.T]])
            self._sizes.append(self.basis.shape[1])
            self._pending = self._orthonormalise(image)

    def ritz(self, steps_back: int = 0) -> Ritz:
        """Return the Ritz pairs of the space as it is, or as it was some steps ago."""
        size = self._sizes[max(self.steps - steps_back, 1)]
        projected = self._projected[:size, :size]
        return Ritz(*self._ranks.broadcast(eigh((projected + projected.T) / 2, driver="evd", check_finite=False)))

    def _orthonormalise(self, block: np.ndarray) -> np.ndarray:
        """Return a basis of what `block` adds to the space. Directions lost in rounding are dropped."""
        noise = max(100 * np.finfo(self.matrix.values.dtype).eps, 1e-7) ** 2
        floor = noise * self._ranks.sum(np.sum(block**2, axis=0)).max(initial=0)
        for _ in range(2):
            if not block.shape[1]:
                break
            block = block - self.basis @ self.coordinates(block)
            norms, directions = self._ranks.broadcast(eigh(self._ranks.sum(block.T @ block), driver="evd"))
            kept = norms > floor
            block, floor = block @ (directions[:, kept] / np.sqrt(norms[kept])), 0.5
        return block
