"""A contract's or a listed trade's overnight change in value, split by what drove it.

Time passes first, with the price and each session's implied variance still. Then the price moves,
and then implied volatility. No model is called: the two closes' marks have all that is needed.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from backtester.engine.positions.strip_hedge import StripHedge
from backtester.engine.state import ContractMark, Position
from backtester.instruments.contract import Contract
from backtester.instruments.observation import Accrual
from backtester.instruments.swaps import VolatilitySwap
from backtester.instruments.vix_options import VixOption
from backtester.ledger.drivers import Drivers
from backtester.market.slices import CALL, PUT
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.valuation import PricingContext, Valuation
from backtester.quant import black
from backtester.quant.arrays import Array

_LEAST_TIME_VALUE = 1e-9  # of the forward: a smaller one implies no volatility
_WORST_FIT = 2.0  # in points of vega notional
_SCORES = np.linspace(-5, 7, 121)
_PROBABILITIES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


class MarkedContract(NamedTuple):
    """A contract at one close."""

    mark: ContractMark
    accrual: Accrual
    expiry_slices: Mapping[str, ExpirySlice]

    @property
    def variance_to_come(self) -> float:
        end, start = self.expiry_slices["expiry"], self.expiry_slices.get("start")
        return end.smile.fair_variance - (start.smile.fair_variance if start else 0.0)

    @property
    def returns_to_come(self) -> int:
        end, start = self.expiry_slices["expiry"], self.expiry_slices.get("start")
        return end.returns_left - (start.returns_left if start else 0)

    def multiples(self, is_given: bool) -> Array:
        """Of the variance to come, at each of `_SCORES`. Unless the volatility of volatility
        `is_given` by the mark, the at-the-money volatility stands for a volatility swap."""
        squared, smile = self.mark.squared_vol_of_vol, self.expiry_slices["expiry"].smile
        if squared is None or not is_given:
            at_the_money = smile.at_the_money_variance if self.returns_to_come else 0.0
            squared = max(math.log(smile.fair_variance / at_the_money), 0) if at_the_money else 0
        multiples = np.exp(2 * math.sqrt(squared) * _SCORES)
        return np.asarray(multiples / (multiples @ _PROBABILITIES))


class _Steps(NamedTuple):
    """Changes in undiscounted value. `movement` is what the return's size made."""

    time: float
    movement: float
    implied: float
    direction: float = 0.0

    def discounted(self, discount: float, interest: float, is_jump: bool) -> Drivers:
        movement = discount * self.movement
        return Drivers(
            discount * self.time + interest,
            0.0 if is_jump else movement,
            movement if is_jump else 0.0,
            discount * self.implied,
            discount * self.direction,
        )


def remaining_slope(valuation: Valuation, context: PricingContext) -> float:
    """The vega, for a unit of the total variance to come."""
    if not (valuation.implied_vol and "expiry" in context.expiry_slices):
        return valuation.variance_slope
    variance = context.remaining_variance
    return valuation.vega * valuation.implied_vol / (2 * variance) if variance else 0.0


def contract_drivers(
    position: Position,
    before: MarkedContract,
    after: MarkedContract,
    *,
    is_final: bool,
    is_jump: bool,
    has_new_swaps: bool,
) -> Drivers | None:
    """From the side of `position.sign`. None if the earlier mark was stored without enough.

    Only if the model `has_new_swaps` is its volatility of volatility that of the variance to come.
    """
    contract, sign, mark = position.contract, position.sign, after.mark
    if isinstance(contract, VixOption):
        if before.mark.implied_vol is None:
            return None
        steps = _of_vix_option(contract, sign, before, after, is_final)
    elif "expiry" not in after.expiry_slices:  # a plugin's own horizons, of no known meaning
        steps = _Steps(0.0, 0.0, 0.0)
    elif contract.is_linear or type(contract).final_payment is not Contract.final_payment:
        steps = _by_sensitivities(contract, before, after, is_final)
    else:
        is_given = has_new_swaps and not isinstance(contract, VolatilitySwap)
        by_law = _by_lognormal_law(contract, sign, before, after, is_given)
        steps = by_law or _by_sensitivities(contract, before, after, is_final)
    interest = (mark.discount - before.mark.discount) * mark.value
    return steps.discounted(before.mark.discount, interest, is_jump)


def _by_sensitivities(
    contract: Contract, before: MarkedContract, after: MarkedContract, is_final: bool
) -> _Steps:
    """Each change times the mean of the two closes' sensitivities to it."""
    first, last = before.mark, before.mark if is_final else after.mark
    priced, aged, to_come = before.variance_to_come, _aged(before, after), after.variance_to_come
    accrued = contract.observation.accrued
    to_accrued = (first.variance_slope + last.variance_slope) / 2
    to_remaining = (_remaining_slope(first) + _remaining_slope(last)) / 2
    rise = after.expiry_slices["expiry"].forward - before.expiry_slices["expiry"].forward
    return _Steps(
        to_remaining * (aged - priced),
        to_accrued * (accrued(after.accrual) - accrued(before.accrual)),
        to_remaining * (to_come - aged),
        (first.delta + after.mark.delta) / 2 * rise,
    )


def _remaining_slope(mark: ContractMark) -> float:
    return mark.variance_slope if mark.remaining_slope is None else mark.remaining_slope


def _by_lognormal_law(
    contract: Contract, sign: int, before: MarkedContract, after: MarkedContract, is_given: bool
) -> _Steps | None:
    """The mean payoff after each step, on the law of Carr and Lee (2007), section 3.

    The variance to come is W exp(2sZ - 2s^2), for a fair variance W and a standard normal Z.
    None if that is too unlike the contract's own model to stand for it.
    """
    observation, priced = contract.observation, before.variance_to_come
    aged, first, last = _aged(before, after), before.multiples(is_given), after.multiples(is_given)
    accrued, accrued_after = observation.accrued(before.accrual), observation.accrued(after.accrual)
    outcomes = (
        accrued + priced * first,
        accrued + aged * first,
        accrued_after + aged * first,
        accrued_after + after.variance_to_come * last,
    )
    with np.errstate(all="ignore"):
        paid = contract.payoff(observation.scale * np.concatenate(outcomes))
        marked, still, moved, final = (sign * (np.reshape(paid, (4, -1)) @ _PROBABILITIES)).tolist()
    is_near = abs(marked - before.mark.value) < _WORST_FIT * contract.vega_notional
    if not (is_near and math.isfinite(still + moved + final)):
        return None
    return _Steps(still - marked, moved - still, final - moved)


def _aged(before: MarkedContract, after: MarkedContract) -> float:
    """The variance to come, had each session's stayed as it was priced."""
    returns = before.returns_to_come
    return before.variance_to_come * (after.returns_to_come / returns if returns else 1.0)


def _of_vix_option(
    contract: VixOption, sign: int, before: MarkedContract, after: MarkedContract, is_final: bool
) -> _Steps:
    """Its time value runs down by Black's formula. Its future and forward variance are implied."""
    future, size = before.mark.implied_vol, sign * contract.vega_notional
    assert future
    time_value = (before.mark.value - sign * contract.intrinsic(future)) / size
    returns, returns_after = (
        max(contract.observation.expected_returns - close.accrual.count, 1)
        for close in (before, after)
    )
    deviation = _deviation(future, contract.strike, time_value, 0.0)
    aged = 0.0 if is_final else deviation * math.sqrt(returns_after / returns)
    still = sign * contract.intrinsic(future) + size * _time_value(future, contract.strike, aged)
    return _Steps(still - before.mark.value, 0.0, after.mark.value - still)


def listed_drivers(
    before: StripHedge, after: StripHedge, is_jump: bool, is_on_volatility: bool
) -> Drivers:
    """By Black's formula, for the options held, each at its own strike's volatility on the smile.

    If they are on a volatility index, the move in its future is one in implied volatility.
    """
    start, end = before.expiry_slice, after.expiry_slice
    share_left = end.returns_left / start.returns_left if start.returns_left else 0.0
    rise = end.forward - start.forward
    time = movement = implied = direction = 0.0
    for at in np.flatnonzero(before.held.any(axis=0)).tolist():
        strike, calls = float(before.strikes[at]), float(before.held[CALL, at])
        options = float(before.held[PUT, at]) + calls
        deviation, deviation_after = _strike_deviation(before, at), _strike_deviation(after, at)
        aged = deviation * math.sqrt(share_left)
        # By parity, a call is a put and a forward.
        marked, still = _put(start.forward, strike, deviation), _put(start.forward, strike, aged)
        moved, final = _put(end.forward, strike, aged), _put(end.forward, strike, deviation_after)
        on_delta = _put_delta(start.forward, strike, deviation) * rise
        time += options * (still - marked)
        direction += options * on_delta + calls * rise
        movement += options * (moved - still - on_delta)
        implied += options * (final - moved)
    steps = _Steps(time, movement, implied, direction)
    if is_on_volatility:
        steps = _Steps(time, 0.0, movement + implied + direction)
    interest = after.options_value * (1 - start.discount / end.discount)
    return steps.discounted(start.discount, interest, is_jump)


def _strike_deviation(strip: StripHedge, at: int) -> float:
    expiry, strike = strip.expiry_slice, float(strip.strikes[at])
    time_value = float(strip.marks.on_smile[CALL if strike >= expiry.forward else PUT, at])
    return _deviation(expiry.forward, strike, time_value, math.sqrt(expiry.smile.fair_variance))


def _deviation(forward: float, strike: float, time_value: float, otherwise: float) -> float:
    if not _LEAST_TIME_VALUE * forward < time_value < min(forward, strike):
        return otherwise
    return black.implied_deviation(strike / forward, time_value / forward)


def _time_value(forward: float, strike: float, deviation: float) -> float:
    return _put(forward, strike, deviation) - max(strike - forward, 0.0)


# For a trade's few strikes, plain floats are many times quicker than `black`'s arrays.
def _put(forward: float, strike: float, deviation: float) -> float:
    if deviation <= 0:
        return max(strike - forward, 0.0)
    lower = math.log(forward / strike) / deviation - deviation / 2
    in_the_money = math.erfc(lower / math.sqrt(2)) / 2
    return strike * in_the_money + forward * _put_delta(forward, strike, deviation)


def _put_delta(forward: float, strike: float, deviation: float) -> float:
    if deviation <= 0:
        return -1.0 if forward < strike else 0.0
    upper = math.log(forward / strike) / deviation + deviation / 2
    return -math.erfc(upper / math.sqrt(2)) / 2
