"""One close's volatility surface: a series' smile, and the term structure.

Volatilities are in points, on a year of 365 calendar days, as `index` gives them.
"""

import datetime
import math
from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from backtester.errors import DataError, require_era, unknown
from backtester.market.day import MarketDay
from backtester.market.disputes import in_brief
from backtester.market.quotes import Series
from backtester.market.slices import CALL, MATERIAL_WING_SHARE, PUT, Slice
from backtester.market.source import chain_span
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.volatility_swap import SyntheticVolatilitySwap
from backtester.reconstruction.notice import reconstruction_notice
from backtester.runs.caveats import with_chains
from backtester.runs.sources import open_source
from backtester.store.database import Database
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.market.fitted_smiles import FittedSmiles
from backtester.strategies.market_settings import MarketSettings

_SKEW_DELTA = 0.25
_DEVIATIONS = np.linspace(-3, 3, 121)  # log strikes, among which the 25-delta ones are sought


class TermRow(NamedTuple):
    """`skew_25` is the 25-delta put's volatility less the call's, by Black's forward delta.

    `fair_strike` is `variance_swap` annualised as a contract is, by the sessions to its expiry.
    `wing_share` is the share of the fair variance beyond the `strikes` that have a bid.
    """

    date: date
    root: str
    expiry: datetime.date
    days: int
    forward: float | None = None
    atm: float | None = None
    variance_swap: float | None = None
    fair_strike: float | None = None
    volatility_swap: float | None = None
    put_25: float | None = None
    call_25: float | None = None
    skew_25: float | None = None
    strikes: int | None = None
    wing_share: float | None = None
    warning: str = ""


class SmileRow(NamedTuple):
    """The out-of-the-money option, with its prices as listed.

    Its volatilities are European: an American option's early-exercise premium is taken off first.
    """

    date: date
    root: str
    expiry: datetime.date
    strike: float
    moneyness: float
    type: str
    bid: float | None
    ask: float | None
    bid_vol: float | None
    ask_vol: float | None
    fitted_vol: float | None
    delta: float | None


def term_structure(
    db: Database,
    symbol: str,
    day: date | None = None,
    root: str | None = None,
    market: MarketSettings | None = None,
) -> QueryResult:
    """A `TermRow` for each series. No `day` means the last chain's."""
    return Surface(db, symbol, day, market).term_structure(root)


def smile(
    db: Database,
    symbol: str,
    day: date | None,
    expiry: date,
    root: str | None = None,
    market: MarketSettings | None = None,
) -> QueryResult:
    """A `SmileRow` for each listed strike. `root` is needed only if two share the expiry."""
    surface = Surface(db, symbol, day, market)
    return surface.smile(surface.series(expiry, root))


class Surface:
    """Fitted as a run with these `market` settings fits it. It writes nothing."""

    def __init__(
        self, db: Database, symbol: str, day: date | None, market: MarketSettings | None = None
    ) -> None:
        market = market or MarketSettings()
        source = open_source(db, symbol, market)
        first, last = self.span = chain_span(source)
        self.symbol, self.day = source.underlying.symbol, require_era(day, "The date") or last
        self.reconstruction_notice = reconstruction_notice(source)
        self._close = MarketDay(source, self.day, market.rate, FittedSmiles(db).fit)
        if not (first <= self.day <= last and self._close.listed):
            raise DataError(
                f"There is no {self.symbol} chain on {self.day} ({self.day:%A}). "
                f"Its chains run from {first} to {last}."
            )

    @property
    def inputs(self) -> dict[str, str]:
        """What has been read for a smile, named as a run's bookings name it."""
        return self._close.inputs

    def neighbours(self) -> list[date | None]:
        """The sessions before and after, within the span of the chains."""
        calendar, (first, last) = self._close.calendar, self.span
        days = calendar.previous_session(self.day), calendar.next_session(self.day)
        return [day if first <= day <= last else None for day in days]

    def listed(self, root: str | None = None) -> list[Series]:
        """In order of expiry."""
        listed = sorted(self._close.listed, key=lambda series: (series.expiry, series.root))
        if not root:
            return listed
        root = self._close.underlying.current_root(root.strip().upper())
        if root not in (roots := {series.root for series in listed}):
            raise DataError(unknown("root", root, roots))
        return [series for series in listed if series.root == root]

    def series(self, expiry: date, root: str | None = None) -> Series:
        listed = self.listed(root)
        found = [series for series in listed if series.expiry == expiry]
        if len(found) > 1:
            roots = " and ".join(series.root for series in found)
            raise DataError(f"{roots} both expire on {expiry}. Name the root.")
        if not found:
            nearest = min(listed, key=lambda series: abs(series.expiry - expiry))
            raise DataError(
                f"No {root or self.symbol} options that expire on {expiry} are quoted on "
                f"{self.day}. The nearest are {nearest}."
            )
        return found[0]

    def term_structure(self, root: str | None = None) -> QueryResult:
        return self._table(TermRow._fields, [*map(self.term, self.listed(root))])

    def term(self, series: Series) -> TermRow:
        row = TermRow(self.day, series.root, series.expiry, (series.expiry - self.day).days)
        close = self._close.earlier(self.day)  # its doubts are then this series' alone
        fitted = close.slice(series)
        warnings = [*in_brief(close.doubts)]
        if fitted is None:
            return row._replace(warning="; ".join([*warnings, "too few quotes to show a smile"]))
        law, annualised = fitted.smile, 100 / math.sqrt(fitted.years)
        years = close.returns_left(series.expiry) / close.underlying.annualisation
        put, call = _skew_vols(fitted)
        if put is None or call is None:
            warnings.append("a 25-delta strike lies beyond the last bid")
        return row._replace(
            forward=fitted.forward,
            atm=annualised * math.sqrt(law.at_the_money_variance),
            variance_swap=annualised * math.sqrt(law.fair_variance),
            fair_strike=100 * math.sqrt(law.fair_variance / years) if years else None,
            volatility_swap=annualised * law.expect(SyntheticVolatilitySwap(law.forward)),
            put_25=put,
            call_25=call,
            skew_25=None if put is None or call is None else put - call,
            strikes=int(fitted.tradable.sum()),
            wing_share=fitted.wing_share,
            warning="; ".join([*warnings, *_weaknesses(close, fitted)]),
        )

    def smile(self, series: Series) -> QueryResult:
        fitted = self._fitted(series)
        assert fitted.quotes
        quotes, strikes, forward = fitted.quotes, fitted.strikes, fitted.forward
        is_call = strikes >= forward

        def implied_vols(prices: Array) -> Array:
            premiums = np.where(is_call, prices[CALL], prices[PUT]) / fitted.discount
            return _vols(fitted, black.implied_variance(forward, strikes, premiums, is_call))

        variances = fitted.smile.implied_variances(strikes)
        figures = (
            np.where(is_call, quotes.call_bid, quotes.put_bid),
            np.where(is_call, quotes.call_ask, quotes.put_ask),
            implied_vols(fitted.bid),
            implied_vols(fitted.ask),
            _vols(fitted, variances),
            black.delta(forward, strikes, variances, is_call),
        )
        names = self.day, series.root, series.expiry
        rows = [
            SmileRow(*names, strike, strike / forward, "call" if call else "put", *rest)
            for strike, call, *rest in zip(
                strikes.tolist(), is_call, *map(_known, figures), strict=True
            )
        ]
        return self._table(SmileRow._fields, rows)

    def fitted_vols(self, series: Series, strikes: list[float]) -> list[float | None]:
        """At any strikes, listed or not."""
        fitted = self._fitted(series)
        return _known(_vols(fitted, fitted.smile.implied_variances(np.array(strikes, float))))

    def _fitted(self, series: Series) -> Slice:
        if fitted := self._close.slice(series):
            return fitted
        why = self._close.objection_to(series) or "Too few of its options have a bid."
        raise DataError(f"{series} shows no smile on {self.day}. {why}")

    def _table(self, columns: tuple[str, ...], rows: list[Any]) -> QueryResult:
        return with_chains(QueryResult([*columns], rows), bool(self.reconstruction_notice))


def _skew_vols(fitted: Slice) -> list[float | None]:
    """Of the 25-delta put and call. None where no bid is that far out to vouch for the fit."""
    law, bids = fitted.smile, fitted.strikes[fitted.tradable.any(axis=0)]
    strikes = law.forward * np.exp(_DEVIATIONS * math.sqrt(law.at_the_money_variance))
    variances = law.implied_variances(strikes)
    strikes, variances = strikes[np.isfinite(variances)], variances[np.isfinite(variances)]
    if not (strikes.size and bids.size):
        return [None, None]
    put_deltas = -black.delta(law.forward, strikes, variances, False)
    found = np.interp([_SKEW_DELTA, 1 - _SKEW_DELTA], put_deltas, strikes, np.nan, np.nan)
    vols = _vols(fitted, np.interp(found, strikes, variances))
    return _known(np.where((bids[0] <= found) & (found <= bids[-1]), vols, np.nan))


def _weaknesses(close: MarketDay, fitted: Slice) -> Iterator[str]:
    if fitted.wing_share > MATERIAL_WING_SHARE:
        yield f"{fitted.wing_share:.0%} of the fair variance lies beyond the last bids"
    if not fitted.has_parity:
        yield "no strike has both a call and a put, so the forward is assumed"
    if close.rates is None:
        yield "no interest rates are stored, so zero is assumed"


def _vols(fitted: Slice, variances: Array) -> Array:
    return 100 * np.sqrt(variances / fitted.years)


def _known(values: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
