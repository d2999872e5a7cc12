"""Array types, and one set operation, shared by the numerical code."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Numbers = Array | float


def union(first: Array, second: Array) -> Array:
    """Of strikes: `np.union1d`, in a fraction of its time, and with no masked arrays imported."""
    both = np.concatenate([first, second])
    both.sort()
    is_new = np.ones(len(both), bool)
    np.not_equal(both[1:], both[:-1], out=is_new[1:])
    return both[is_new]
