"""One booked session as the desk reads it: P&L by cause, risk and alerts."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from typing import Any, NamedTuple

from backtester.ledger.causes import CAUSES
from backtester.ledger.journal import PNL_COLUMNS, UNITS_PER_CURRENCY, money_places
from backtester.ledger.notices import gravity, is_material
from backtester.live.against_backtest import AgainstBacktest
from backtester.live.ticket import net_orders
from backtester.market.market import inputs_of
from backtester.reports.held_book import held_book
from backtester.reports.risk_table import risk_table
from backtester.risk.greeks import Greeks
from backtester.store.database import Database
from backtester.store.ledger import ledger_tables as tables
from backtester.store.ledger.booked_day import (
    Booking,
    TradeFacts,
    booked_rows,
    booked_strips,
    fx_rates,
    pnl_to_date,
    trade_facts,
)
from backtester.store.ledger.run_ledger import StoredRun
from backtester.store.market.arrivals import quarantine_reason
from backtester.store.market.stored_market import StoredMarket
from backtester.strategies.risk_limits import RiskLimits

_EXPIRY_SESSIONS = 3
_EDGE_DEVIATIONS = 3
_STALE_RATES_SESSIONS = 3
_FX = "fx"
_PLACES = {"pnl": 0, "pnl_to_date": 0, "value": 0, "implied_vol": 2, "vega": 0, "net_delta": 2}


class Alert(NamedTuple):
    code: str
    message: str

    def __str__(self) -> str:
        return f"Alert {self.code}: {self.message}"


class TradeRisk(NamedTuple):
    """`value`, `vega` and `implied_vol` are the contract's. `net_delta` includes all its hedge.

    With no contract they are those of the options held. Money is in the trade's own `currency`.
    """

    trade: str
    expiry: date
    pnl: float
    pnl_to_date: float
    value: float
    implied_vol: float | None
    vega: float
    net_delta: float
    strategy: str | None
    underlying: str
    currency: str


class BookRisk(NamedTuple):
    """The total row of `risk`: contracts and hedges together. None is a figure that is not known.

    The figures that take history are worked out only if they have a limit.
    """

    figures: dict[str, float | None]
    notes: list[str]

    def lines(self, currency: str) -> list[str]:
        places = money_places(self.figures.values())
        cells = ("" if x is None else f"{x:z,.{places}f}" for x in self.figures.values())
        table = [("risk", *self.figures), (f"total, {currency}", *cells)]
        return [*_aligned(table), *(f"Note: {note}" for note in self.notes)]


@dataclass(frozen=True)
class Summary:
    """`pnl`, `causes` and `greeks` are in `currency`. `fixing` is the first underlying's."""

    run: str
    date: date
    currency: str
    fixing: float | None
    pnl: float
    causes: dict[str, float]
    risk: list[TradeRisk]
    orders: int
    alerts: list[Alert]
    fixings: dict[str, float | None] = field(default_factory=dict)
    against_backtest: AgainstBacktest | None = None
    greeks: BookRisk | None = None

    def as_record(self) -> dict[str, Any]:
        rows = {name: [row._asdict() for row in getattr(self, name)] for name in ("risk", "alerts")}
        against = self.against_backtest and self.against_backtest._asdict()
        greeks = self.greeks and self.greeks.figures | {"notes": self.greeks.notes}
        return vars(self) | rows | {"against_backtest": against, "greeks": greeks}

    def __str__(self) -> str:
        fixing = f"Fixing {self.fixing:,.2f}. " if self.fixing else ""
        if len(self.fixings) > 1:
            levels = (f"{s} {x:,.2f}" if x else f"{s} none" for s, x in self.fixings.items())
            fixing = f"Fixings: {', '.join(levels)}. "
        alerts = sorted(self.alerts, key=lambda alert: gravity(alert.code))
        lines = [f"{self.run}, {self.date}"]
        if material := [str(alert) for alert in alerts if is_material(alert.code)]:
            lines += [*material, ""]
        lines.append(
            f"{fixing}P&L {self.pnl:z,.0f} {self.currency}. Orders on the ticket: {self.orders}."
        )
        if self.against_backtest:
            lines.append(str(self.against_backtest))
        if causes := [(name, f"{x:z,.0f}") for name, x in self.causes.items() if round(x)]:
            lines += ["", *_aligned([("cause", "amount"), *causes])]
        if self.risk:
            is_plain = len(self.fixings) < 2 and self.risk[0].currency == self.currency
            lines += ["", *_aligned(_risk_table(self.risk, is_plain))]
        if self.greeks and self.risk:
            lines += ["", *self.greeks.lines(self.currency)]
        if informative := [str(alert) for alert in alerts if not is_material(alert.code)]:
            lines += ["", *informative]
        return "\n".join(lines)


def summarise(
    db: Database, markets: Mapping[str, StoredMarket], run: StoredRun, booking: Booking
) -> Summary:
    rows, day = partial(booked_rows, db, run, booking.number), booking.day
    inputs, marked = json.loads(rows(tables.bookings)[0].inputs), rows(tables.trade_days)
    fixings = {symbol: _fixing(inputs_of(inputs, symbol, run.underlying)) for symbol in markets}
    facts = trade_facts(db, run, (row.trade for row in marked))
    risk = [
        TradeRisk(
            row.trade,
            row.expiry,
            sum(getattr(row, name) for name in PNL_COLUMNS) / UNITS_PER_CURRENCY,
            pnl_to_date(db, run, row.trade, day),
            row.value / UNITS_PER_CURRENCY,
            row.implied_vol,
            row.vega,
            row.net_delta,
            facts[row.trade].strategy,
            facts[row.trade].underlying,
            facts[row.trade].currency,
        )
        for row in marked
    ]
    notices = rows(tables.notices)
    returns, endings = map(rows, (tables.returns, tables.endings))
    options = booked_strips(db, run, booking.number)
    of_market, of_trades = list[Alert](), list[Alert]()
    for symbol, source in markets.items():
        own = {each.trade: each for each in risk if each.underlying == symbol}
        held = [row for row in options if row.trade in own]
        name, fixing = f"{symbol} " if len(markets) > 1 else "", fixings[symbol]
        of_market += _jumps([row for row in returns if row.trade in own], day, name)
        if (own or notices) and source.calendar.is_session(day):
            of_market += _doubtful_data(db, source, day)
        strips = [row for row in held if not facts[row.trade].is_listed]
        of_trades += _edges(strips, risk, fixing, source.underlying.annualisation)
        ended = {row.trade: row for row in endings if row.trade in own}
        settled = (row for row in ended.values() if row.status == "settled")
        of_trades += (_settled(row, facts[row.trade]) for row in settled)
        for each in (each for each in own.values() if each.trade not in ended):
            listed = [row for row in held if row.trade == each.trade and facts[row.trade].is_listed]
            of_trades += _expiry(each, listed, fixing, source, day)
    said = [Alert(n.code, f"{n.trade}: {n.message}" if n.trade else n.message) for n in notices]
    causes = _causes(db, run, booking, facts)
    return Summary(
        run.name,
        day,
        run.currency,
        fixings[run.underlying],
        causes.total() / UNITS_PER_CURRENCY,
        {name: causes[name] / UNITS_PER_CURRENCY for name in (*CAUSES, _FX) if name in causes},
        risk,
        len(net_orders(db, run, booking.number)),
        list(dict.fromkeys([*of_market, *said, *of_trades])),
        fixings,
    )


def with_risk(summary: Summary, db: Database, limits: RiskLimits | None) -> Summary:
    """With the book's greeks, and an alert for each limit that is breached."""
    with_vol = bool(limits and limits.delta_with_vol)
    try:
        book = held_book(db, summary.run, summary.date)
        risk = risk_table(book, checks_tail=True, with_vol=with_vol)
    except Exception as error:  # as from a plugin's model: the evening must still be published
        alert = Alert("no_risk", f"There are no greeks, and no limit is checked. {error}")
        return replace(summary, alerts=[*summary.alerts, alert])
    figures = {name: risk.total[name] for name in Greeks._fields}
    if not with_vol:
        del figures["delta_with_vol"]
    alerts = [Alert(*breach) for breach in risk.breaches]
    notes = [note for note in risk.warnings if all(note != alert.message for alert in alerts)]
    greeks = BookRisk(figures | (risk.tail._asdict() if risk.tail else {}), notes)
    return replace(summary, greeks=greeks, alerts=[*summary.alerts, *alerts])


def _fixing(inputs: Mapping[str, str]) -> float | None:
    read = inputs.get("fixing", "missing")
    return None if read == "missing" else float(read.split()[0])


def _causes(
    db: Database, run: StoredRun, booking: Booking, facts: Mapping[str, TradeFacts]
) -> Counter[str]:
    """In units of the programme's currency, with what the rates made of earlier P&L."""
    rows, rates = partial(booked_rows, db, run, booking.number), fx_rates(db, run, booking.number)
    units: Counter[str] = Counter()
    for row in rows(tables.causes):
        units[row.cause] += round(row.units * rates[facts[row.trade].currency])
    if fx_effect := sum(row.fx_effect for row in rows(tables.strategy_totals)):
        units[_FX] = fx_effect
    return units


def _jumps(returns: list[Any], day: date, whose: str) -> list[Alert]:
    moves = [math.expm1(row.log_return) for row in returns if row.is_jump and row.date == day]
    return [
        Alert("jump", f"The {whose}fixing moved {move:+.2%}, which is a jump.")
        for move in moves[:1]
    ]


def _doubtful_data(db: Database, source: StoredMarket, day: date) -> Iterator[Alert]:
    symbol = source.underlying.symbol
    if not source.listed(day) and (reason := quarantine_reason(db, symbol, day)):
        yield Alert("quarantined", f"The {symbol} chain is quarantined: {reason}.")
    curve = source.rates(day)
    if curve and source.calendar.expected_returns(curve.as_of, day) > _STALE_RATES_SESSIONS:
        yield Alert("stale_rates", f"The latest interest rates are those of {curve.as_of}.")


def _edges(
    positions: list[Any], risk: list[TradeRisk], fixing: float | None, annualisation: float
) -> Iterator[Alert]:
    """Near is within one jump, at the trade's implied volatility."""
    volatilities = {each.trade: each.implied_vol for each in risk}
    for row in positions:
        strikes = sorted({strike for strike, *_ in row.rows.tolist()})
        if not (fixing and (volatility := volatilities[row.trade]) and len(strikes) > 2):
            continue
        room, end, strike = min(
            (math.log(fixing / strikes[0]), "lowest", strikes[0]),
            (math.log(strikes[-1] / fixing), "highest", strikes[-1]),
        )
        if room < _EDGE_DEVIATIONS * volatility / 100 / math.sqrt(annualisation):
            where = f"{abs(strike / fixing - 1):.1%} {'from' if room >= 0 else 'beyond'}"
            yield Alert(
                "strip_edge",
                f"{row.trade}: the fixing is {where} the {end} {row.root} {row.expiry} strike "
                f"held, {strike:g}. Past it the strip no longer hedges.",
            )


def _settled(ending: Any, facts: TradeFacts) -> Alert:
    if facts.is_synthetic:
        return Alert("settled", f"{ending.trade} has expired. It had no contract to pay.")
    paid = ending.payoff / UNITS_PER_CURRENCY
    return Alert("settled", f"{ending.trade} settled for {paid:z,.2f} {facts.currency}.")


def _expiry(
    risk: TradeRisk, listed: list[Any], fixing: float | None, source: StoredMarket, day: date
) -> Iterator[Alert]:
    """`listed` are the options of a trade that is nothing else."""
    left = source.calendar.expected_returns(day, risk.expiry)
    if not 0 < left <= _EXPIRY_SESSIONS:
        return
    when = "the next session" if left == 1 else f"in {left} sessions"
    message = f"{risk.trade} expires on {risk.expiry}, {when}."
    in_the_money = [
        f"{lots:+,g} of the {strike:g} {'call' if is_call else 'put'}"
        for row in listed
        for strike, is_call, lots, *_ in row.rows.tolist()
        if fixing and (fixing > strike if is_call else fixing < strike)
    ]
    if in_the_money:
        message += f" In the money: {', '.join(in_the_money)}."
        if source.underlying.american:
            message += " The books settle them in cash, but the exchange delivers shares."
    yield Alert("expiry", message)


def _risk_table(risk: list[TradeRisk], is_plain: bool) -> list[tuple[str, ...]]:
    """A plain one is all of one underlying, in the programme's currency."""
    labels = () if is_plain else ("underlying", "currency")
    table = [("trade", "expiry", *_PLACES, *labels)]
    for each in risk:
        row = each._asdict()
        numbers = ("" if row[x] is None else f"{row[x]:z,.{n}f}" for x, n in _PLACES.items())
        table.append((each.trade, str(each.expiry), *numbers, *(row[name] for name in labels)))
    return table


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
