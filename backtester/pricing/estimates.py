"""What a pricing method returns, and the checks that several methods share."""

from collections.abc import Callable
from typing import NamedTuple

from backtester.pricing.period import Listed, Model, Period
from backtester.pricing.terms import Terms
from backtester.quant.heston import Heston
from backtester.quant.payoffs import Payoff

TOLERABLE_GAP = 0.02  # of a volatility
_TOLERABLE_SKEW = 0.1
_TOLERABLE_MISFIT = 0.05  # of the at-the-money volatility


class Holding(NamedTuple):
    """`quantity` times: a payoff on a listed expiry, and `forwards` of the underlying."""

    quantity: float
    listed: Listed
    payoff: Payoff
    forwards: float


class Estimate(NamedTuple):
    """The undiscounted value of what the contract pays, in its own points and with no fixed leg.

    `ratios` are the new variance swaps and volatility swaps, or futures, that hedge an option.
    """

    value: float
    warning: str = ""
    detail: str = ""
    holdings: tuple[Holding, ...] = ()
    ratios: tuple[float, float] | None = None


Method = Callable[[Terms, Period], Estimate]


def held_at_expiry(
    period: Period, quantity: float, payoff: Payoff, forwards: float | None = None
) -> tuple[Holding, ...]:
    """Nothing if the expiry is not listed. By default the payoff is made delta-neutral."""
    if not period.is_listed:
        return ()
    forwards = -period.smile.delta(payoff) if forwards is None else forwards
    return (Holding(quantity, period.legs[0][1], payoff, forwards),)


def skew_warning(period: Period) -> str:
    """For a method that correlation between the price and its volatility is known to bias."""
    skew = period.skew()
    if abs(skew) <= _TOLERABLE_SKEW:
        return ""
    return f"biased by correlation: the smile's skew is {skew:.0%} of its level"


def gap_warning(variance: float, replicated: float, cause: str) -> str:
    """For a method whose variance swap, over the time left, is far from the replicated one."""
    gap = (max(variance, 0.0) / replicated) ** 0.5 - 1 if replicated > 0 else 0.0
    if abs(gap) <= TOLERABLE_GAP:
        return ""
    return f"its variance strike is {gap:+.1%} from replication: {cause}"


def calibrated(period: Period, name: Model) -> tuple[Heston, str, str]:
    """The model, a warning if it fits badly, and its parameters in words."""
    model, error = period.calibrate(name)
    listed = period.legs[-1][1]
    level = (listed.smile.at_the_money_variance / listed.years) ** 0.5
    misfit = f"misses the quotes by {100 * error:.2f} points"
    if name == "heston":
        shown = {key: getattr(model, key) for key in ("v0", "kappa", "theta", "vol_of_vol", "rho")}
    else:
        shown = {"volatility": model.v0**0.5}
        shown |= {key: getattr(model, key) for key in ("jump_rate", "jump_mean", "jump_sd")}
    detail = " ".join(f"{key}={value:.3g}" for key, value in shown.items())
    if error > _TOLERABLE_MISFIT * level:
        return model, f"the model {misfit}", detail
    own = sum(weight * model.fair_variance(listed.years) for weight, listed in period.legs)
    warning = gap_warning(own, period.remaining_variance, "the model's wings or jumps differ")
    return model, warning, f"{detail}; {misfit}"
