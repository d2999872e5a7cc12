"""The programme's decisions: which trades to open today, and which to unwind."""

from collections.abc import Sequence
from datetime import timedelta

from backtester.engine.events import Exit
from backtester.engine.opening import choose_root, open_position
from backtester.engine.programme import Programme, Roll, Terms, Trade
from backtester.engine.state import Position, State
from backtester.errors import BacktesterError, DataError
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.market.quotes import Fixing

ROLL_PREFIX = "roll-"
_EXPIRIES_TRIED = 3


def exit_due(position: Position, programme: Programme, market: MarketDay) -> Exit | None:
    for trade in programme.trades:
        if trade.id == position.trade and trade.unwind and trade.unwind <= market.day:
            return Exit("the programme's unwind date", trade.unwind_value)
    return None


def trades_due(state: State, programme: Programme, market: MarketDay) -> list[Trade]:
    return [t for t in programme.trades if t.start <= market.day and t.id not in state.dealt_with]


def roll_is_due(roll: Roll, positions: Sequence[Position], market: MarketDay) -> bool:
    if not (roll.start or market.day) <= market.day <= (roll.end or market.day):
        return False
    return not any(p.is_open and p.trade.startswith(ROLL_PREFIX) for p in positions)


def skip_reason(trade: Trade, state: State, market: MarketDay) -> str | None:
    """Why a dated trade will never be entered."""
    if (trade.unwind or trade.expiry) <= market.day:
        return f"it had ended by {market.day}, the first day on which it could be entered"
    if trade.start < state.first_day and trade.strike is None:
        return "it starts before the run does, and has no `strike` at which to take it over"
    return None


def open_dated(
    trade: Trade, programme: Programme, market: MarketDay, fixing: Fixing, records: DayRecords
) -> Position | None:
    """None on a day with no chain: the trade waits for the next."""
    if not market.listed:
        records.notify(trade.id, "entry_delayed", "There is no chain, so the trade waits a day.")
        return None
    try:
        position = open_position(trade, programme, market, fixing, records)
    except BacktesterError as error:
        message = f"Trade {trade.id!r} cannot be opened: {str(error).rstrip('.')}."
        raise (DataError if isinstance(error, DataError) else type(error))(message) from None
    if trade.start < market.day:
        records.notify(
            trade.id,
            "seasoned_entry",
            f"The trade started on {trade.start}. Its hedge starts today, and its value so far "
            "is booked as `edge`.",
        )
    return position


def open_roll(
    roll: Roll, programme: Programme, market: MarketDay, fixing: Fixing, records: DayRecords
) -> Position | None:
    """On the usable expiry nearest the tenor. With none, the roll says why and waits a day."""
    root, goal = choose_root(programme, market), market.day + timedelta(days=roll.tenor_days)
    expiries = sorted(roll.kind.expiries(market, root), key=lambda day: (abs(day - goal), day))
    terms = roll.model_dump(include={*Terms.model_fields, *(roll.model_extra or {})})
    reasons = [] if expiries else [f"no later {root} expiry is listed"]
    for expiry in expiries[:_EXPIRIES_TRIED]:
        trade = Trade(id=f"{ROLL_PREFIX}{market.day}", start=market.day, expiry=expiry, **terms)
        attempt = DayRecords(market.day)
        try:
            position = open_position(trade, programme, market, fixing, attempt)
        except DataError as error:
            reasons.append(str(error).rstrip("."))
            continue
        if "expiry" not in position.horizons or position.horizons["expiry"].listed:
            records.openings += attempt.openings
            records.notices += attempt.notices
            if reasons:
                records.notify(trade.id, "other_expiry", f"The roll took {expiry}: {reasons[0]}.")
            return position
        reasons.append(f"{root} {expiry} has too few quotes to show a smile")
    records.notify(None, "entry_skipped", f"The roll did not trade: {reasons[0]}.")
    return None
