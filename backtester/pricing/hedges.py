"""One method's greeks and replicating portfolio, per unit of notional."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from itertools import groupby
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError, ProgrammeError
from backtester.pricing.estimates import Holding
from backtester.pricing.period import Listed, Period
from backtester.pricing.quote import Pricer, present_value
from backtester.quant.payoffs import PayoffSum
from backtester.quant.skew_rules import log_contract_greeks
from backtester.quant.strip import chord_weights

_MOVE = 0.01
_VOLATILITY_BUMP = 0.01  # of the volatility
# These read quotes or a calibration, which would not follow a bumped smile.
_UNBUMPED = ("listed_strip", "cboe", "heston", "levy")


class GreekRow(NamedTuple):
    greek: str
    value: float
    meaning: str


class PositionRow(NamedTuple):
    """`quantity` is in units of the underlying, not in contracts. A forward costs nothing."""

    root: str
    expiry: date
    instrument: str
    strike: float
    quantity: float
    price: float
    value: float


def greeks(pricer: Pricer, method: str | None = None) -> list[GreekRow]:
    """By revaluation on a smile that keeps its shape. A swap with no strike takes the fair one."""
    name, terms, period = pricer.named(method), pricer.terms, pricer.period
    if name in _UNBUMPED:
        others = ", ".join(other for other in pricer.methods if other not in _UNBUMPED)
        raise ProgrammeError(f"The method {name} has no greeks. Choose from: {others}.")
    estimate = pricer.estimate(name)
    if terms.is_swap and terms.strike is None:
        terms = replace(terms, strike=max(pricer.fair_strike(estimate), 1e-9))
    rows = []
    if estimate.ratios:
        variance, volatility = estimate.ratios
        second = "futures" if terms.is_on_vix else "volatility_swaps"
        rows += [
            GreekRow("variance_swaps", variance, "variance notional of new swaps that replicates"),
            GreekRow(second, volatility, "money per volatility point to hold with them"),
        ]
    if terms.is_on_vix:
        return rows

    def worth(changed: Period) -> float:
        value = present_value(terms, changed, pricer.methods[name](terms, changed))
        assert value is not None
        return value

    def after_move(move: float) -> Period:
        spot = period.spot * math.exp(move)
        moved = period.reshaped(lambda smile: smile.moved_to(smile.forward * math.exp(move)))
        weight = terms.weight(period.spot, spot, period.reference)
        accrual = period.accrual.after(move**2 * (not period.sessions_to_start), weight, False)
        return replace(moved, spot=spot, accrual=accrual)

    def stretched(bump: float) -> Period:
        return period.reshaped(lambda smile: smile.scaled((1 + bump) ** 2))

    base, up, down = worth(period), worth(after_move(_MOVE)), worth(after_move(-_MOVE))
    higher, lower = stretched(_VOLATILITY_BUMP), stretched(-_VOLATILITY_BUMP)
    vega = (worth(higher) - worth(lower)) / (_fair_volatility(higher) - _fair_volatility(lower))
    rows = [
        GreekRow("delta", (up - down) / 2, "gain from a 1% rise, less gamma's share"),
        GreekRow("gamma", up + down - 2 * base, "twice the gain from a 1% move either way"),
        GreekRow("vega", vega, "gain per point of the variance swap for the time left"),
        *rows,
    ]
    if period.sessions_to_expiry > 1:
        theta = worth(_next_session(period, terms.is_in_range(period.spot))) - base
        rows.insert(3, GreekRow("theta", theta, "gain from a session with no move"))
    if terms.contract == "variance_swap" and not (terms.cap or period.sessions_to_start):
        rows += _log_contract(period)
    return rows


def _fair_volatility(period: Period) -> float:
    sessions = period.sessions_to_expiry - period.sessions_to_start
    return math.sqrt(period.points * period.expected_returns / sessions * period.remaining_variance)


def _next_session(period: Period, is_in_range: bool) -> Period:
    left, waiting = period.sessions_to_expiry - 1, period.sessions_to_start
    if period.start_smile:
        # The session that passes takes the same variance from both dates.
        start, end = period.start_smile.scaled(1 - 1 / waiting), period.smile
        for _ in range(4):  # stretching a skewed law is not quite proportional in its variance
            end = end.scaled((start.fair_variance + period.remaining_variance) / end.fair_variance)
        return replace(
            period,
            smile=end,
            start_smile=start,
            sessions_to_start=waiting - 1,
            sessions_to_expiry=left,
        )
    later = period.reshaped(lambda smile: smile.scaled(left / (left + 1)))
    return replace(later, sessions_to_expiry=left, accrual=period.accrual.after(0, 0, is_in_range))


def _log_contract(period: Period) -> list[GreekRow]:
    """Equations 9 to 11 of Demeterfi et al. (1999), in variance points."""
    forward, tenor = period.smile.forward, 1e4 / period.points
    session = tenor / period.expected_returns
    years_left = session * period.sessions_to_expiry
    log = log_contract_greeks(forward, forward, _fair_volatility(period) / 100, years_left, tenor)
    return [
        GreekRow("log_delta", 1e4 * log.delta, "the unhedged log contract's, per unit of price"),
        GreekRow("log_gamma", 1e4 * log.gamma, "its delta's change per unit of price"),
        GreekRow("log_variance_vega", log.variance_vega, "its gain per point of variance"),
        GreekRow("log_theta", 1e4 * log.theta * session, "its gain per session"),
    ]


def portfolio(pricer: Pricer, method: str | None = None) -> list[PositionRow]:
    """The listed options and the forwards that replicate a long position, netted by strike."""
    name = pricer.named(method)
    holdings = pricer.estimate(name).holdings
    if not holdings:
        is_additive = "replication" in pricer.methods
        if not (pricer.period.is_listed or is_additive or pricer.terms.is_on_vix):
            either = " or ".join(str(listed.series.expiry) for _, listed in pricer.period.legs)
            raise DataError(f"This contract's portfolio needs a listed expiry, such as {either}.")
        raise ProgrammeError(
            f"The method {name} prices this contract, but gives no portfolio of listed options."
        )
    by_expiry = groupby(sorted(holdings, key=lambda h: h.listed.series), lambda h: h.listed.series)
    return [row for _, group in by_expiry for row in _positions(list(group))]


def _positions(holdings: list[Holding]) -> Iterator[PositionRow]:
    listed: Listed = holdings[0].listed
    root, expiry = listed.series.root, listed.series.expiry
    payoff = PayoffSum(tuple((holding.quantity, holding.payoff) for holding in holdings))
    puts, calls = chord_weights(payoff, listed.strikes, listed.boundary)
    negligible = 1e-9 * max(np.abs(puts).max(), np.abs(calls).max())
    for kind, held, marks in (("put", puts, listed.put_marks), ("call", calls, listed.call_marks)):
        rows = np.column_stack([listed.strikes, held, listed.discount * marks])
        for strike, quantity, price in rows[np.abs(held) > negligible].tolist():
            yield PositionRow(root, expiry, kind, strike, quantity, price, quantity * price)
    # The options hold the payoff less its tangent at the boundary.
    forwards = float(payoff.slope(np.array([listed.boundary]))[0])
    forwards += sum(holding.quantity * holding.forwards for holding in holdings)
    yield PositionRow(root, expiry, "forward", listed.smile.forward, forwards, 0.0, 0.0)
