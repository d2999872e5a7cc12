"""What a perfect, daily-hedged log contract earns on a move, against what a variance swap owes."""

import numpy as np

from backtester.quant.arrays import Array, Numbers


def captured_variance(log_return: Numbers) -> Array:
    """The hedged log contract's unannualised gain: equation 39 of Demeterfi et al. (1999)."""
    return np.asarray(2 * (np.expm1(log_return) - log_return))


def jump_error(log_return: Numbers, simple_returns: bool = False) -> Array:
    """Captured variance less the squared return, unannualised.

    With simple returns this is equation 40 of Demeterfi et al. (1999), about -2r**3/3, so the
    hedged seller gains in a fall. With log returns it is about r**3/3, and the seller loses.
    """
    observed = np.expm1(log_return) if simple_returns else log_return
    return captured_variance(log_return) - np.square(observed)
