"""The markets of a stored run, and which of them a trade or an instrument belongs to."""

from datetime import date

from backtester.instruments.instrument import Instrument, ListedOption
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import StoredRun
from backtester.store.market.stored_market import StoredMarket


def markets_of(db: Database, *runs: StoredRun) -> dict[str, StoredMarket]:
    """By symbol. The first is the first run's own."""
    names = (keys["underlying"] for run in runs for keys in run.strategies.values())
    markets = (StoredMarket(db, name) for name in dict.fromkeys(names))
    return {market.underlying.symbol: market for market in markets}


def is_of(instrument: Instrument, market: StoredMarket, *days: date) -> bool:
    """By its name alone. A root that the settings lack is sought in the chains of those `days`."""
    if not isinstance(instrument, ListedOption):
        return str(instrument.traded_as) == market.underlying.symbol
    # After a split or a merger the root gains a digit.
    roots = {instrument.root, instrument.root.rstrip("0123456789")}
    return bool(roots.intersection(market.underlying.all_roots)) or any(
        series.root == instrument.root for day in days for series in market.listed(day)
    )
