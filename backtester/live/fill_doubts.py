"""Holds the desk's fills against the orders that they answer."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from backtester.errors import DataError
from backtester.instruments.instrument import Future, Instrument, ListedOption
from backtester.live.answered import fills_on, orders_before_fills, split_by_fills
from backtester.live.summary import Alert
from backtester.live.ticket import (
    DECIMALS,
    TicketLine,
    by_traded_name,
    holdings,
    net_orders,
    netted,
)
from backtester.runs.booking import Untold
from backtester.store.database import Database
from backtester.store.ledger.batch_tables import TicketKind
from backtester.store.ledger.batch_tickets import issuing_bookings, noted_days
from backtester.store.ledger.booked_day import last_bookings
from backtester.store.ledger.restating import FillLine
from backtester.store.ledger.run_ledger import StoredRun

_MOST_OF_AN_ORDER, _LEAST_OF_AN_ORDER = 1.25, 0.5
_NEAR_THE_WHOLE = 0.25
_OPTION_FACTOR = 2.0
_FEW_TICKS = 2e-4  # of the strike, so that a cheap wing may move by more than that factor
_LINEAR_FACTOR = 1.05
_MOST_IN_FEES = 0.5  # of what the fills are worth


class _Answer(NamedTuple):
    """One instrument's order, and its fills."""

    order: TicketLine
    fills: list[FillLine]

    @property
    def filled(self) -> float:
        return math.fsum(fill.quantity for fill in self.fills)

    @property
    def is_part_of_a_lot(self) -> bool:
        """Unless the order is too, as it may be in coins or where lots are not rounded."""
        is_in_lots = isinstance(self.order.instrument, ListedOption | Future)
        return is_in_lots and _is_whole(self.order.quantity) and not _is_whole(self.filled)

    @property
    def fees(self) -> float:
        return math.fsum(fill.fees or 0.0 for fill in self.fills)

    @property
    def worth(self) -> float:
        return self.order.multiplier * math.fsum(abs(x.quantity) * x.price for x in self.fills)

    def in_size(self) -> str:
        name, ordered = self.order.instrument, self.order.quantity
        return f"{name}, {self.filled:+,g} against an order for {ordered:+,g}"


def doubts(db: Database, run: StoredRun, lines: Sequence[FillLine]) -> list[str]:
    """A warning for each day and kind of doubt. Fills that would double the position are refused.

    A day that is not booked has no orders yet.
    """
    warnings: list[str] = []
    for day in sorted({line.date for line in lines}):
        is_booked = day <= (run.last_day or date.min)
        orders = orders_before_fills(db, run, day) if is_booked else []
        if doubling := _whole_position(db, run, day, lines, orders):
            if_new = (
                "" if is_booked else f" If they are new trades, import them once {day} is booked."
            )
            raise DataError(
                f"{doubling}, so they would double it. Nothing was imported. Import only the fills "
                f"of each ticket.csv, under that ticket's date.{if_new} To book a position at the "
                "desk's own prices, start the programme on its first evening."
            )
        if is_booked:
            warnings += _changed_later(db, run, day, lines, orders)
            warnings += doubts_of_day(day, lines, orders)
    return warnings


def _whole_position(
    db: Database, run: StoredRun, day: date, lines: Sequence[FillLine], orders: list[TicketLine]
) -> str | None:
    """A first evening's `catch-up.csv` buys what the backtest before it holds already. Its fills
    may be dated that evening or the next morning, and may come before either is booked."""
    kinds = {each: ticket.kind for each, ticket in noted_days(db, run, None).items()}
    is_first = kinds.get(day) in (TicketKind.holdings, TicketKind.paper)
    is_under_way = any(each < day and kind is TicketKind.orders for each, kind in kinds.items())
    before = last_bookings(db, run, 1, day - timedelta(days=1))
    if not before or (is_under_way and not is_first):
        return None
    carried, named = by_traded_name(netted(holdings(db, run, before[0].number))), _by_name(orders)
    filled, repeats = _filled([x for x in lines if x.quantity], day), 0
    for name, lots in filled.items():
        ordered = named[name].quantity if name in named else 0.0
        whole = carried.get(name, 0.0) + ordered
        repeats += abs(lots - whole) < _NEAR_THE_WHOLE * min(abs(whole), abs(lots - ordered))
    # With no catch-up of that date, a few fills may be of the size held by chance.
    if repeats <= max(len(filled), 0 if is_first else len(carried)) / 2:
        return None
    return (
        f"These look like the fills of a first evening's catch-up: on {day}, {repeats} of "
        f"{len(filled)} instruments are filled in the size of the whole position. The ledger holds "
        "that already, from the days before"
    )


def _filled(lines: Sequence[FillLine], day: date) -> dict[str, float]:
    filled = defaultdict[str, float](float)
    for line in lines:
        if line.date == day:
            filled[line.instrument] += line.quantity
    return filled


def _changed_later(
    db: Database, run: StoredRun, day: date, lines: Sequence[FillLine], orders: list[TicketLine]
) -> list[str]:
    """Fills of the first ticket alone are then held against orders that it does not show."""
    if len(issued := issuing_bookings(db, run, day)) < 2:
        return []
    first, whole = (
        defaultdict(float, {name: order.quantity for name, order in _by_name(each).items()})
        for each in (net_orders(db, run, issued[0]), orders)
    )
    changed = [
        name
        for name, lots in _filled(lines, day).items()
        if round(first[name] - whole[name], DECIMALS)
        and _answers_one_file(lots, first[name], whole[name])
    ]
    if not changed:
        return []
    name, files = changed[0], " and ".join(f"restated-{number}.csv" for number in issued[1:])
    return [
        f"Instruments filled on {day} whose order a later file changed ({files}): {len(changed)}, "
        f"such as {name}, {first[name]:+,g} on the ticket and {whole[name]:+,g} in all. Fills are "
        "held against the whole order, so import those of all the evening's files together."
    ]


def _answers_one_file(filled: float, first: float, whole: float) -> bool:
    """By what it is nearest to, since each file rounds its own quantities, as may the desk."""
    return min(abs(filled - first), abs(filled - (whole - first))) < abs(filled - whole)


def doubts_of_day(day: date, lines: Sequence[FillLine], orders: list[TicketLine]) -> list[str]:
    fills = defaultdict[str, list[FillLine]](list)
    for line in lines:
        if line.quantity and line.date == day:
            fills[line.instrument].append(line)
    return list(_of_a_day(day, fills, _by_name(orders)))


def early_fill_alerts(db: Database, run: StoredRun, day: date, untold: Untold) -> list[Alert]:
    """For fills that were stored before the day's ticket was written."""
    if not (fills := fills_on(db, run, day)):
        return []
    orders = orders_before_fills(db, run, day, untold)
    alerts = [Alert("fills_queried", doubt) for doubt in doubts_of_day(day, fills, orders)]
    if doubling := _whole_position(db, run, day, fills, orders):
        mend = "To withdraw them, import them again with quantities of 0, before you trade."
        alerts.insert(0, Alert("fills_queried", f"{doubling}, so they have doubled it. {mend}"))
    if left_off := split_by_fills(run, orders, fills)[1]:
        largest = max(left_off, key=lambda x: abs(x.quantity * (x.price or 0.0) * x.multiplier))
        message = (
            f"The desk's fills of {day} came before its ticket, which leaves out the orders that "
            f"they answer: {len(left_off)}, the largest for {largest.quantity:+,g} "
            f"{largest.instrument}. The next ticket makes up any difference. To do so sooner, "
            "trade it and import the whole day's fills again."
        )
        alerts.append(Alert("already_filled", message))
    return alerts


def _by_name(orders: list[TicketLine]) -> dict[str, TicketLine]:
    """The underlying's own symbol answers all its forwards together."""
    named = {str(order.instrument): order for order in orders}
    for order in orders:
        if (spot := order.instrument.traded_as) != order.instrument:
            earlier = named[str(spot)].quantity if str(spot) in named else 0.0
            named[str(spot)] = order._replace(instrument=spot, quantity=earlier + order.quantity)
    return named


def _of_a_day(
    day: date, fills: dict[str, list[FillLine]], orders: dict[str, TicketLine]
) -> Iterator[str]:
    answers = [_Answer(orders[name], same) for name, same in fills.items() if name in orders]
    if opposed := [each for each in answers if each.filled * each.order.quantity < 0]:
        yield (
            f"Instruments filled on {day} on the other side from their order: {len(opposed)}, "
            f"such as {opposed[0].in_size()}."
        )
    if misfits := [each for each in answers if _is_far_in_size(each.filled, each.order.quantity)]:
        worst = max(misfits, key=lambda each: abs(each.filled - each.order.quantity))
        yield (
            f"Instruments filled on {day} far from their order's size: {len(misfits)}, such as "
            f"{worst.in_size()}. The position is now what was filled."
        )
    if parts := [each for each in answers if each.is_part_of_a_lot]:
        yield (
            f"Instruments filled on {day} in part of a lot: {len(parts)}, such as "
            f"{parts[0].in_size()}."
        )
    if dear := [each for each in answers if each.fees > _MOST_IN_FEES * each.worth > 0]:
        yield (
            f"Instruments filled on {day} with fees over half of their worth: {len(dear)}, such as "
            f"{dear[0].order.instrument}, {dear[0].fees:,.2f} on {dear[0].worth:,.2f}."
        )
    far = [
        (fill, order)
        for order, same in answers
        for fill in same
        if order.price is not None and _is_far_in_price(fill.price, order.price, order.instrument)
    ]
    if far:
        fill, order = far[0]
        yield (
            f"Fills on {day} far from the booked price: {len(far)}, such as {fill.instrument} at "
            f"{fill.price:g} against {order.price:g}. "
            f"Prices are in {order.instrument.currency} for one unit of the underlying."
        )
    if extra := sorted(fills.keys() - orders.keys()):
        yield (
            f"Instruments filled on {day} with no order: {len(extra)}, such as {extra[0]}. They "
            "add to the position. If they answer an earlier ticket, use its date or --next-day."
        )


def _is_whole(lots: float) -> bool:
    return round(lots, DECIMALS).is_integer()


def _is_far_in_size(filled: float, ordered: float) -> bool:
    """Rounding to a whole lot is not far, and nor is the other side, which is told apart."""
    if filled * ordered < 0 or abs(filled - ordered) < 1:
        return False
    return not _LEAST_OF_AN_ORDER * abs(ordered) <= abs(filled) <= _MOST_OF_AN_ORDER * abs(ordered)


def _is_far_in_price(price: float, booked: float, instrument: Instrument) -> bool:
    """As is a price for a whole lot, in coin, or with a wrong digit."""
    low, high = sorted((price, booked))
    if isinstance(instrument, ListedOption):
        return high > _OPTION_FACTOR * low + _FEW_TICKS * instrument.strike
    return high > _LINEAR_FACTOR * low
