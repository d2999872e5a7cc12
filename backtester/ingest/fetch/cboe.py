"""Cboe's delayed option chains, and its histories of indices and settlement values."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

from backtester.ingest.fetch.outcomes import RefusedError
from backtester.ingest.fetch.source import Source, Visit, json_in

NOTICE = (
    "Cboe's terms restrict automated download of its delayed quotes, and storing or passing on "
    "its site's data. See cboe.com/terms: it is for you to hold the permission that you need."
)
_NEW_YORK = ZoneInfo("America/New_York")
_QUOTE_DELAY = timedelta(minutes=15)


def sources(
    accept_terms: bool = False,
    chains: Sequence[str] = ("SPX",),
    histories: Sequence[str] = ("SPX", "SET", "VIX", "VRO"),
    base_url: str = "https://cdn.cboe.com",
) -> list[Source]:
    if not accept_terms:
        return [Source("cboe", "cboe", _turned_off)]
    base = f"{base_url}/api/global"
    return [
        *(
            Source(f"cboe-chain-{name}", "cboe", partial(_chain, base, name), snapshot=True)
            for name in chains
        ),
        *(
            Source(f"cboe-history-{name}", "cboe", partial(_history, base, name))
            for name in histories
        ),
    ]


def _turned_off(_: Visit) -> str:
    raise RefusedError(f"This source is off. {NOTICE} To turn it on, set accept_terms = true.")


def _chain(base: str, symbol: str, visit: Visit) -> str:
    is_index = not (symbol.startswith("_") or visit.markets.underlying(symbol).american)
    name = f"{'_' if is_index else ''}{symbol}.json"
    with visit.get(f"{base}/delayed_quotes/options/{name}") as reply:
        content = json_in(reply)
        built = _moment(content["timestamp"], ZoneInfo("UTC")).astimezone(UTC)
        last_trade = _moment(content["data"]["last_trade_time"], _NEW_YORK).astimezone(_NEW_YORK)
        return visit.keep_snapshot(reply, name, last_trade.date(), built, _QUOTE_DELAY)


def _moment(text: str, usual_zone: ZoneInfo) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=usual_zone)


def _history(base: str, symbol: str, visit: Visit) -> str:
    name = f"{symbol}_History.csv"
    days = visit.keep_history(f"{base}/us_indices/daily_prices/{name}", name)
    # A settlement value is published only for the days on which something settles.
    return visit.require_row(
        days, timedelta.max if visit.markets.settled_on(symbol) else timedelta()
    )
