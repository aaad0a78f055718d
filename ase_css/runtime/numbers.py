"""The check of a number that a user has given."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError


def checked_number(name: str, value: Any, kind: type, bound: float, inclusive: bool, most: float = np.inf) -> Any:
    """Return `value` as a finite int or float above `bound`, and no larger than `most`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    valid = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if not (valid and -np.inf < value < np.inf and (value >= bound if inclusive else value > bound) and value <= most):
        limit = "" if bound == -np.inf else f" {'of at least' if inclusive else 'above'} {bound:g}"
        limit += "" if most == np.inf else f" and at most {most:,.0f}"
        raise InputError(f"{name} must be a {'whole' if kind is int else 'finite'} number{limit}, not {value!r}.")
    return kind(value)
