"""From a trade's terms and the day's market to a new position."""

from dataclasses import MISSING, Field, fields, replace
from datetime import date, timedelta

import numpy as np

from backtester.engine.positions.listed_strip import greeks, with_legs
from backtester.engine.positions.trade_market import (
    TradeMarket,
    find_horizon,
    note_extrapolation,
    slice_in_old_shares,
    too_few_quotes,
)
from backtester.engine.state import ExpiryWeights, Position
from backtester.errors import DataError, ProgrammeError, unknown
from backtester.instruments.contract import Contract
from backtester.instruments.observation import Accrual, Observation
from backtester.instruments.weighted_swaps import CorridorSwap
from backtester.ledger.records import DayRecords, ObservedReturn, Opening
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.quotes import Fixing, Series
from backtester.market.slices import Slice
from backtester.market.splits import AdjustedFixing, adjusted_history
from backtester.models.pricers import default_strike
from backtester.strategies.programme import StrategyConfig
from backtester.strategies.terms import Trade

_SIGNS = {
    "$": ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN", "USDT", "USDC"),
    "€": ("EUR",),
    "£": ("GBP",),
    "¥": ("JPY", "CNY", "CNH"),
    "₹": ("INR",),
}
_PROVISIONAL_STRIKE = 20.0
_LEAST_CORRIDOR_STRIKE = 1.0
_LEAST_VEGA = 1e-6  # of listed options, whose results are divided by it


def choose_root(config: StrategyConfig, market: MarketDay, expiry: date | None = None) -> str:
    """The programme's; else the market's usual one, unless just one other lists the expiry."""
    listed = {series.root for series in market.listed}
    if config.root:
        root = market.underlying.current_root(config.root.upper())
        if root not in listed and root not in market.underlying.all_roots:
            raise ProgrammeError(unknown("root", root, listed | {*market.underlying.all_roots}))
        return root
    reaching = {series.root for series in market.listed if expiry and series.expiry >= expiry}
    choices = {series.root for series in market.listed if series.expiry == expiry}
    choices, usual = choices or reaching or listed, market.underlying.default_root
    return min(choices) if len(choices) == 1 or (reaching and usual not in reaching) else usual


def open_position(
    trade: Trade, config: StrategyConfig, market: MarketDay, fixing: Fixing, records: DayRecords
) -> Position:
    """Strike the trade, with no hedge yet."""
    position = new_position(trade, config, market, fixing, records)
    if trade.is_listed:
        fair_strike = _choose_options(trade, position, market, records)
    else:
        fair_strike = _strike_contract(trade, position, config, market)
    contract = position.contract
    records.openings.append(
        Opening(
            trade.id,
            trade.contract,
            trade.side,
            position.root,
            trade.start,
            contract.observation.expiry,
            contract.strike,
            fair_strike,
            contract.vega_notional,
            contract.observation.expected_returns,
            lots=position.size if trade.is_listed else None,
            synthetic=trade.synthetic,
            counterparty=trade.counterparty,
            tags=", ".join(trade.tags) if trade.tags else None,
        )
    )
    return position


def _strike_contract(
    trade: Trade, position: Position, config: StrategyConfig, market: MarketDay
) -> float:
    """Returns the fair strike."""
    context = position.context(market, config.hedge, slices_at_inception(position, market))
    fair_strike = default_strike(position.contract, context)
    strike = trade.strike or fair_strike * trade.strike_multiple
    if isinstance(position.contract, CorridorSwap) and strike < _LEAST_CORRIDOR_STRIKE:
        raise DataError(
            f"so little variance is expected in range that the strike would be {strike:.2g} "
            "points, and the variance notional enormous. Widen the corridor (`lower` and `upper` "
            "are prices), or give a `strike`"
        )
    position.contract = replace(position.contract, strike=strike)
    return fair_strike


def _choose_options(
    trade: Trade, position: Position, market: MarketDay, records: DayRecords
) -> float:
    """Returns the forward."""
    [(series, listed)] = slices_at_inception(position, market).items()
    book, legs, lots = TradeBook(trade.id, {}, records), trade.legs(), trade.sign * position.size
    strip, strikes = with_legs(position.strips[series], listed, legs, lots, market.underlying, book)
    position.strips[series] = strip
    first_leg = np.abs(strip.ideal) * (strip.strikes == strikes[0])
    vega = max(greeks(strip, first_leg, position.contract).vega, _LEAST_VEGA)
    position.contract = replace(position.contract, strike=strikes[0], vega_notional=vega)
    return listed.forward


def _listed_horizon(market: MarketDay, root: str, expiry: date) -> ExpiryWeights:
    """Nothing can stand in for the expiry of an option that is to be held."""
    if (series := Series(root, expiry)) not in market.listed:
        nearest = sorted(sorted(market.listed, key=lambda s: abs(s.expiry - expiry))[:4])
        raise DataError(
            f"on {market.day} no {root} options expire on {expiry}. The nearest listed are: "
            f"{', '.join(map(str, nearest)) or 'none'}"
        )
    if not market.slice(series):
        raise too_few_quotes(market, series)
    return ExpiryWeights(expiry, ((series, 1.0),), True)


def slices_at_inception(position: Position, market: MarketDay) -> dict[Series, Slice]:
    return {s: slice_in_old_shares(market, s, position.split) for s in position.strips}


def new_position(
    trade: Trade,
    config: StrategyConfig,
    market: MarketDay,
    fixing: Fixing,
    records: DayRecords,
    from_today: bool = False,
) -> Position:
    """At the trade's own strike, or a provisional one. If its start has passed, it is seasoned.

    `from_today` allows a date before the first expiry, which can be priced but not hedged.
    """
    book = TradeBook(trade.id, {}, records)
    contract = _contract(trade, market)
    history = _history(trade, config, market, fixing)
    close = history[market.day]
    prices = TradeMarket(market, close, config, contract, book)
    root = choose_root(config, market, trade.expiry)
    if not config.root and root != market.underlying.default_root:
        book.notify(
            "other_root",
            f"The programme names no `root`, and {market.underlying.default_root} does not list "
            f"this expiry, so the hedge and the final fixing are {root}'s.",
        )
    if root not in market.underlying.all_roots:
        book.notify(
            "unknown_root",
            f"{root} is not a known root of {market.underlying.symbol}, so it is taken to settle "
            "on the close and to deliver the underlying alone. Add it to `roots`, or to "
            "`morning_roots`, in the market settings.",
        )
    if trade.expiry > market.calendar.complete_through and not trade.expected_returns:
        book.notify(
            "incomplete_calendar",
            f"Holidays are known only to {market.calendar.complete_through}, so expected returns "
            "may be too many. Add the holidays, or give the trade its `expected_returns`.",
        )
    if trade.is_listed:
        horizons = {"expiry": _listed_horizon(market, root, trade.expiry)}
    else:
        horizons = {
            role: find_horizon(market, root, role, day, trade.keep_dates, from_today)
            for role, day in contract.horizons(market, root).items()
        }
    strips = {}
    for horizon in horizons.values():
        for series, _ in horizon.shares:
            listed = market.slice(series)
            assert listed and listed.quotes
            if listed.quotes.indicative:
                _require_assumed_spread(trade, config)
            strips[series] = prices.new_strip(listed)
        if horizon.extrapolated:
            note_extrapolation(horizon, market, book)
        if len(horizon.shares) > 1:
            book.notify(
                "between_expiries",
                f"No {root} options expire on {horizon.day}: its variance is interpolated, and "
                f"hedged with {' and '.join(str(series.expiry) for series, _ in horizon.shares)}. "
                "Its fixing is the close, unless options come to be listed for that day.",
            )
    by_series = {series: strip.expiry_slice for series, strip in strips.items()}
    expiry_slices = {role: prices.horizon_slice(h, by_series) for role, h in horizons.items()}
    return Position(
        trade=trade.id,
        sign=-trade.sign if trade.synthetic else trade.sign,
        root=root,
        contract=contract,
        entered=market.day,
        initial_spot=close.level,
        fixing=close.level,
        accrual=_accrued(contract, history, book),
        horizons=horizons,
        strips=strips,
        expiry_slices=expiry_slices,
        split=close.split,
        strategy=config.key,
        is_synthetic=trade.synthetic,
    )


def _contract(trade: Trade, market: MarketDay) -> Contract:
    calendar, underlying = market.calendar, market.underlying
    if trade.currency and not _may_mean(trade.currency, underlying.currency):
        raise ProgrammeError(
            f"its money is in {trade.currency}, but a trade on {underlying.symbol} is in "
            f"{underlying.currency}. Quanto trades are not modelled"
        )
    start = trade.observation_start or trade.start
    for key, day in (
        ("start", trade.start),
        ("observation_start", start),
        ("expiry", trade.expiry),
    ):
        if not calendar.expected_returns(day - timedelta(days=1), day, trade.start):
            raise ProgrammeError(
                f"{key} ({day:%A} {day}) is not a trading day for {underlying.symbol}. "
                f"The session before is {calendar.session_on_or_before(day)}"
            )
    count = trade.expected_returns or calendar.expected_returns(start, trade.expiry, trade.start)
    if trade.mean == "sample" and count < 2:
        raise ProgrammeError("a sample mean needs at least two returns")
    adjust = trade.adjust_for_dividends
    if adjust is None:
        adjust = underlying.american or trade.dividend_convention is not None
    observation = Observation(
        start,
        trade.expiry,
        count,
        trade.annualisation or underlying.annualisation,
        trade.returns,
        trade.mean,
        adjust,
        trade.dividend_convention or "added",
        trade.keep_dates,
    )
    terms = trade.contract_terms()
    terms["observation"], terms["vega_notional"] = observation, trade.vega_notional or _LEAST_VEGA
    terms["strike"] = trade.strike or _PROVISIONAL_STRIKE
    needed = (f.name for f in fields(trade.kind) if f.init and not _has_default(f))
    if missing := [repr(name) for name in needed if name not in terms]:
        raise ProgrammeError(f"a {trade.contract} needs {' and '.join(missing)}")
    return trade.kind(**terms)


def _may_mean(written: str, currency: str) -> bool:
    return written.upper() == currency or currency in _SIGNS.get(written, ())


def _has_default(field: Field[object]) -> bool:
    return field.default is not MISSING or field.default_factory is not MISSING


def _require_assumed_spread(trade: Trade, config: StrategyConfig) -> None:
    hedge = config.hedge
    trades_options = trade.is_listed or (hedge.method != "none" and hedge.swaps != "genuine")
    if trades_options and config.costs.spread and config.costs.assumed_half_spread is None:
        raise ProgrammeError(
            "these chains have settlement prices and no bid or ask. State the spread to pay, in "
            "volatility points, such as `assumed_half_spread = 0.25` under [costs]"
        )


def _history(
    trade: Trade, config: StrategyConfig, market: MarketDay, today: Fixing
) -> dict[date, AdjustedFixing]:
    """The fixings from the trade's start to today, in the shares of that start."""
    observed_from = trade.observation_start or trade.start
    fixings = {}
    for day in market.calendar.sessions(trade.start, market.day - timedelta(days=1)):
        if day < observed_from:  # only a split matters yet
            if (fixing := market.source.fixing(day)) and fixing.split != 1:
                fixings[day] = market.fixing_on(day) or fixing
        elif fixing := market.fixing_on(day):
            fixings[day] = fixing
        elif day == observed_from or config.market.missing_fixing == "stop":
            mend = "Load the closes with `backtester ingest`"
            if day != observed_from:  # the first cannot be passed over
                mend += (
                    ', or set missing_fixing = "disrupted" under [market] to pass over such days'
                )
            raise DataError(f"the fixing of {day} is missing. {mend}")
    fixings[market.day] = today
    if trade.start in fixings:  # a split that day came before the trade
        fixings[trade.start] = replace(fixings[trade.start], split=1.0)
    return dict(zip(fixings, adjusted_history(fixings.values()), strict=True))


def _accrued(contract: Contract, history: dict[date, AdjustedFixing], book: TradeBook) -> Accrual:
    """Records each return so far, as a trade held from its start would have."""
    observation, today = contract.observation, max(history)
    first, *later = (day for day in history if day >= min(observation.start, today))
    previous = history[first].level
    accrual = Accrual(previous)
    for day in later:
        level, dividend, split = history[day]
        move = observation.move(previous, level, dividend)
        accrual = accrual.after(move, contract.weight(move, accrual))
        accrued = observation.scale * observation.accrued(accrual)
        book.records.returns.append(
            ObservedReturn(
                book.trade, day, previous / split, level / split, move.log_return, accrued, False
            )
        )
        previous = level
    return accrual
