"""The programme's `[[trades]]`: each is opened on its start, and held until it ends."""

from collections.abc import Iterable
from datetime import date

from backtester.errors import BacktesterError, DataError
from backtester.sharing import cached_property
from backtester.strategies.instructions import Close, HeldTrade, Instruction, Open, Resize
from backtester.strategies.sizing import keep_vega_neutral, on_trial, sized
from backtester.strategies.strategy import Declined, Strategy, TradingContext
from backtester.strategies.terms import Trade


class DatedTrades(Strategy):
    """It remembers the ids of the trades that it has entered or skipped."""

    name, saved_as = "dated", "dealt_with"
    memory: tuple[str, ...] = ()

    def owns(self, trade: str) -> bool:
        return trade in self._by_id

    def is_due(self, day: date) -> bool:
        return bool(self._due(day))

    def is_finished(self, day: date) -> bool:
        return not self._due(date.max)

    def may_change(self, trade: str, day: date) -> bool:
        return bool(self.config.exit or self._unwinding(trade, day))

    def review(self, held: HeldTrade, today: TradingContext) -> Iterable[Instruction]:
        if trade := self._unwinding(held.trade, today.day):
            return [Close(held, "the programme's unwind date", trade.unwind_value)]
        return super().review(held, today)

    def rebalance(self, today: TradingContext) -> Iterable[Resize | Close]:
        for held in today.book() if self.config.offsets else ():
            if (trade := self._by_id.get(held.trade)) and trade.offsets:
                yield from keep_vega_neutral(trade, [held], today)

    def entries(self, today: TradingContext) -> Iterable[Open]:
        dealt_with = []
        for trade in self._due(today.day):
            trial = on_trial(trade)
            try:
                _require_enterable(trial, today)
                if wait := _reason_to_wait(trial, today):
                    today.notify(trade.id, "entry_delayed", wait)
                    continue
                days_covered = ((trade.unwind or trade.expiry) - today.day).days
                yield Open(sized(trade, trial, today, days_covered))
            except Declined as why:
                today.notify(trade.id, "entry_skipped", f"The trade was not entered: {why}.")
            dealt_with.append(trade.id)
        self.memory += tuple(dealt_with)

    def _unwinding(self, name: str, day: date) -> Trade | None:
        trade = self._by_id.get(name)
        return trade if trade and trade.unwind and trade.unwind <= day else None

    @cached_property
    def _by_id(self) -> dict[str, Trade]:
        return {trade.id: trade for trade in self.config.trades}

    def _due(self, day: date) -> list[Trade]:
        dealt_with = set(self.memory)
        return [t for t in self.config.trades if t.start <= day and t.id not in dealt_with]


def _reason_to_wait(trade: Trade, today: TradingContext) -> str | None:
    if not today.has_chain():
        return "There is no chain, so the trade waits a day."
    if reason := today.quote(trade).fallback():
        term = "premium" if trade.kind.has_premium else "strike"
        return f"The trade waits a day: {reason}. If it was dealt, give its `{term}`."
    return None


def _require_enterable(trade: Trade, today: TradingContext) -> None:
    """Raises `Declined` if the trade will never be entered."""
    if (trade.unwind or trade.expiry) <= today.day:
        raise Declined(f"it had ended by {today.day}, the first day on which it could be entered")
    if trade.start < today.first_day and trade.strike is None:
        raise Declined(
            "it starts before the run does, and has no `strike` at which to take it over"
        )
    if not today.has_chain():
        return
    try:
        quote = today.quote(trade)
    except BacktesterError as error:
        message = f"Trade {trade.id!r} cannot be opened: {str(error).rstrip('.')}."
        raise (DataError if isinstance(error, DataError) else type(error))(message) from None
    was_agreed_earlier = trade.start < today.day and trade.strike is not None
    if not was_agreed_earlier and (reason := quote.unmet_condition()):
        raise Declined(reason)
