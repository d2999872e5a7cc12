"""A contract's price by each method, and one method's greeks and replicating portfolio."""

import math
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from backtester.errors import BacktesterError, DataError, ProgrammeError, unknown
from backtester.market.day import MarketDay
from backtester.market.expiries import settlement_session
from backtester.market.quotes import Series
from backtester.market.source import MarketSource, chain_span
from backtester.pricing import claim_methods, option_methods, variance_methods
from backtester.pricing.estimates import Estimate, Method
from backtester.pricing.period import Period
from backtester.pricing.reading import choose_root, read_period
from backtester.pricing.terms import Terms

_BOUND_SLACK = 1e-3  # of the upper bound


class PriceRow(NamedTuple):
    """`value` is an option's premium, or any other contract's fair strike in points.

    `present_value` is the buyer's, per unit of notional; a swap has one only if it has a strike.
    For a power or exponential claim it is the price of the floating payoff alone.
    A method that has no answer leaves both None, and says why in `warning`.
    """

    method: str
    value: float | None
    strike: float | None
    present_value: float | None
    warning: str
    detail: str


class Pricer:
    """One contract on one day. Its first method is the standard one."""

    def __init__(self, source: MarketSource, terms: Terms, root: str | None = None) -> None:
        market = open_market(source, terms.day)
        terms = replace(terms, expiry=_settlement_session(market, terms))
        root = choose_root(market, root, terms.expiry)
        moved = market.moved_expiries.get(Series(root, terms.expiry))
        terms = replace(terms, expiry=moved or terms.expiry)
        self.period = read_period(market, root, terms)
        self.terms = _with_default_strike(source, root, terms, self.period)
        self.methods = _methods(self.terms, self.period)

    def named(self, method: str | None) -> str:
        if method is not None and method not in self.methods:
            raise ProgrammeError(
                f"For this {self.terms.contract}: {unknown('method', method, self.methods)}"
            )
        return method or next(iter(self.methods))

    def rows(self, method: str | None = None) -> list[PriceRow]:
        wanted = [self.named(method)] if method is not None else list(self.methods)
        bounds = [name for name in ("lower_bound", "upper_bound") if name in self.methods]
        rows = {name: self._row(name) for name in dict.fromkeys(wanted + bounds)}
        if len(bounds) < 2:
            return [rows[name] for name in wanted]
        return [_checked(rows[name], *(rows[bound].value for bound in bounds)) for name in wanted]

    def fair_strike(self, estimate: Estimate) -> float:
        if self.terms.kind == "volatility":
            return estimate.value
        if not self.terms.is_swap:
            return math.sqrt(claim_methods.variance_that_pays(self.terms, estimate.value))
        return math.sqrt(estimate.value / _share_paid(self.terms, self.period))

    def estimate(self, name: str) -> Estimate:
        with np.errstate(all="ignore"):
            estimate = self.methods[name](self.terms, self.period)
        if not 0 <= estimate.value < math.inf:
            raise DataError(f"{name} gives a negative or unbounded price on this smile")
        return estimate

    def _row(self, name: str) -> PriceRow:
        terms, period = self.terms, self.period
        try:
            estimate = self.estimate(name)
            worth = present_value(terms, period, estimate)
            value = worth if terms.is_option else self.fair_strike(estimate)
        except DataError as error:
            return PriceRow(name, None, terms.strike, None, f"no price: {error}", "")
        warning = "; ".join(filter(None, (estimate.warning, *period.warnings)))
        return PriceRow(name, value, terms.strike, worth, warning, estimate.detail)


def present_value(terms: Terms, period: Period, estimate: Estimate) -> float | None:
    if not terms.is_swap:
        return period.discount * estimate.value
    if terms.strike is None:
        return None
    fixed = terms.strike if terms.kind == "volatility" else terms.strike**2
    return period.discount * (estimate.value - fixed * _share_paid(terms, period))


def open_market(source: MarketSource, day: date) -> MarketDay:
    market, symbol = MarketDay(source, day), source.underlying.symbol
    if not source.calendar.is_session(day):
        before = source.calendar.previous_session(day)
        raise DataError(f"{day} is not a session of {symbol}. The one before it is {before}.")
    if not market.listed:
        first, last = chain_span(source)
        raise DataError(
            f"There is no usable {symbol} chain on {day}. Its chains run from {first} to {last}, "
            "and `backtester data` lists the gaps."
        )
    return market


def _settlement_session(market: MarketDay, terms: Terms) -> date:
    if not market.calendar.is_session(terms.start):
        before = market.calendar.previous_session(terms.start)
        raise ProgrammeError(
            f"The start {terms.start} is not a session. The one before is {before}."
        )
    return settlement_session(market.calendar, terms.expiry)


def _share_paid(terms: Terms, period: Period) -> float:
    """How much of its fixed leg a swap expects to pay."""
    if terms.contract == "conditional_variance_swap":
        return variance_methods.share_in_range(terms, period)
    return 1.0


def _with_default_strike(source: MarketSource, root: str, terms: Terms, period: Period) -> Terms:
    """An option, or a seasoned cap, takes the strike that it would have had on its start date."""
    if terms.strike is not None or not (terms.is_option or (terms.cap and period.is_seasoned)):
        return terms
    if terms.is_on_vix:
        return replace(terms, strike=period.future)
    if not period.is_seasoned:
        return replace(terms, strike=math.sqrt(period.points * period.remaining_variance))
    try:
        at_start = Pricer(source, replace(terms, day=terms.start), root)
        row = at_start._row(at_start.named(None))
    except BacktesterError as error:
        raise DataError(f"Give --strike: the default is that of the start date. {error}") from None
    if row.value is None:
        raise DataError(f"Give --strike: on the start date there is {row.warning}.")
    return replace(terms, strike=row.strike or row.value)


def _methods(terms: Terms, period: Period) -> dict[str, Method]:
    if terms.is_option:
        return option_methods.option_methods(terms)
    if terms.contract == "variance_swap":
        found = variance_methods.VARIANCE_SWAP
    elif terms.is_swap and terms.kind == "variance":
        found = variance_methods.WEIGHTED_VARIANCE
    else:
        found = claim_methods.methods(terms, period)
    return option_methods.capped_methods(terms, found) if terms.cap else found


def _checked(row: PriceRow, lower: float | None, upper: float | None) -> PriceRow:
    if row.value is None or lower is None or upper is None:
        return row
    slack = _BOUND_SLACK * upper
    if lower - slack <= row.value <= upper + slack:
        return row
    outside = "below the lower bound" if row.value < lower else "above the upper bound"
    return row._replace(warning="; ".join(filter(None, (outside, row.warning))))
