"""The programme's `[roll]`: a new trade whenever the last has ended, or every so many days."""

from collections.abc import Iterable
from datetime import date, timedelta
from functools import partial
from itertools import count

from backtester.errors import DataError
from backtester.market.calendar import Calendar
from backtester.strategies.instructions import Close, HeldTrade, Instruction, Open, Resize
from backtester.strategies.programme import StrategyConfig
from backtester.strategies.sizing import keep_vega_neutral
from backtester.strategies.strategy import Declined, Strategy, TradingContext
from backtester.strategies.tenor import Tenor

RESTRUCK = "restruck"
"""The tag of a trade that replaces one on which profit was taken."""


class Rolling(Strategy):
    """It remembers the day until which it waits, if there is one, and that to which it has spent
    its budget."""

    name, saved_as = "roll", "next_entry"
    memory: date | None = None
    also_saved = ("funded_until",)
    funded_until: date | None = None

    def __init__(self, config: StrategyConfig) -> None:
        roll = config.roll
        assert roll
        self.config, self._roll = config, roll
        self._tenor = Tenor(
            "The roll",
            roll.kind,
            roll.tenor_days,
            roll.days_before_expiry,
            roll.every_days,
            roll.common_expiries,
        )

    def is_due(self, day: date) -> bool:
        first = max(self._roll.start or date.min, self.memory or date.min)
        return first <= day <= (self._roll.end or day)

    def is_finished(self, day: date) -> bool:
        return bool(self._roll.end and self._roll.end <= day)

    def may_change(self, trade: str, day: date) -> bool:
        return bool(self.config.exit or self._roll.days_before_expiry)

    def leaves(self, expiry: date, day: date, calendar: Calendar) -> bool:
        """Whether a trade with that expiry is to be closed early, on that day."""
        is_early = bool(self._roll.days_before_expiry)
        return is_early and self._tenor.last_session(expiry, calendar) <= day

    def review(self, held: HeldTrade, today: TradingContext) -> Iterable[Instruction]:
        if self.leaves(held.expiry, today.day, today.calendar):
            early = self._roll.days_before_expiry
            yield Close(held, f"the roll leaves each trade {early} days before its expiry")
            return
        for change in super().review(held, today):
            yield change
            left = sum(each.size for each in today.book() if each == held)
            takes_profit = not isinstance(change, Open) and change.takes_profit
            if takes_profit and left < held.size and self.config.exit and self.config.exit.restrike:
                yield from self._restrike(held, held.size - left, today)
            elif not left:
                self._pause(held, today)

    def rebalance(self, today: TradingContext) -> Iterable[Resize | Close]:
        if not self._roll.offsets:
            return ()
        own = [held for held in today.book() if self.owns(held.trade)]
        return keep_vega_neutral(self._roll, own, today)

    def entries(self, today: TradingContext) -> Iterable[Open]:
        every = self._roll.every_days
        if not every and any(map(self.owns, today.held_ids())):
            return
        trade_to = partial(self._roll.trade, f"{self.id_prefix}{today.day}", today.day)
        try:
            entry = self._tenor.entry(trade_to, today, self.funded_until)
        except Declined as why:
            today.notify(None, "entry_skipped", f"The roll did not trade: {why}.")
        else:
            if entry is None:
                return
            yield entry
            if self._roll.premium_share:
                self.funded_until = self._tenor.last_day(entry.trade.expiry, today)
        # A ladder keeps to its dates, so that a holiday does not put off all its later entries.
        due, self.memory = self.memory or today.day, None
        if every:
            self.memory = due + timedelta(days=((today.day - due).days // every + 1) * every)

    def _restrike(self, sold: HeldTrade, size: float, today: TradingContext) -> Iterable[Open]:
        """As much as was sold, to the same expiry, struck by the roll's terms at today's prices."""
        taken = today.held_ids()
        names = (f"{self.id_prefix}{today.day}-restruck{n if n > 1 else ''}" for n in count(1))
        name = next(name for name in names if name not in taken)
        trade = self._roll.trade(name, today.day, sold.expiry).sized(size)
        trade = trade.model_copy(update={"tags": [RESTRUCK]})
        try:
            today.quote(trade)
        except DataError as error:
            message = f"{sold.trade} was not struck again: {str(error).rstrip('.')}."
            today.notify(None, "entry_skipped", message)
        else:
            yield Open(trade)

    def _pause(self, stopped: HeldTrade, today: TradingContext) -> None:
        if self.config.exit and (wait := self.config.exit.wait_days) is not None:
            day = today.day + timedelta(days=wait)
        else:
            day = (
                today.day if self._roll.every_days else self._tenor.last_day(stopped.expiry, today)
            )
        if day > max(today.day, self.memory or today.day):
            today.notify(None, "roll_paused", f"The roll enters no trade until {day}.")
            self.memory = day
