"""A new trade on the listed expiry that is nearest to a tenor."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

from backtester.errors import DataError
from backtester.instruments.contract import Contract
from backtester.instruments.vix_options import VixOption
from backtester.ledger.records import Notice
from backtester.market.calendar import Calendar
from backtester.strategies.instructions import Open
from backtester.strategies.sizing import on_trial, sized
from backtester.strategies.strategy import Declined, TradingContext
from backtester.strategies.terms import Trade

_EXPIRIES_TRIED = 3


@dataclass(frozen=True)
class Tenor:
    """`trader` begins its notices. A budget pays for `every_days`, or else for the trade's life."""

    trader: str
    kind: type[Contract]
    days: int
    days_before_expiry: int = 0
    every_days: int | None = None
    common_expiries: bool = False

    def entry(
        self,
        trade_to: Callable[[date], Trade],
        today: TradingContext,
        funded_until: date | None = None,
    ) -> Open | None:
        """With no usable expiry it says why, and gives None. A rule may raise `Declined`.

        A budget does not pay again for days that an earlier trade was bought to cover.
        """
        day, equity = today.day, today.equity()
        if equity is not None and equity <= 0:
            raise Declined("the capital is spent")
        root, reasons = today.root(), []
        for expiry in self._expiries(today, root)[:_EXPIRIES_TRIED]:
            trade = trade_to(expiry)
            trial = on_trial(trade)
            try:
                quote = today.quote(trial)
            except DataError as error:
                reasons.append(str(error).rstrip("."))
                continue
            if not quote.is_listed():
                reasons.append(f"{root} {expiry} has too few quotes to show a smile")
                continue
            if reason := quote.unmet_condition():
                raise Declined(reason)
            if reason := quote.fallback():
                reasons.insert(0, reason)
                break
            days_covered = (
                self.every_days
                or (self.last_day(expiry, today) - max(day, funded_until or day)).days
            )
            if days_covered <= 0:
                raise Declined(f"its budget is spent until {funded_until}")
            trade = sized(trade, trial, today, days_covered)
            if self._days_off(expiry, day) > max(self.days * 0.6, 3):
                reasons.append(self._nearer_elsewhere(expiry, today))
            if not reasons:
                return Open(trade)
            message = f"{self.trader} took {expiry}: {reasons[0]}."
            return Open(trade, Notice(trade.id, "other_expiry", message))
        unlisted = f"no later {root} expiry is listed"
        if self.common_expiries:
            unlisted += " that all the book's underlyings share"
        elif issubclass(self.kind, VixOption):
            unlisted = "no later VIX future has a stored price"
        reasons.append(unlisted if today.has_chain() else "there is no usable chain")
        today.notify(None, "entry_skipped", f"{self.trader} did not trade: {reasons[0]}.")
        return None

    def last_day(self, expiry: date, today: TradingContext) -> date:
        """The session on which a trade with that expiry is left."""
        return self.last_session(expiry, today.calendar)

    def last_session(self, expiry: date, calendar: Calendar) -> date:
        if not (early := self.days_before_expiry):
            return expiry
        return calendar.session_on_or_before(expiry - timedelta(days=early))

    def _expiries(self, today: TradingContext, root: str) -> list[date]:
        """Those that could be taken, the nearest to the tenor first."""
        listed = today.expiries(self.kind, root)
        if self.common_expiries:
            listed = today.listed_by_all(listed)
        later = (expiry for expiry in listed if self.last_day(expiry, today) > today.day)
        return sorted(later, key=lambda expiry: (self._days_off(expiry, today.day), expiry))

    def _days_off(self, expiry: date, day: date) -> int:
        return abs((expiry - day).days - self.days)

    def _nearer_elsewhere(self, taken: date, today: TradingContext) -> str:
        offers = [
            (self._days_off(expiry, today.day), expiry, root)
            for root in today.other_roots()
            for expiry in self._expiries(today, root)[:1]
        ]
        if not offers or min(offers)[0] >= self._days_off(taken, today.day):
            return f"none is nearer to {self.days} days"
        _, expiry, root = min(offers)
        return (
            f"no {today.root()} expiry is nearer to {self.days} days. {root} lists {expiry}: set "
            f'root = "{root}" to trade it'
        )
