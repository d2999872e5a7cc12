"""The markets that a programme's strategies trade in. This is the one place that opens them."""

import json
from collections.abc import Iterator, Mapping
from datetime import date
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from backtester.errors import ProgrammeError
from backtester.market.source import chain_span
from backtester.reconstruction.shape import Era, Shape, chosen_shape
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import StoredRun, strategy_keys
from backtester.store.market.market_settings import load_markets
from backtester.store.market.stored_market import StoredMarket
from backtester.strategies.defaults import OPEN_ENDED
from backtester.strategies.market_settings import MarketSettings, Reconstruction
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import programme_keys

if TYPE_CHECKING:
    from backtester.reconstruction.source import ReconstructedMarket

Keys = dict[str, Any]
RunSource: TypeAlias = "StoredMarket | ReconstructedMarket"


class RunSources(Mapping[str, RunSource]):
    """By each strategy's name for its underlying. The first strategy's is `home`."""

    def __init__(self, db: Database, programme: Keys) -> None:
        self._by_name: dict[str, RunSource] = {}
        by_symbol: dict[str, RunSource] = {}
        chains: dict[str, str] = {}
        for keys in strategy_keys(programme):
            if (name := keys["underlying"]) not in self._by_name:
                source = open_source(db, name, MarketSettings(**keys.get("market", {})))
                symbol, made_from = source.underlying.symbol, reconstruction_keys(keys)
                if chains.setdefault(symbol, made_from) != made_from:
                    raise ProgrammeError(
                        f"The strategies on {symbol} need the same chains under [market]."
                    )
                self._by_name[name] = by_symbol.setdefault(symbol, source)
        self.each = list(by_symbol.values())
        self.home = self.each[0]

    @classmethod
    def of(cls, db: Database, programme: Programme) -> Self:
        return cls(db, programme_keys(programme))

    @classmethod
    def of_run(cls, db: Database, run: StoredRun) -> Self:
        return cls(db, json.loads(run.programme))

    def __getitem__(self, underlying: str) -> RunSource:
        return self._by_name[underlying]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def revision(self) -> int:
        return self.home.revision()

    def days_changed_since(self, revision: int) -> list[date]:
        return sorted({day for source in self.each for day in source.days_changed_since(revision)})

    def chain_spans(self) -> str:
        return ", and ".join(map(chains_of, self.each))

    def first_day(self, programme: Keys, asked: date | None = None) -> date:
        """The first session on which any strategy could act."""
        days = []
        for keys in strategy_keys(programme):
            source = self[keys["underlying"]]
            terms = [*keys["trades"], *(keys[key] for key in OPEN_ENDED if key in keys)]
            start = min(each.get("start", str(date.min)) for each in terms)
            day = max(date.fromisoformat(start), chain_span(source)[0], asked or date.min)
            days.append(source.calendar.session_on_or_after(day))
        return min(days)


def chains_of(source: RunSource) -> str:
    first, last = chain_span(source)
    index = source.underlying.reconstructed_from
    made = f", on the days with both its close and {index}" if index else ""
    return f"{source.underlying.symbol} has chains from {first} to {last}{made}"


def open_source(db: Database, underlying: str, market: MarketSettings) -> RunSource:
    if market.chains == "listed":
        return StoredMarket(db, underlying)
    from backtester.reconstruction.source import ReconstructedMarket  # listed chains need none

    keys = market.reconstruction or Reconstruction()
    own_shape = Shape.model_validate(keys.shape) if keys.shape else None
    shape = chosen_shape(underlying, own_shape, keys.index, load_markets(db).symbol)
    listing = keys.model_dump(include=set(Era.model_fields), exclude_none=True)
    return ReconstructedMarket(
        partial(StoredMarket, db),
        shape.with_listing(**listing),
        keys.expiries,
        market.rate,
        keys.dividend_yield,
    )


def require_listed_chains(programme: Keys, purpose: str) -> None:
    if reconstruction_keys(programme):
        raise ProgrammeError(
            f"{programme['name']!r} is on reconstructed chains, whose options cannot be traded, so "
            f'it cannot {purpose}. That needs a programme with chains = "listed" under [market].'
        )


def reconstruction_keys(programme: Keys) -> str:
    """Two programmes on the same underlyings can share their sources if this is the same."""
    markets = (keys.get("market", {}) for keys in strategy_keys(programme))
    reconstructed = (market for market in markets if market.get("chains") == "reconstructed")
    return " ".join(
        str([market.get(key) for key in MarketSettings.SHARED]) for market in reconstructed
    )
