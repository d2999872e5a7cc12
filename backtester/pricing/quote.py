"""A contract's price by each model, in the context that a run would give it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import root_scalar

from backtester.engine.positions.inception import choose_root, new_position, slices_at_inception
from backtester.engine.positions.trade_market import find_horizon
from backtester.errors import BacktesterError, DataError, ProgrammeError, unknown
from backtester.instruments.options import RealisedOption
from backtester.instruments.power_swaps import GeneralisedSwap
from backtester.instruments.swaps import CappedSwap, VolatilitySwap
from backtester.instruments.weighted_swaps import WeightedSwap
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.market.disputes import in_brief
from backtester.market.quotes import Fixing
from backtester.market.slices import MATERIAL_WING_SHARE
from backtester.market.source import MarketSource, chain_span
from backtester.models import pricers
from backtester.models.alternatives import with_daily_sampling
from backtester.models.model import models_for
from backtester.models.valuation import Estimate, PricingContext
from backtester.models.weighted_pricers import share_of_strike_paid
from backtester.pricing.request import programme_for
from backtester.register import in_scope
from backtester.strategies.programme_file import plugins_of

_BOUND_SLACK = 1e-3  # of the upper bound
_LEAST_STRIKE = 1e-9  # a corridor that is never reached has a fair strike of nothing


class PriceRow(NamedTuple):
    """`value` is an option's premium, or any other contract's fair strike in points.

    `present_value` is the buyer's, per unit of notional; a swap has one only if it has a strike.
    For a power or exponential claim with no strike it is the price of the floating payoff alone.
    A method that has no answer leaves both None, and says why in `warning`.
    """

    method: str
    value: float | None
    strike: float | None
    present_value: float | None
    warning: str
    detail: str


class Pricer:
    """One contract at the close of `day`. Its first model is the one that marks a run.

    `terms` are a trade's keys, with `root` and `plugins`. `strike` is None for a swap that each
    model strikes fairly.
    """

    def __init__(
        self, source: MarketSource, contract: str, day: date, expiry: date, terms: Mapping[str, Any]
    ) -> None:
        market = _open_market(source, day)
        programme = programme_for(market, contract, expiry, terms)
        [trade] = programme.trades
        root = choose_root(programme, market, trade.expiry)
        if (trade.observation_start or trade.start) < day and not market.fixing:
            raise DataError(
                f"A seasoned trade needs the fixing of {day}. Load the closes with "
                "`backtester ingest`."
            )
        fixing = market.fixing or _inferred_fixing(market, root, trade.expiry)
        self.position = new_position(
            trade, programme, market, fixing, DayRecords(day), from_today=True
        )
        slices = slices_at_inception(self.position, market)
        self.context = self.position.context(market, programme.hedge, slices)
        with in_scope(plugins_of(programme)):
            self.models = models_for(self.context)
        self.discount = market.discount(trade.expiry)
        self.strike, self._refusal = trade.strike, ""
        is_seasoned, is_capped = trade.start < day, pricers.is_capped(self.context)
        needs_strike = trade.kind.has_premium or is_capped or trade.strike_multiple != 1
        if is_seasoned and needs_strike and not self.strike:
            self.strike = _strike_at_start(
                source, contract, trade.start, expiry, {**terms, "root": root}
            )
        if not (is_seasoned and self.strike):
            self._strike_as_a_run_would(trade.strike_multiple)
        if self.strike:
            self.context = _struck(self.context, self.strike)
        pricers.value(self.context.contract, self.context)  # raises if no run could hold it
        self._warnings = [*dict.fromkeys(_market_warnings(self.context))]

    def _strike_as_a_run_would(self, multiple: float) -> None:
        contract = self.context.contract
        try:
            fair = max(pricers.default_strike(contract, self.context), _LEAST_STRIKE)
        except DataError as error:
            if contract.has_premium:
                raise
            self._refusal = str(error)
            return
        self.context = _struck(self.context, fair)
        if contract.has_premium or multiple != 1:
            self.strike = self.strike or fair * multiple

    def named(self, method: str | None) -> str:
        if method is not None and method not in self.models:
            raise ProgrammeError(
                f"For this {self.context.contract.name}: {unknown('method', method, self.models)}"
            )
        return method or next(iter(self.models))

    def rows(self, method: str | None = None) -> list[PriceRow]:
        wanted = [self.named(method)] if method is not None else list(self.models)
        bounds = [name for name in ("lower_bound", "upper_bound") if name in self.models]
        rows = {name: self._row(name) for name in dict.fromkeys(wanted + bounds)}
        if len(bounds) < 2:
            return [rows[name] for name in wanted]
        return [_checked(rows[name], *(rows[bound].value for bound in bounds)) for name in wanted]

    def notional(self, context: PricingContext) -> float:
        """The contract's size, in the unit for which its present value is quoted."""
        contract = context.contract
        if isinstance(contract, GeneralisedSwap) and not self.strike:
            return contract.claims
        pays_variance = isinstance(contract, WeightedSwap) or (
            isinstance(contract, CappedSwap | RealisedOption) and contract.kind == "variance"
        )
        return contract.variance_notional if pays_variance else contract.vega_notional

    def estimate(self, name: str, context: PricingContext) -> Estimate:
        """What the model would tell a run's ledger joins its warning."""
        if self._refusal and name == self.named(None):
            raise DataError(self._refusal)
        notices: list[str] = []
        context = replace(context, notify=lambda _, text, *size: notices.append(text.rstrip(".")))
        with np.errstate(all="ignore"):
            estimate = self.models[name].value(context.contract, context)
        if not math.isfinite(estimate.value) or (
            context.contract.has_premium and estimate.value < 0
        ):
            raise DataError(f"{name} gives a negative or unbounded price on this smile")
        return replace(estimate, warning=_joined(estimate.warning, *dict.fromkeys(notices)))

    def traded(self, name: str) -> PricingContext:
        """At the strike given, or else at the one that this model finds fair."""
        if self.strike:
            return self.context
        return _struck(self.context, max(self._fair_strike(name), _LEAST_STRIKE))

    def _fair_strike(self, name: str) -> float:
        if _is_invertible(self.context) and not pricers.is_capped(self.context):
            return _par_strike(self.context, self.estimate(name, self.context).value)

        def worth(log_strike: float) -> float:
            return self.estimate(name, _struck(self.context, math.exp(log_strike))).value

        guess = math.log(self.context.contract.strike)
        found = root_scalar(worth, x0=guess, x1=guess - 0.01, xtol=1e-10, maxiter=20)
        if not found.converged:
            raise DataError(f"no strike makes this {self.context.contract.name} fair")
        return math.exp(found.root)

    def _row(self, name: str) -> PriceRow:
        context, model = self.context, self.models[name]
        try:
            if pricers.is_capped(context):  # the cap moves with the strike
                context = self.traded(name)
            contract, estimate = context.contract, self.estimate(name, context)
            worth = self.discount * estimate.value / self.notional(context)
            if contract.has_premium:
                value = worth
            elif _is_invertible(context):
                value = _par_strike(context, estimate.value)
            else:
                value = self._fair_strike(name)
        except DataError as error:
            return PriceRow(name, None, self.strike, None, f"no price: {error}", "")
        present_value = worth if self.strike else None
        if isinstance(contract, GeneralisedSwap) and not self.strike:
            present_value = self.discount * contract.level_of(estimate.value)
        detail = estimate.detail
        if isinstance(contract, CappedSwap) and contract.cap:
            level = f"capped at {contract.cap * contract.strike:.4g} points"
            detail = _joined(level, detail if name in with_daily_sampling.METHODS else "")
        with np.errstate(all="ignore"):
            caution = model.caution(contract, context) if model.caution else ""
        warning = _joined(caution, estimate.warning, *self._warnings)
        return PriceRow(name, value, self.strike, present_value, warning, detail)


def _struck(context: PricingContext, strike: float) -> PricingContext:
    return replace(context, contract=replace(context.contract, strike=strike))


def _is_invertible(context: PricingContext) -> bool:
    return isinstance(context.contract, CappedSwap | WeightedSwap | GeneralisedSwap)


def _par_strike(context: PricingContext, value: float) -> float:
    """The strike whose fixed leg is worth the floating one, with any cap left where it is."""
    contract = context.contract
    if isinstance(contract, VolatilitySwap):
        return contract.strike + value / contract.vega_notional
    if isinstance(contract, GeneralisedSwap):
        with np.errstate(all="ignore"):
            level = contract.level_of(value)
            variance = contract.variance_at(np.float64(level)) if level > 0 else math.nan
    else:
        # A conditional swap that can have no day in range is worth nothing at any strike.
        share = share_of_strike_paid(context) or math.inf
        variance = contract.strike**2 + value / contract.variance_notional / share
    if not -1e-9 <= variance < math.inf:
        raise DataError("no realised variance would pay what this method says it is worth")
    return math.sqrt(max(variance, 0.0))


def _open_market(source: MarketSource, day: date) -> MarketDay:
    market, symbol = MarketDay(source, day), source.underlying.symbol
    if not source.calendar.is_session(day):
        before = source.calendar.previous_session(day)
        raise DataError(f"{day} is not a session of {symbol}. The one before it is {before}.")
    if not market.listed:
        (first, last), index = chain_span(source), source.underlying.reconstructed_from
        why = f", which needs that day's close and {index}" if index else ""
        raise DataError(
            f"There is no usable {symbol} chain on {day}{why}. Its chains run from {first} to "
            f"{last}, and `backtester data` lists the gaps."
        )
    return market


def _inferred_fixing(market: MarketDay, root: str, expiry: date) -> Fixing:
    (series, _), *_ = find_horizon(market, root, "expiry", expiry, from_today=True).shares
    listed = market.slice(series)
    assert listed
    return Fixing(listed.forward * math.exp(-market.typical_carry(listed.years) * listed.years))


def _strike_at_start(
    source: MarketSource, contract: str, start: date, expiry: date, terms: Mapping[str, Any]
) -> float:
    try:
        pricer = Pricer(source, contract, start, expiry, terms)
        return pricer.traded(pricer.named(None)).contract.strike
    except BacktesterError as error:
        raise DataError(f"Give --strike: the default is that of the start date. {error}") from None


def _market_warnings(context: PricingContext) -> Iterator[str]:
    market, observation = context.market, context.contract.observation
    slices = sorted((listed for _, listed in context.slices), key=lambda listed: listed.series)
    if index := market.underlying.reconstructed_from:
        yield (
            f"the chains are reconstructed from {index}: a month's variance swap is close, and "
            "other prices are indicative"
        )
    for day in context.horizons.values():
        if day < slices[0].series.expiry:
            yield f"{day} is before the first usable expiry, {slices[0].series}"
    for near, far in pairwise(slices):
        if near.smile.fair_variance > far.smile.fair_variance:
            yield f"{near.series} prices more total variance than {far.series}"
    if not market.fixing and isinstance(context.contract, WeightedSwap):
        yield "no fixing today: the spot is inferred from the forward"
    due = len(market.calendar.sessions(observation.start, market.day)) - 1
    if (missing := due - context.accrual.count) > 0:
        yield f"{missing} of {due} fixings are missing: returns span the gaps"
    if market.rates is None:
        yield "no interest rates are stored, so zero is assumed"
    for listed in slices:
        if (share := listed.wing_share) > MATERIAL_WING_SHARE:
            yield f"{share:.0%} of the variance of {listed.series} lies beyond its last bids"
    yield from in_brief(market.doubts)


def _joined(*warnings: str) -> str:
    return "; ".join(filter(None, warnings))


def _checked(row: PriceRow, lower: float | None, upper: float | None) -> PriceRow:
    is_daily = row.method in with_daily_sampling.METHODS  # the bounds are for continuous paths
    if is_daily or row.value is None or lower is None or upper is None:
        return row
    slack = _BOUND_SLACK * upper
    if lower - slack <= row.value <= upper + slack:
        return row
    outside = "below the lower bound" if row.value < lower else "above the upper bound"
    return row._replace(warning=_joined(outside, row.warning))
