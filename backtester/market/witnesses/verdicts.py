"""Each session's fixing, with whatever the witnesses have against that session's levels."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from functools import lru_cache
from itertools import islice, product

import numpy as np

from backtester.market.disputes import Dispute, Effect, Subject
from backtester.market.quotes import Fixing, Series
from backtester.market.witnesses import levels
from backtester.market.witnesses.evidence import LEAST_IMPLIED_MOVE
from backtester.market.witnesses.fixings import (
    DAYS_REMEMBERED,
    LEAST_DAILY_MOVE,
    FixingHistory,
    combined,
    least_daily_moves,
)
from backtester.market.witnesses.levels import Basis, Objection
from backtester.market.witnesses.moves import LEAST_UNSEEN_MOVE, against_dividend, against_move
from backtester.market.witnesses.series import against_series, is_repeat
from backtester.quant.arrays import Array, Mask

_LONGEST_RUN = 5  # of wrong closes with no chain
_TO_BE_SAFE = 0.8  # a survey does not know which closes are of sessions
_SAME_PRICE = 2e-5


def may_be_disputed(closes: Array) -> Mask:
    """Of consecutive closes with no chain or corporate action, the few that could be."""
    returns = np.diff(np.log(closes), prepend=np.log(closes[:1]))
    suspects = np.abs(returns) > LEAST_UNSEEN_MOVE
    least_spike = _TO_BE_SAFE * levels.SPIKE.dispute * least_daily_moves(returns)
    for away in np.flatnonzero(np.abs(returns) > least_spike):
        back = -np.sign(returns[away]) * returns[away + 1 : away + 1 + _LONGEST_RUN]
        if (days_away := np.flatnonzero(back > least_spike[away])).size:
            suspects[away : away + days_away[-1] + 1] = True
    return suspects


class Examiner:
    """It remembers its verdicts, so make another when the stored data changes."""

    def __init__(self, history: FixingHistory) -> None:
        self.history, self._stored = history, history.stored
        self.disputes = lru_cache(DAYS_REMEMBERED)(self._disputes)
        self.fixing = lru_cache(DAYS_REMEMBERED)(self._fixing)

    def _fixing(self, day: date) -> Fixing | None:
        """Without whatever is set aside, and with the session's disputes."""
        found = self.history.level(day)
        if found is None:
            return None
        subject, (level, _) = found
        disputes = self.disputes(day)
        set_aside = {(one.day, one.subject) for one in disputes if one.effect is Effect.set_aside}
        actions = [a for a in self.history.actions(day) if (a.day, a.subject) not in set_aside]
        dividend, split = combined(actions)
        if subject is Subject.close:
            return Fixing(level, "close", dividend, split, disputes)
        return Fixing(level, "chain", dividend, split, disputes)

    def _disputes(self, day: date) -> tuple[Dispute, ...]:
        """One cause is enough: a wrong close would make a suspected split as well."""
        found = []
        close = self._stored.levels(day).close
        if close and (against_file := self.history.against_file(close.load)):
            found.append(replace(against_file, day=day))
        if self.history.level(day) and not _stops(found):
            found += self._against_level(day)
            found += [] if _stops(found) else against_move(self.history, day)
            found += [] if found else against_dividend(self.history, day)
        return (*found, *self.against_settlement(day))

    def against_series(self, day: date, series: Series) -> list[Dispute]:
        of_the_fixing = (d for d in self.disputes(day) if d.subject is not Subject.settlement_value)
        found = self.history.level(day)
        # To confirm a fixing against its chain is to say that both are right.
        is_confirmed = found and self._stored.is_confirmed(day, found[0], found[1].value)
        judges_level = not (is_confirmed or _stops(of_the_fixing))
        return against_series(self.history, day, series, judges_level)

    def _against_level(self, day: date) -> list[Dispute]:
        history = self.history
        found = history.level(day)
        assert found
        subject, datum = found
        spot = self._stored.levels(day).spot if subject is Subject.close else None
        today = history.basis(day) if history.is_price else None
        if today:
            objection = self._against_chain(today, spot.value if spot else None)
        elif spot:
            objection = self._against_spot(day, datum.value, spot.value)
        elif history.is_price:
            objection = self._against_neighbours(day)
        else:
            objection = self._against_volatility_spike(day)
        if objection and today and all(is_repeat(history, day, s) for s in today.chain.nearest):
            objection = self._against_neighbours(day)  # yesterday's chain is no witness
        earlier = next(history.recent_days(day), None)
        is_same = not objection and earlier and history.price(earlier) == datum.value
        if is_same and (today or spot or not self._stood_still(day)):
            objection = self._against_repeat(day, datum.value, "so was the one before it")
        return history.dispute(day, subject, datum, objection)

    def _against_chain(self, today: Basis, spot: float | None) -> Objection | None:
        history, stored, chain = self.history, self._stored, today.chain
        if levels.is_plainly_right(today, spot):
            return None
        recent = list(islice(filter(stored.chain, history.recent_days(chain.day)), 2))
        spot_is_exact = (
            len(recent) > 1
            and all(map(self._spot_is_the_close, recent))
            and not stored.calendar.is_intraday(chain.series[0].minutes_after_close)
        )
        dividends = None
        if history.is_share:
            dividends, _ = combined(stored.actions(chain.day, chain.nearest[-1].series.expiry))
        before = history.reference_basis(chain.day)
        return levels.against_chain(today, spot, before, spot_is_exact, dividends)

    def _against_spot(self, day: date, level: float, spot: float) -> Objection | None:
        history = self.history
        move, earlier = history.daily_move(day), next(history.recent_days(day), None)
        if earlier and not history.is_price:
            # As it spikes, minutes matter. Only a move that both of them show is believed.
            before = history.price(earlier)
            move = max(move, levels.agreed_move(level / before, spot / before))
        return levels.against_spot(level, spot, move)

    def _against_repeat(self, day: date, level: float, grounds: str) -> Objection | None:
        earlier = map(self.history.price, self.history.recent_days(day))
        return levels.against_repeat(level, earlier, self.history.daily_move(day), grounds)

    def _stood_still(self, day: date) -> bool:
        """Whether a repeated close is a lone one, on a day that the opposite series shows quiet."""
        earlier, *before = islice(self.history.recent_days(day), 2)
        if self.history.price(day) in map(self.history.price, before):
            return False
        return levels.is_quiet(self._opposite_move(earlier, day), self.history.is_price)

    def _is_real_spike(self, span: Sequence[date]) -> bool:
        """Whether the opposite series shows the move away, and that and the move back together.

        The move back is not judged alone, since volatility may stay high as a crash is undone.
        """
        price, is_price = self.history.price, self.history.is_price
        away, back = (
            np.array([math.log(price(b) / price(a)), self._opposite_move(a, b)])
            for a, b in (span[:2], span[-2:])
        )
        moves = [away, away - back] if span[2:] else [away]
        return all(levels.is_borne_out(own, opposite, is_price) for own, opposite in moves)

    def _opposite_move(self, first: date, last: date) -> float:
        """Zero where it is not stored, which bears nothing out."""
        before, after = map(self._stored.opposite_close, (first, last))
        return math.log(after / before) if before and after else 0.0

    def _spot_is_the_close(self, day: date) -> bool:
        close, spot, _ = self._stored.levels(day)
        return bool(close and spot and abs(spot.value / close.value - 1) < _SAME_PRICE)

    def _against_neighbours(self, day: date) -> Objection | None:
        """The gravest, of all the short runs of days that hold this one and have no chain."""
        history = self.history
        earlier, later = (
            self._up_to_a_chain(days)
            for days in (history.recent_days(day), history.days_after(day))
        )
        days = [*reversed(earlier), day, *later]
        prices, found = list(map(history.price, days)), []
        for first, last in product(range(len(earlier)), range(len(earlier) + 1, len(days))):
            span = days[first : last + 1]
            # It must stand out as printed too: otherwise the fault is a split's or a dividend's.
            before, *run, after = prices[first : last + 1]
            if len(run) > _LONGEST_RUN or not levels.against_neighbours(
                before, run, after, LEAST_IMPLIED_MOVE
            ):
                continue
            if self._is_real_spike(span):
                continue
            before, *run, after = (history.price_in_later_shares(d, span[-1]) for d in span)
            volatility_index = self._stored.opposite_close(span[0]) or 0.0
            implied = volatility_index / 100 / math.sqrt(self._stored.underlying.annualisation)
            move = max(history.daily_move(span[1]), implied)
            found.append(levels.against_neighbours(before, run, after, move))
        return max(filter(None, found), key=lambda objection: objection.size, default=None)

    def _against_volatility_spike(self, day: date) -> Objection | None:
        history = self.history
        sides = next(history.recent_days(day), None), next(history.days_after(day), None)
        around = [history.price(side) for side in sides if side]
        objection = levels.against_volatilities(history.price(day), around) if around else None
        span = sorted([day, *filter(None, sides)])
        return None if objection and self._is_real_spike(span) else objection

    def _up_to_a_chain(self, days: Iterable[date]) -> list[date]:
        kept = []
        for day in islice(days, _LONGEST_RUN):
            kept.append(day)
            if self._stored.chain(day):
                break
        return kept

    def against_settlement(self, day: date) -> list[Dispute]:
        history, settlement = self.history, self._stored.levels(day).settlement
        if settlement is None:
            return []
        earlier = next(history.recent_days(day), None)
        around = [history.price_in_later_shares(earlier, day)] if earlier else []
        around += [history.price(day)] if history.level(day) else []
        is_charted = any(
            map(self._stored.chain, itertools.chain([day], islice(history.recent_days(day), 3)))
        )
        least_move = LEAST_IMPLIED_MOVE if is_charted else LEAST_DAILY_MOVE
        objection = None
        if around and levels.against_fixings(settlement.value, around, least_move):
            # Volatility may have fallen since the quotation.
            daily_move = max(history.daily_move(day), history.daily_move(earlier or day))
            objection = levels.against_fixings(settlement.value, around, daily_move)
        if not objection and settlement.value in (*around, self._stored.settlement_before(day)):
            grounds = "so is a close beside it, or the last settlement value"
            objection = self._against_repeat(day, settlement.value, grounds)
        return history.dispute(day, Subject.settlement_value, settlement, objection)


def _stops(disputes: Iterable[Dispute]) -> bool:
    return any(dispute.effect is Effect.stops for dispute in disputes)
