"""A simulated market as files in the project's own layouts."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from backtester.errors import DataError
from backtester.simulation.market import SimulatedMarket

_CHAIN = "date", "underlying", "root", "expiry", "type", "strike", "bid", "ask"
_SWAPS = "date", "underlying", "start", "expiry", "variance_swap", "volatility_swap"


def write_market(
    market: SimulatedMarket,
    folder: Path,
    symbol: str = "SIM",
    seasoned: Sequence[tuple[date, date]] = (),
) -> list[Path]:
    """Settings, closes, chains and swap quotes, for `ingest`. No file is overwritten.

    They go under `symbol`, and hold no rates, so that loading them changes no real market.
    New swaps are quoted to every expiry, and seasoned ones for each (start, expiry) in `seasoned`.
    """
    closes = ((day, symbol, fixing.level) for day in market.days if (fixing := market.fixing(day)))
    tables: dict[str, tuple[Sequence[str], Iterable[Sequence[Any]]]] = {
        "closes": (("date", "underlying", "close"), closes),
        "chains": (_CHAIN, _chain_rows(market, symbol)),
        "swaps": (_SWAPS, _swap_rows(market, symbol, seasoned)),
    }
    settings = folder / f"{symbol.lower()}-market.toml"
    paths = [folder / f"{symbol.lower()}-{name}.csv" for name in tables]
    try:
        if taken := [path for path in (settings, *paths) if path.exists()]:
            raise DataError(f"{taken[0]} exists already. Remove it, or choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        settings.write_text(_settings(market, symbol), encoding="utf-8")
        for path, (header, rows) in zip(paths, tables.values(), strict=True):
            with path.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(header)
                writer.writerows(rows)
    except OSError as error:
        raise DataError(
            f"{error.filename or folder} cannot be written: {error.strerror}."
        ) from None
    return [settings, *paths]


def _settings(market: SimulatedMarket, symbol: str) -> str:
    underlying = market.underlying
    return (
        "# A simulated market. None of its prices is real.\n"
        f"[underlyings.{symbol}]\n"
        f'calendar = "{underlying.calendar}"\n'
        f'currency = "{underlying.currency}"\n'
        f"multiplier = {underlying.multiplier}\n"
        f"annualisation = {underlying.annualisation}\n"
        f"dividend_yield = {underlying.dividend_yield}\n"
        "american = false\n"
    )


def _chain_rows(market: SimulatedMarket, symbol: str) -> Iterator[Sequence[Any]]:
    for day in market.days:
        for expiry, series in {series.expiry: series for series in market.listed(day)}.items():
            quotes = market.quotes(day, series)
            assert quotes
            names = str(day), symbol, symbol, str(expiry)
            sides = ("C", quotes.call_bid, quotes.call_ask), ("P", quotes.put_bid, quotes.put_ask)
            for kind, bid, ask in sides:
                for prices in zip(quotes.strikes.tolist(), bid.tolist(), ask.tolist(), strict=True):
                    yield *names, kind, *prices


def _swap_rows(
    market: SimulatedMarket, symbol: str, seasoned: Sequence[tuple[date, date]]
) -> Iterator[Sequence[Any]]:
    for day in market.days:
        for expiry in sorted({series.expiry for series in market.listed(day)}):
            for start in sorted({day, *(start for start, end in seasoned if end == expiry)}):
                if quote := market.swap_quote(day, start, expiry):
                    yield day, symbol, start, expiry, quote.variance_swap, quote.volatility_swap
