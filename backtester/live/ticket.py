"""Order tickets: what to trade, net of all the programme's trades."""

import csv
import io
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from itertools import islice
from typing import Any, NamedTuple

from backtester.instruments.instrument import Instrument, ListedOption, parse_instrument
from backtester.ledger.records import DayRecords
from backtester.live.symbols import exchange_symbol, in_ticket_order, tick_of
from backtester.market.source import MarketSource
from backtester.market.underlyings import Underlying
from backtester.spreadsheet_text import as_text
from backtester.store.database import Database
from backtester.store.ledger import ledger_tables as tables
from backtester.store.ledger.booked_day import (
    TradeFacts,
    booked_rows,
    booked_strips,
    bookings_back_from,
    trade_facts,
)
from backtester.store.ledger.run_ledger import StoredRun

COLUMNS = ("date", "symbol", "side", "lots", "bid", "ask", "price", "description")
BOOK_COLUMNS = ("underlying", "currency")
DECIMALS = 6

_LONGEST_CLOSURE = 20  # of one market, in sessions of the others

Line = tuple[str, Instrument]
"""With the symbol of the underlying that it hedges, since dealers' swaps do not name theirs."""

Lots = Mapping[Line, float]
LotsByTrade = dict[str, dict[Line, float]]


class TicketLine(NamedTuple):
    """A purchase is positive. `price` is that of the paper fill, if there is one."""

    instrument: Instrument
    quantity: float
    bid: float | None = None
    ask: float | None = None
    price: float | None = None
    underlying: str = ""
    multiplier: float = 1.0

    @property
    def line(self) -> Line:
        return self.underlying, self.instrument


def net_orders(db: Database, run: StoredRun, booking: int) -> list[TicketLine]:
    """What one booking traded, without what crossed between trades."""
    kinds = tables.option_fills, tables.margined_fills
    return _net_orders(db, run, *(booked_rows(db, run, booking, table) for table in kinds))


def replayed_orders(db: Database, run: StoredRun, records: DayRecords) -> list[TicketLine]:
    return _net_orders(db, run, records.option_fills, records.margined_fills)


def _net_orders(
    db: Database, run: StoredRun, options: list[Any], others: list[Any]
) -> list[TicketLine]:
    options, others = ([row for row in rows if not row.crossed] for rows in (options, others))
    facts = trade_facts(db, run, (row.trade for row in options + others))
    same: defaultdict[Line, list[TicketLine]] = defaultdict(list)
    for row in options:
        owner = facts[row.trade]
        for option, (lots, price, _cost, bid, ask) in _options(row, owner):
            fill = TicketLine(option, lots, bid, ask, price, multiplier=row.multiplier)
            same[owner.underlying, option].append(fill)
    for row in others:
        line = _line_of(row, facts[row.trade])
        lot = row.multiplier or 1.0
        same[line].append(TicketLine(line[1], row.quantity, price=row.price, multiplier=lot))
    orders = []
    for line in sorted(same, key=_in_order):
        fills = same[line]
        quantity = sum(fill.quantity for fill in fills)
        if round(quantity, DECIMALS):
            cash = sum(fill.quantity * fill.price for fill in fills if fill.price is not None)
            price = cash / quantity
            orders.append(fills[0]._replace(quantity=quantity, price=price, underlying=line[0]))
    return orders


def booked_prices(db: Database, run: StoredRun, booking: int) -> dict[Line, float | None]:
    """The paper fill of what it traded, and the mark of any other delta or swap that it holds."""
    held = booked_rows(db, run, booking, tables.margined_positions)
    facts = trade_facts(db, run, (row.trade for row in held))
    marks = {_line_of(row, facts[row.trade]): row.price for row in held}
    return marks | {order.line: order.price for order in net_orders(db, run, booking)}


def holdings(db: Database, run: StoredRun, booking: int) -> LotsByTrade:
    """A strategy whose market was shut or disrupted that day holds what it held before."""
    strategies = len(run.strategies)
    held: LotsByTrade = {}
    seen: set[str | None] = set()
    for number in islice(bookings_back_from(db, run, booking), _LONGEST_CLOSURE):
        booked = booked_holdings(db, run, number)
        facts = trade_facts(db, run, booked)
        held |= {trade: lots for trade, lots in booked.items() if facts[trade].strategy not in seen}
        seen |= {each.strategy for each in facts.values()}
        if len(seen) >= strategies:
            break
    return held


def booked_holdings(db: Database, run: StoredRun, booking: int) -> LotsByTrade:
    """Of the trades that were marked that day."""
    kinds = tables.trade_days, tables.margined_positions
    marked, others = (booked_rows(db, run, booking, table) for table in kinds)
    return _by_trade(db, run, marked, booked_strips(db, run, booking), others)


def replayed_holdings(db: Database, run: StoredRun, records: DayRecords) -> LotsByTrade:
    return _by_trade(
        db, run, records.trade_days, records.option_positions, records.margined_positions
    )


def _by_trade(
    db: Database, run: StoredRun, marked: list[Any], options: list[Any], others: list[Any]
) -> LotsByTrade:
    facts = trade_facts(db, run, (row.trade for row in marked))
    held: LotsByTrade = {trade: {} for trade in facts}
    for row in options:
        owner = facts[row.trade]
        for option, (lots, _mark, _is_quoted) in _options(row, owner):
            held[row.trade][owner.underlying, option] = lots
    for row in others:
        held[row.trade][_line_of(row, facts[row.trade])] = row.quantity
    return held


def netted(held: LotsByTrade) -> dict[Line, float]:
    net: defaultdict[Line, float] = defaultdict(float)
    for lots in held.values():
        for line, quantity in lots.items():
            net[line] += quantity
    return dict(net)


def by_traded_name(lots: Lots) -> dict[str, float]:
    """As a broker counts them: an underlying's forwards are all one."""
    net: defaultdict[str, float] = defaultdict(float)
    for (_, instrument), quantity in lots.items():
        net[str(instrument.traded_as)] += quantity
    return dict(net)


def _options(row: Any, owner: TradeFacts) -> Iterator[tuple[ListedOption, list[float]]]:
    """From a stored row, or a day's own record."""
    terms = owner.underlying, owner.currency, row.expiry, row.root
    rows = json.loads(row.options) if "options" in row._fields else row.rows.tolist()
    for strike, is_call, *figures in rows:
        yield ListedOption(*terms, strike, bool(is_call)), figures


def _line_of(row: Any, owner: TradeFacts) -> Line:
    return owner.underlying, parse_instrument(row.instrument, owner.underlying, owner.currency)


def _in_order(line: Line) -> tuple[object, ...]:
    return line[0], *in_ticket_order(line[1])


def differences(before: Lots, after: Lots) -> list[TicketLine]:
    """The orders that turn one set of holdings into another, both as of the same close."""
    changes = {each: after.get(each, 0.0) - before.get(each, 0.0) for each in {*before, *after}}
    net: defaultdict[Line, float] = defaultdict(float)
    for (symbol, instrument), change in changes.items():
        net[symbol, instrument.traded_as] += change
    return [
        TicketLine(what, changes[symbol, what], underlying=symbol)
        for symbol, what in sorted(changes, key=_in_order)
        # To sell one forward and buy as much of another is to do nothing.
        if round(changes[symbol, what], DECIMALS) and round(net[symbol, what.traded_as], DECIMALS)
    ]


def with_quotes(order: TicketLine, source: MarketSource, day: date) -> TicketLine:
    option = order.instrument
    if not isinstance(option, ListedOption) or not (quotes := source.quotes(day, option.series)):
        return order
    sides = (
        (quotes.call_bid, quotes.call_ask) if option.is_call else (quotes.put_bid, quotes.put_ask)
    )
    bids, asks = (side[quotes.strikes == option.strike].tolist() for side in sides)
    return order._replace(bid=bids[0], ask=asks[0]) if bids else order


def ticket_text(orders: Iterable[TicketLine], day: date, *underlyings: Underlying) -> str:
    """With more than one underlying, each line names its own, and the currency of its prices."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    by_symbol, is_book = {each.symbol: each for each in underlyings}, len(underlyings) > 1
    writer.writerow([*COLUMNS, *(BOOK_COLUMNS if is_book else ()), "limit"])
    for order in orders:
        underlying = by_symbol.get(order.underlying, underlyings[0])
        symbol = exchange_symbol(order.instrument, underlying)
        side = "buy" if order.quantity > 0 else "sell"
        numbers = map(_number, (abs(order.quantity), order.bid, order.ask, order.price))
        row = [day, as_text(symbol), side, *numbers, as_text(str(order.instrument))]
        if is_book:
            row += [as_text(underlying.symbol), as_text(underlying.currency)]
        writer.writerow([*row, _number(_limit(order, underlying))])
    return text.getvalue()


def _limit(order: TicketLine, underlying: Underlying) -> float | None:
    """A price on the exchange's grid, at which the order would have traded at the close."""
    is_purchase = order.quantity > 0
    if isinstance(order.instrument, ListedOption):
        is_in_coin = underlying.calendar == "DERIBIT"  # and the ticket's prices are not
        return None if is_in_coin else (order.ask if is_purchase else order.bid) or None
    if not (order.price and (tick := tick_of(order.instrument, underlying))):
        return None
    ticks = round(order.price / tick, DECIMALS)
    return tick * (math.ceil(ticks) if is_purchase else math.floor(ticks))


def _number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:.{DECIMALS}f}".rstrip("0").rstrip(".")
