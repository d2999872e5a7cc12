"""The smallest error of each kind that is caught, for docs/explanation/results.md.

Usage: python scripts/smallest_errors.py DATABASE SYMBOL FIRST LAST

On each day with a chain, one value is scaled up and then down, by more and more, until it is
disputed or set aside. The database is not changed.
"""

import sys
from collections.abc import Callable, Iterator
from datetime import date

import numpy as np

from backtester.market.disputes import Effect
from backtester.market.witnesses.evidence import Levels
from backtester.market.witnesses.fixings import FixingHistory
from backtester.market.witnesses.quotes import examine
from backtester.market.witnesses.testimony import QuoteSheet
from backtester.market.witnesses.verdicts import Examiner
from backtester.store.database import Database
from backtester.store.market.market_settings import load_market
from backtester.store.market.stored_evidence import DatabaseEvidence
from backtester.store.market.stored_market import StoredMarket

LARGEST = np.log(10)
TENOR_DAYS = 30


def smallest(is_caught: Callable[[float], bool]) -> Iterator[float]:
    """Upwards and then downwards, in per cent, by bisection."""
    for sign in (1, -1):
        low, high = 1e-4, LARGEST
        for _ in range(12):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if is_caught(np.exp(sign * middle)) else (middle, high)
        yield 100 * abs(np.expm1(sign * high))


def level_is_caught(
    evidence: DatabaseEvidence, day: date, field: str, effects: set[Effect]
) -> Callable[[float], bool]:
    def is_caught(factor: float) -> bool:
        stored = evidence.levels
        datum = getattr(stored(day), field)
        wrong = stored(day)._replace(**{field: datum._replace(value=factor * datum.value)})

        def levels(when: date) -> Levels:
            return wrong if when == day else stored(when)

        evidence.levels = levels
        history = FixingHistory(evidence)
        history.against_file = lambda _: None
        disputes = Examiner(history).disputes(day)
        evidence.levels = stored
        return any(dispute.effect in effects for dispute in disputes)

    return is_caught


def put_is_caught(market: StoredMarket, day: date, moneyness: float) -> Callable[[float], bool]:
    series = min(market.listed(day), key=lambda s: abs((s.expiry - day).days - TENOR_DAYS))
    quotes = market.quotes(day, series)
    at = np.abs(quotes.strikes - moneyness * market.fixing(day).level).argmin()

    def is_caught(factor: float) -> bool:
        bid = np.array([quotes.put_bid, quotes.call_bid])
        ask = np.array([quotes.put_ask, quotes.call_ask])
        bid[0, at], ask[0, at] = factor * bid[0, at], factor * ask[0, at]
        [shown] = examine([QuoteSheet(quotes.strikes, bid, ask, (series.expiry - day).days / 365)])
        return any(bad[:2] == (quotes.strikes[at], False) for bad in shown.bad_quotes)

    return is_caught


def main(path: str, symbol: str, first: str, last: str) -> None:
    with Database.open(path, create=False) as db:
        market, evidence = StoredMarket(db, symbol), DatabaseEvidence(db, *load_market(db, symbol))
        sessions = market.calendar.sessions(date.fromisoformat(first), date.fromisoformat(last))
        days = [day for day in sessions if evidence.chain(day)]
        trials = {}
        for field in ("close", "settlement"):
            having = [day for day in days if getattr(evidence.levels(day), field)]
            for name, effects in (("noticed", set(Effect)), ("disputed", {Effect.stops})):
                tests = [level_is_caught(evidence, day, field, effects) for day in having]
                trials[f"{field} {name}"] = tests
        for moneyness in (1.0, 0.9, 0.8):
            tests = [put_is_caught(market, day, moneyness) for day in days]
            trials[f"{moneyness:.0%} put set aside"] = tests
        for name, tests in trials.items():
            if sizes := [size for test in tests for size in smallest(test)]:
                median, most = np.percentile(sizes, [50, 95])
                print(f"{name}: {median:.2g}% half the time, {most:.3g}% 19 times in 20")


if __name__ == "__main__":
    main(*sys.argv[1:])
