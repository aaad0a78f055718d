"""A slab as a cell: the third vector is normal to the plane, and too long for any image along it to be felt."""

import numpy as np

# bohr
_CLEARANCE = 80.0  # Between images; dispersion, which reaches farthest of the pair sums, has faded out by 72.
_SKIRT = 20.0  # The mesh cuts 1/r at half the height, which must exceed the thickness by the charges' smearing.
_STEP = 16.0  # The height changes in such steps, so that a mesh lasts while the atoms move.


def slab_cell(positions: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Return the cell (3, 3) for atoms that repeat along the two vectors of `plane` (2, 3)."""
    normal = unit_normal(plane)
    thickness = np.ptp(positions @ normal)
    height = max(2 * (thickness + _SKIRT), thickness + _CLEARANCE)
    return np.vstack([plane, _STEP * np.ceil(height / _STEP) * normal])


def unit_normal(plane: np.ndarray) -> np.ndarray:
    normal = np.cross(*plane)
    return normal / np.linalg.norm(normal)


def in_plane(tensor: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Return a tensor (3, 3) without its components along the normal."""
    normal = unit_normal(plane)
    projector = np.eye(3) - np.outer(normal, normal)
    return projector @ tensor @ projector
