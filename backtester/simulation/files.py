"""A simulated market as files in the project's own layouts."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from functools import cache
from pathlib import Path

from backtester.errors import DataError
from backtester.simulation.market import SimulatedMarket

_CHAIN = "date", "underlying", "root", "expiry", "type", "strike", "bid", "ask"
_SWAPS = "date", "underlying", "start", "expiry", "variance_swap", "volatility_swap"


def write_market(
    market: SimulatedMarket,
    folder: Path,
    symbol: str = "SIM",
    seasoned: Sequence[tuple[date, date]] = (),
    swaps: bool = True,
) -> list[Path]:
    """Settings, closes, chains and swap quotes, for `ingest`. No file is overwritten.

    They go under `symbol`, and hold no rates, so that loading them changes no real market.
    With `swaps`, new ones are quoted to every expiry, and old ones for each (start, expiry) in
    `seasoned`.
    """
    closes = (_line(day, symbol, at.level) for day in market.days if (at := market.fixing(day)))
    tables: dict[str, tuple[Sequence[str], Iterable[str]]] = {
        "closes": (("date", "underlying", "close"), closes),
        "chains": (_CHAIN, _chain_rows(market, symbol)),
    }
    if swaps:
        tables["swaps"] = _SWAPS, _swap_rows(market, symbol, seasoned)
    settings = folder / f"{symbol.lower()}-market.toml"
    paths = [folder / f"{symbol.lower()}-{name}.csv" for name in tables]
    try:
        if taken := [path for path in (settings, *paths) if path.exists()]:
            raise DataError(f"{taken[0]} exists already. Remove it, or choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        settings.write_text(_settings(market, symbol), encoding="utf-8")
        for path, (header, rows) in zip(paths, tables.values(), strict=True):
            with path.open("w", newline="", encoding="utf-8") as file:
                file.write(_line(*header))
                file.writelines(rows)
    except OSError as error:
        raise DataError(
            f"{error.filename or folder} cannot be written: {error.strerror}."
        ) from None
    return [settings, *paths]


def _line(*cells: object) -> str:
    """The cells are dates, numbers and a symbol of our own, so none needs quoting."""
    return ",".join(map(str, cells)) + "\n"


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


def _chain_rows(market: SimulatedMarket, symbol: str) -> Iterator[str]:
    text = cache(repr)  # printing floats is most of the work, and strikes and ticks recur
    for day in market.days:
        for expiry, series in {series.expiry: series for series in market.listed(day)}.items():
            quotes = market.quotes(day, series)
            assert quotes
            strikes = list(map(text, quotes.strikes.tolist()))
            sides = ("C", quotes.call_bid, quotes.call_ask), ("P", quotes.put_bid, quotes.put_ask)
            for kind, bid, ask in sides:
                names = f"{day},{symbol},{symbol},{expiry},{kind}"
                prices = zip(strikes, map(text, bid.tolist()), map(text, ask.tolist()), strict=True)
                yield "".join([f"{names},{strike},{b},{a}\n" for strike, b, a in prices])


def _swap_rows(
    market: SimulatedMarket, symbol: str, seasoned: Sequence[tuple[date, date]]
) -> Iterator[str]:
    for day in market.days:
        for expiry in sorted({series.expiry for series in market.listed(day)}):
            for start in sorted({day, *(start for start, end in seasoned if end == expiry)}):
                if quote := market.swap_quote(day, start, expiry):
                    strikes = quote.variance_swap, quote.volatility_swap
                    yield _line(day, symbol, start, expiry, *strikes)
