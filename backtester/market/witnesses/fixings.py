"""Which stored value is each session's fixing, and how far it might be expected to move."""

import itertools
import math
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from functools import cache, lru_cache
from itertools import islice, pairwise, takewhile

import numpy as np

from backtester.market.disputes import Dispute, Effect, Subject
from backtester.market.witnesses import timing
from backtester.market.witnesses.evidence import CorporateAction, Datum, StoredEvidence
from backtester.market.witnesses.levels import Basis, Objection
from backtester.quant.arrays import Array

LEAST_DAILY_MOVE = 0.006
"""Where there is no chain to imply one."""

RECENT = timedelta(days=10)
DAYS_REMEMBERED = 32

_DAY = timedelta(days=1)
_REALISED_SESSIONS, _FEWEST_SESSIONS = 20, 5
_IMPLIED_OVER_REALISED = 1.5
_LARGEST_RETURN = 0.3  # beyond which a return is likelier an error or a split than volatility
_USUAL_INDEX_MOVE, _USUAL_SHARE_MOVE = 0.012, 0.02
_LEAST_VOLATILITY_MOVE = 0.1


class FixingHistory:
    """It remembers what it finds, so make another when the stored data changes."""

    def __init__(self, stored: StoredEvidence) -> None:
        self.stored = stored
        underlying = stored.underlying
        # A volatility index really does spike, and its forwards stray far from it.
        self.is_price = not (underlying.volatility_index or "VIX" in underlying.symbol)
        self.is_share = (
            underlying.american or underlying.dividend_yield is None or stored.has_actions()
        )
        self.against_file = cache(self._against_file)
        self.level = lru_cache(DAYS_REMEMBERED)(self._level)

    def _level(self, day: date) -> tuple[Subject, Datum] | None:
        close, spot, _ = self.stored.levels(day)
        if close and not (self.stored.calendar.never_shuts and self.against_file(close.load)):
            return Subject.close, close
        return (Subject.chain_spot, spot) if spot else None

    def datum(self, day: date) -> Datum:
        """Of a day that has a fixing."""
        found = self.level(day)
        assert found
        return found[1]

    def price(self, day: date) -> float:
        return self.datum(day).value

    def price_in_later_shares(self, day: date, later: date) -> float:
        """Less the dividends since, and after the splits."""
        dividend, split = combined(self.stored.actions(day, later))
        return max(self.price(day) / split - dividend, 1e-9)

    def days_before(self, day: date) -> Iterator[date]:
        """Those with a fixing, latest first."""
        while earlier := self.stored.fixing_day_before(day):
            if self.level(day := earlier):
                yield day

    def recent_days(self, day: date) -> Iterator[date]:
        return takewhile(lambda earlier: day - earlier <= RECENT, self.days_before(day))

    def days_after(self, day: date) -> Iterator[date]:
        """The next few with a fixing."""
        last = day + RECENT
        while (later := self.stored.fixing_day_after(day)) and later <= last:
            if self.level(day := later):
                yield day

    def basis(self, day: date) -> Basis | None:
        chain = self.stored.chain(day)
        return Basis(chain, self.price(day)) if chain and self.level(day) else None

    def reference_basis(self, day: date) -> Basis | None:
        """That of the last session with a chain; or, for the first, of the next."""
        days = itertools.chain(self.recent_days(day), self.days_after(day))
        return next(filter(None, map(self.basis, days)), None)

    def actions(self, day: date) -> Sequence[CorporateAction]:
        """A dividend or split on a day with no fixing belongs to the return that spans the gap."""
        if not self.stored.has_actions():
            return []
        return self.stored.actions(next(self.days_before(day), day - _DAY), day)

    def daily_move(self, day: date) -> float:
        """As implied that day or lately; or else by the returns before it."""
        if not self.is_price:  # its options are on futures, which move far less than it does
            return max(self._realised_move(day), _LEAST_VOLATILITY_MOVE)
        for when in itertools.chain([day], islice(self.recent_days(day), 2)):
            if chain := self.stored.chain(when):
                return chain.daily_move
        return self._realised_move(day)

    def _realised_move(self, day: date) -> float:
        prices = [self.price(d) for d in islice(self.days_before(day), _REALISED_SESSIONS + 1)]
        returns = [math.log(after / before) for after, before in pairwise(prices)]
        squares = [each**2 for each in returns if abs(each) < _LARGEST_RETURN]
        if len(squares) < _FEWEST_SESSIONS:
            return _USUAL_SHARE_MOVE if self.is_share else _USUAL_INDEX_MOVE
        realised = math.sqrt(math.fsum(squares) / len(squares))
        return max(_IMPLIED_OVER_REALISED * realised, LEAST_DAILY_MOVE)

    def dispute(
        self,
        day: date,
        subject: Subject,
        datum: Datum,
        objection: Objection | None,
        claim: str | None = None,
    ) -> list[Dispute]:
        """None if there is no objection, or if the user has confirmed the value."""
        if objection is None or self.stored.is_confirmed(day, subject, datum.value):
            return []
        effect, size, grounds = objection
        evidence = f"{claim or f'the {subject} is {datum.value:.10g}'}, but {grounds}"
        symbol, file = self.stored.underlying.symbol, self.stored.file_of(datum.load)
        return [Dispute(symbol, day, subject, effect, datum.value, file, evidence, size)]

    def _against_file(self, load: int) -> Dispute | None:
        stored = self.stored
        if not self.is_price or stored.is_confirmed(None, Subject.closes, load):
            return None
        days = stored.days_with_chains(load, timing.DAYS_COMPARED)
        if len(days) < timing.FEWEST_DAYS:
            return None
        compared, last = [], date.min
        for day in days:
            chain, (close, spot, _) = stored.chain(day), stored.levels(day)
            if chain and close:
                compared.append(
                    timing.SessionLevels(
                        close.value,
                        spot.value if spot else Basis(chain, 1.0).parity_level(),
                        spot is not None,
                        chain.daily_move,
                        chain.sessions_from_close,
                        stored.calendar.previous_session(day) == last,
                    )
                )
                last = day
        grounds = timing.objection(compared)
        if grounds is None:
            return None
        # Where trading never stops, the close is a matter of convention, and the chain's serves.
        effect = Effect.set_aside if stored.calendar.never_shuts else Effect.stops
        symbol, file = stored.underlying.symbol, stored.file_of(load)
        return Dispute(symbol, days[0], Subject.closes, effect, load, file, f"the closes {grounds}")


def least_daily_moves(returns: Array) -> Array:
    """For each of consecutive returns with no chain, a floor under `daily_move`."""
    squares = np.where(np.abs(returns) < _LARGEST_RETURN, returns**2, 0.0)
    sums = np.convolve(np.append(0.0, squares), np.ones(_REALISED_SESSIONS))[: len(returns)]
    realised = np.sqrt(sums / _REALISED_SESSIONS)
    return np.maximum(_IMPLIED_OVER_REALISED * realised, LEAST_DAILY_MOVE)


def combined(actions: Sequence[CorporateAction]) -> tuple[float, float]:
    """The dividends in the latest shares, and the new shares per old."""
    dividend, split = 0.0, 1.0
    for _, subject, value, _ in actions:
        if subject is Subject.stored_split:
            dividend, split = dividend / value, split * value
        else:
            dividend += value
    return dividend, split
