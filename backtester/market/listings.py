"""What a change in the list of options shows: an expiry re-dated, or strikes lowered."""

from collections.abc import Sequence
from datetime import date
from statistics import median

import numpy as np

from backtester.errors import DataError
from backtester.market.day import MarketDay
from backtester.market.quotes import Quotes, Series
from backtester.quant.arrays import Array, Mask

_FURTHEST_MOVE_DAYS = 6  # a week away is the next weekly
_LONGEST_ABSENCE = 3  # sessions in which a re-dated series may have neither name
_MOST = 0.8  # of the strikes: vendors drop a few
_MANY = 0.25
_FEWEST_STRIKES = 4
_LEAST_INTEREST_KEPT = 0.5
LARGE_DIVIDEND = 0.02  # of the price
_STRIKE_ROUNDING = 0.0251  # the OCC rounds adjusted strikes to 0.01, and the NSE to 0.05


class Listings:
    """Sets one close's options beside earlier ones.

    Only a finding joins the day's `inputs`, so a search that finds nothing leaves no trace.
    """

    def __init__(self, market: MarketDay) -> None:
        self._source, self._inputs = market.source, market.inputs
        self._today, self._calendar = market.day, market.calendar
        self._special_dividends = market.underlying.special_dividends

    def has(self, series: Series) -> bool:
        return series in self._source.listed(self._today)

    def twin_of(self, series: Series) -> Series | None:
        """The new name of a series that has gone: one that came as it went, within a few days
        of its date, with its strikes and its open interest."""
        listed = self._source.listed(self._today)
        nearby = [
            other
            for other in listed
            if other.root == series.root
            and other.expiry > self._today
            and abs((other.expiry - series.expiry).days) <= _FURTHEST_MOVE_DAYS
        ]
        if series in listed or not nearby:
            return None
        day = self._today
        for _ in range(_LONGEST_ABSENCE + 1):
            day = self._calendar.previous_session(day)
            if series in (before := self._source.listed(day)):
                break
        else:
            return None
        twins = [new for new in nearby if new not in before and self._continues(series, day, new)]
        if len(twins) != 1:
            return None
        self._inputs[f"the expiry of {series}"] = str(twins[0].expiry)
        return twins[0]

    def strike_cut(self, held: Series, last_day: date, first_day: date) -> float:
        """The fall in a root's strikes since the close of `last_day`, per share; usually zero.

        The chain that today's is compared with may be as old as `first_day`.
        """
        fixing = self._source.fixing(self._today)
        assert fixing
        amount = 0.0
        if earlier := self._earlier_chain(held, last_day, first_day):
            day, before, now = earlier
            dividends, split = self._actions_since(day)
            amounts = list(dividends.values())
            amount = strike_fall(before.strikes / split, now.strikes, amounts, fixing.level)
            is_todays = self._today in dividends or (day == last_day and not dividends)
            if amount and not is_todays:
                self._require_stated(amount, day, last_day, has_dividend=bool(dividends))
                amount = 0.0
        if not amount and any(last_day < day <= self._today for day in self._special_dividends):
            amount = fixing.dividend
        if amount:
            self._inputs[f"the fall in {held.root} strikes"] = f"{amount:.10g}"
        return amount

    def _earlier_chain(
        self, held: Series, last_day: date, first_day: date
    ) -> tuple[date, Quotes, Quotes] | None:
        """A day, and one series' quotes then and now. Any of the root's will do for the held."""
        if first_day <= last_day and (usual := self._then_and_now(held, last_day)):
            return usual
        today = {series for series in self._source.listed(self._today) if series.root == held.root}
        for day in reversed(self._calendar.sessions(first_day, last_day)) if today else ():
            if common := today.intersection(self._source.listed(day)):
                return self._then_and_now(held if held in common else min(common), day)
        return None

    def _then_and_now(self, series: Series, day: date) -> tuple[date, Quotes, Quotes] | None:
        before, now = self._source.quotes(day, series), self._source.quotes(self._today, series)
        return (day, before, now) if before and now else None

    def _require_stated(self, amount: float, day: date, last_day: date, has_dividend: bool) -> None:
        """Strikes that fell unseen have left days marked, and hedged, on the wrong options."""
        if has_dividend and any(day <= stated <= last_day for stated in self._special_dividends):
            return
        symbol = self._source.underlying.symbol
        raise DataError(
            f"{symbol}'s strikes fell by {amount:g} between {day} and {self._today}, and no chain "
            f"shows that on a dividend's ex-date. Load the dividend if it is missing, give its "
            f"date in `special_dividends` under [underlyings.{symbol}] in a markets file, and "
            "replace or restate the run."
        )

    def _actions_since(self, day: date) -> tuple[dict[date, float], float]:
        """The dividends, in today's shares, and the splits' ratio. A dividend of `day` itself
        counts, since a vendor may be a day late with the strikes."""
        dividends: dict[date, float] = {}
        split = 1.0
        for session in self._calendar.sessions(day, self._today):
            if not (fixing := self._source.fixing(session)):
                continue
            if session > day:
                dividends = {ex_date: cash / fixing.split for ex_date, cash in dividends.items()}
                split *= fixing.split
            if fixing.dividend:
                dividends[session] = fixing.dividend
        return dividends, split

    def _continues(self, old: Series, day: date, new: Series) -> bool:
        before, now = self._source.quotes(day, old), self._source.quotes(self._today, new)
        if not (before and now):
            return False
        _, then_at, now_at = np.intersect1d(before.strikes, now.strikes, return_indices=True)
        if len(then_at) < _MOST * len(before.strikes):
            return False
        had, has = (self._source.open_interest(*at) for at in ((day, old), (self._today, new)))
        if had is None or has is None:
            return True
        pairs = np.array([np.array(had)[:, then_at].ravel(), np.array(has)[:, now_at].ravel()])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        return bool(pairs.min(axis=0).sum() >= _LEAST_INTEREST_KEPT * pairs[0].sum())


def strike_fall(before: Array, now: Array, dividends: Sequence[float], price: float) -> float:
    """The amount by which one list of strikes has been lowered to give the next, or zero.

    A vendor's window of strikes also slides down with the price, but only onto the same grid.
    """
    if min(len(before), len(now)) < _FEWEST_STRIKES:
        return 0.0
    # With no dividend stored, or a special one paid beside an ordinary, the ends show the amount.
    by_ends = [before[0] - now[0], before[-1] - now[-1]]
    for amount in (*dividends, *by_ends):
        if amount <= 0:
            continue
        lowered, is_listed = nearest_listed(before - amount, now)
        if is_listed.mean() < _MOST:
            continue
        is_new = is_listed & ~nearest_listed(lowered, before)[1]
        if amount not in dividends:
            is_cut = is_new.mean() >= _MOST and amount < (before[-1] - before[0]) / 2
        else:
            # A whole number of steps on an even grid changes only the ends.
            is_large = amount >= LARGE_DIVIDEND * price
            is_cut = is_new.mean() >= _MANY or (is_large and is_new[0] and now[-1] < before[-1])
        if is_cut:
            return round(float(np.median((before - lowered)[is_listed])), 6)
    return 0.0


def nearest_listed(strikes: Array, listed: Array, split: float = 1.0) -> tuple[Array, Mask]:
    """Each strike as the exchange has rounded it, if it is listed; and whether it is.

    Both are per `split` of the exchange's shares.
    """
    if len(listed) < 2:
        return strikes, np.isin(strikes, listed)
    lower, upper = listed[:-1], listed[1:]
    nearest = listed[((lower + upper) / 2).searchsorted(strikes)]
    tolerance = min(_STRIKE_ROUNDING * split, median((upper - lower).tolist()) / 10)
    is_listed = np.abs(nearest - strikes) <= tolerance
    return np.where(is_listed, nearest, strikes), is_listed
