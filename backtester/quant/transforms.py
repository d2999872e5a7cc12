"""Variance and volatility options by Laplace inversion, under a model or from vanilla prices.

Lee (2009), sections 0 to 2.1, and Carr and Lee (2009), section 7.4. Variances are total.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from backtester.quant.heston import Heston
from backtester.quant.quadrature import ComplexArray
from backtester.quant.scipy_routines import erfcx
from backtester.quant.smile import Smile
from backtester.quant.variance_options import Kind, put_payoff
from backtester.quant.volatility_swap import SyntheticVolatilitySwap

Transform = Callable[[ComplexArray], ComplexArray]

_STEP = 0.25  # of the damping, which leaves aliases of relative size exp(-8 pi)
_BLOCK, _BLOCKS = 256, 64
_TOLERABLE_ERROR = 0.002  # of the put's greatest payoff


class Inversion(NamedTuple):
    """An integral, and the size of the tail that was cut from it."""

    value: float
    error: float


class OptionPrices(NamedTuple):
    """`diverged` marks prices whose truncation `error` makes them useless, or impossible."""

    call: float
    put: float
    error: float
    diverged: bool


def invert(payoff_transform: Transform, variance_transform: Transform, damping: float) -> Inversion:
    """E h(variance) by equation 7.6 on the line Re z = -damping, given H(z) and E exp(zq).

    A transform inferred from vanilla prices sooner or later exceeds one, as no true one can. The
    sum stops there, and is cut back to where its tail was smallest.
    """
    sums, best = 0.0, Inversion(0.0, math.inf)
    for block in range(_BLOCKS):
        steps = block * _BLOCK + np.arange(_BLOCK)
        z = np.asarray(damping * (1j * _STEP * steps - 1), np.complex128)
        with np.errstate(all="ignore"):
            transform = variance_transform(z)
            terms = payoff_transform(z) * transform / np.pi
            running = sums + damping * _STEP * np.cumsum(terms.real / (1 + (steps == 0)))
            # The tail of a 1/z^2 decay, over a window so that a chance zero does not count.
            tails = sliding_window_view(np.abs(terms * z), 4).max(axis=1)
            impossible = ~(np.abs(transform) <= 1)
        usable = int(impossible.argmax()) if impossible.any() else _BLOCK
        if usable:
            cut = int(np.nan_to_num(tails[:usable], nan=np.inf).argmin())
            if tails[cut] < best.error:
                best = Inversion(float(running[cut]), float(tails[cut]))
        if usable < _BLOCK or best.error < 1e-12 * abs(best.value):
            break
        sums = running[-1]
    return best


def immune_transform(moments: Transform) -> Transform:
    """E exp(zq) from the moments E (S/F)^p: equation 5.11, exact if volatility is independent."""

    def transform(z: ComplexArray) -> ComplexArray:
        root = np.sqrt(0.25 + 2 * z)
        plus, minus = (moments(np.asarray(0.5 + nu, np.complex128)) for nu in (root, -root))
        return (plus + minus) / 2 - (plus - minus) / (4 * root)

    return transform


def option_prices(
    kind: Kind,
    strike_vol: float,
    accrued: float,
    variance_transform: Transform,
    swap: float,
    atom: tuple[float, float] = (0.0, 0.0),
) -> OptionPrices:
    """The put by equation 7.7 or 7.8, and the call by parity.

    The transform is the remaining variance's. `swap` is the value of the total variance or
    volatility, according to `kind`. An `atom` is the probability and level of a remaining variance
    that can occur exactly. It keeps the transform from decaying, so it is priced apart.
    """
    strike = strike_vol**2 if kind == "variance" else strike_vol
    shortfall = strike_vol**2 - accrued
    if shortfall <= 0:
        return OptionPrices(swap - strike, 0.0, 0.0, False)

    def put_transform(z: ComplexArray) -> ComplexArray:
        if kind == "variance":
            return np.exp(-shortfall * z) / z**2
        # erf(sqrt(zQ)) exp(z accrued), written so that neither factor overflows.
        scaled = np.exp(accrued * z) - np.exp(-shortfall * z) * erfcx(strike_vol * np.sqrt(z))
        return -math.sqrt(math.pi) / 2 * scaled / (z * np.sqrt(z))

    probabilities, level = atom

    def without_atom(z: ComplexArray) -> ComplexArray:
        return variance_transform(z) - probabilities * np.exp(level * z)

    put, error = invert(put_transform, without_atom, 1 / shortfall)
    put += probabilities * float(put_payoff(kind, strike_vol, np.array(accrued + level)))
    most = shortfall if kind == "variance" else strike_vol - math.sqrt(accrued)
    possible = min(max(put, strike - swap, 0.0), most)
    error = max(error, abs(possible - put))
    diverged = not error <= _TOLERABLE_ERROR * most
    return OptionPrices(max(possible + swap - strike, 0.0), possible, error, diverged)


def model_prices(
    model: Heston, kind: Kind, strike_vol: float, years: float, accrued: float = 0.0
) -> OptionPrices:
    """Prices under Heston or Levy dynamics, for continuously sampled variance."""
    if kind == "variance":
        swap = accrued + model.fair_variance(years)
    else:
        swap = model.volatility_swap(years, accrued)
    atom = 0.0, 0.0
    if not model.vol_of_vol:
        atom = math.exp(-model.jump_rate * years), replace(model, jump_rate=0).fair_variance(years)
    return option_prices(
        kind, strike_vol, accrued, lambda z: model.variance_transform(z, years), swap, atom
    )


def smile_prices(smile: Smile, kind: Kind, strike_vol: float, accrued: float = 0.0) -> OptionPrices:
    """Corollary 7.10. Expect `diverged` on a market's smile: its high moments are unknowable."""
    if kind == "variance":
        swap = accrued + smile.fair_variance
    else:
        swap = smile.expect(SyntheticVolatilitySwap(smile.forward, accrued))

    def moments(powers: ComplexArray) -> ComplexArray:
        p = powers[:, None]
        exponents = p * (np.log(smile.means) + (p - 1) / 2 * smile.variances)
        return np.asarray(np.exp(exponents) @ smile.weights, np.complex128)

    return option_prices(kind, strike_vol, accrued, immune_transform(moments), swap)
