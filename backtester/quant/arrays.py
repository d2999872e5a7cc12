"""Array types, and two small operations, shared by the numerical code."""

import numpy as np
from numpy.typing import NDArray

from backtester.quant.kernels import compiled_as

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


def _median_by_counting(values: list[float]) -> float:
    """Its lists are short, and a sort takes seconds to compile."""
    lower = upper = -np.inf
    for value in values:
        below = 0
        for other in values:
            below += other < value
        if below <= (len(values) - 1) // 2:
            lower = max(lower, value)
        if below <= len(values) // 2:
            upper = max(upper, value)
    return (lower + upper) / 2


@compiled_as(_median_by_counting)
def median(values: list[float]) -> float:
    ordered = sorted(values)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
