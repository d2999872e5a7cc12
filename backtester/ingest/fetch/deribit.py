"""Deribit's public API: the option book and the daily delivery prices."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import IO, Any

from backtester.ingest.fetch.outcomes import FetchError, ThrottledError
from backtester.ingest.fetch.source import Source, Visit, json_in
from backtester.ingest.sessions import session_at

_PAGE = 1000
_MOST_RECORDS = 50 * 365
_TOO_MANY_REQUESTS = 10028


def sources(
    currencies: Sequence[str] = ("BTC",), base_url: str = "https://www.deribit.com/api/v2"
) -> list[Source]:
    return [
        Source(
            f"deribit-{kind}-{coin}",
            "deribit",
            partial(fetch, f"{base_url}/public", coin),
            symbol=coin,
            calendar="DERIBIT",
            snapshot=fetch is _chain,
        )
        for coin in currencies
        for kind, fetch in (("chain", _chain), ("delivery", _delivery_prices))
    ]


def _chain(base: str, coin: str, visit: Visit) -> str:
    with visit.get(f"{base}/get_book_summary_by_currency?currency={coin}&kind=option") as reply:
        stamp = max(option["creation_timestamp"] for option in _result(reply))
        taken = datetime.fromtimestamp(stamp / 1000, UTC)
        shows = session_at(visit.calendar, taken)
        return visit.keep_snapshot(reply, f"{coin}_book.json", shows, taken, timedelta())


def _delivery_prices(base: str, coin: str, visit: Visit) -> str:
    address = f"{base}/get_delivery_prices?index_name={coin.lower()}_usd&count={_PAGE}"
    days: list[date] = []
    total = 1
    while len(days) < min(total, _MOST_RECORDS):
        with visit.get(f"{address}&offset={len(days)}") as reply:
            result = _result(reply)
            page, total = result["data"], int(result["records_total"])
            if not page:
                break
            days += (date.fromisoformat(record["date"]) for record in page)
            visit.keep(reply, f"{coin}_delivery_prices.json")
    return visit.require_row(days)


def _result(reply: IO[bytes]) -> Any:
    content = json_in(reply)
    if "error" not in content:
        return content["result"]
    code, message = content["error"]["code"], str(content["error"]["message"])[:200]
    kind = ThrottledError if code == _TOO_MANY_REQUESTS else FetchError
    raise kind(f"Deribit answered with error {code}: {message}.")
