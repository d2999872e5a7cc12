"""A programme: a book of strategies, each with what it trades and how it hedges."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from backtester.errors import ProgrammeError, unknown
from backtester.hedging.methods import METHODS
from backtester.hedging.settings import (
    DELTA_HEDGE,
    OPTIMISED,
    HedgeSettings,
    ProgrammeTable,
)
from backtester.market.underlyings import Underlying
from backtester.strategies.defaults import with_defaults
from backtester.strategies.market_settings import MarketSettings
from backtester.strategies.programme_rules import Capital, Days, EntryConditions, ExitRules
from backtester.strategies.python_table import PythonTable
from backtester.strategies.risk_limits import RiskLimits
from backtester.strategies.terms import SHARES_OF_EQUITY, Charge, Name, Roll, Terms, Trade

_LISTED_METHODS = DELTA_HEDGE, "none", "replicate"  # the default leaves them unhedged


class Costs(ProgrammeTable):
    spread: Annotated[float, Field(ge=0, le=10)] = 1.0
    """The share of each option's half-spread that is paid: 1 buys at the ask, and 0 at the mid."""
    commission: Charge = 0.0
    """Money paid for each option contract traded."""
    underlying_bp: Charge = 0.0
    """Basis points paid on the value of the underlying traded."""
    assumed_half_spread: Charge | None = None
    """The half-spread, in volatility points, of chains that have settlement prices and no quotes.
    Options on such chains cannot be traded without it."""
    swap_half_spread: Charge = 0.0
    """Volatility points paid on the dealers' swaps and VIX futures that hedge a contract."""
    contract_half_spread: Charge = 0.0
    """Volatility points paid on the OTC contract itself, when it is struck or unwound."""
    underlying_ticks: Charge | None = None
    """Ticks paid on each trade in the futures or shares of `delta_in`. Half the spread is usually
    0.5. By default, nothing."""
    underlying_commission: Charge | None = None
    """Money paid for each future or share of `delta_in`. By default, nothing."""


class StrategyConfig(ProgrammeTable):
    """What one strategy trades, on one underlying, and by which rules."""

    name: Name
    """At the top level, the run's name, which is the file's by default. In a `[[strategy]]`, the
    strategy's name, which is required."""
    underlying: Name
    """The stored symbol to trade, such as "SPX". `backtester data` lists them. In a book, each
    strategy or spreadsheet row may give its own."""
    root: Name | None = None
    """The family of listed options to use, such as "SPXW". It decides the expiries and the final
    fixing. By default, the market's usual root."""
    trades: list[Trade] = Field(default=[])
    """Trades on given dates, each in its own `[[trades]]` table."""
    trades_file: None = None  # `load_programme` has put its rows among the `trades`
    """A CSV or Excel file with a row for each trade, relative to the programme. Give its name, or a
    table of settings."""
    roll: Roll | None = None
    """A trade that is opened again and again, at a constant tenor."""
    python: PythonTable | None = None
    """A strategy of your own, written as a Python function."""
    hedge: HedgeSettings = HedgeSettings()
    """How each contract is hedged. By default an OTC contract is fully replicated with listed
    options, and listed options are left unhedged."""
    costs: Costs = Costs()
    """What trading costs. By default options pay their quoted spread, and all else is free."""
    market: MarketSettings = MarketSettings()
    """Interest rates, the source of chains, and what to do about missing data."""
    entry: EntryConditions | None = None
    """Conditions that must all hold at the close for a trade to be opened."""
    exit: ExitRules | None = None
    """Stops and profit targets. They are judged at a close, and acted on at that same close."""

    @property
    def key(self) -> str | None:
        """Its name in the state and the ledger. A programme's only strategy needs none."""
        return self.name

    @property
    def id_prefix(self) -> str:
        """For the ids that it makes, which must be unlike every other strategy's."""
        return f"{self.key}-" if self.key else ""

    @property
    def terms(self) -> list[Terms]:
        return [*self.trades, *filter(None, [self.roll])]

    @property
    def open_ended(self) -> list[Roll | PythonTable]:
        """What may open a trade on any day from its `start` to its `end`."""
        return [each for each in (self.roll, self.python) if each]

    @property
    def offsets(self) -> set[str]:
        """The strategies whose vega sets its size."""
        return {name for terms in self.terms if terms.vega_neutral_to for name in terms.offsets}

    def likely_slips(self, stored: dict[str, Any]) -> Iterator[tuple[str, str]]:
        """Each one's place and reason, unless the strategy's `stored` keys have that value."""
        booked = {trade["id"]: trade for trade in stored.get("trades", ())}
        places: list[tuple[str, Terms, dict[str, Any]]] = [
            (f"trade {trade.id!r}", trade, booked.get(trade.id, {})) for trade in self.trades
        ]
        if self.roll:
            place = f"[roll] of {self.key!r}" if self.key else "[roll]"
            places.append((place, self.roll, stored.get("roll", {})))
        for place, terms, before in places:
            yield from ((place, slip) for slip in terms.likely_slips(before))

    def require_runnable(self) -> None:
        if not (self.terms or self.python):
            raise ValueError("there is nothing to trade: add [[trades]] or a [roll]")
        key = self._method_key
        method = getattr(self.hedge, key)
        if method not in METHODS:
            raise ValueError(f"[hedge]: {unknown(key, method, METHODS)}")
        for rule in ("minimum_variance", "day_late") if method == DELTA_HEDGE else ():
            if getattr(self.hedge, rule):
                raise ValueError(f"[hedge]: {rule} does not apply to the method {DELTA_HEDGE!r}")
        for terms in self.terms:
            self.require_tradable(terms)

    def require_tradable(self, terms: Terms) -> None:
        """Raises ValueError if the terms do not suit its `[hedge]` or its `[exit]`."""
        key = self._method_key
        method = getattr(self.hedge, key)
        if terms.is_listed and self.hedge.method not in _LISTED_METHODS:
            raise ValueError(
                f"[hedge]: the method {self.hedge.method!r} cannot hedge a listed "
                f"{terms.contract}. Choose from: {DELTA_HEDGE}, none"
            )
        suited = [n for n, way in METHODS.items() if issubclass(terms.kind, way.contracts)]
        if method not in suited:
            raise ValueError(
                f"[hedge]: the {key} {method!r} cannot hedge a {terms.contract}. "
                f"Choose from: {', '.join(sorted(suited))}"
            )
        if terms.synthetic and (method == "none" or not self.hedge.ratio):
            raise ValueError(
                "a synthetic trade holds only what [hedge] would, so with no hedge it would "
                "hold nothing"
            )
        if self.exit:
            self.exit.require_sense_for(terms.side, is_roll=terms is self.roll)

    @property
    def _method_key(self) -> str:
        return "target" if self.hedge.method == OPTIMISED else "method"


class Programme(StrategyConfig):
    """With no `strategy` tables it is its own one strategy. With them, its strategy keys have
    been handed down as their defaults, so read `strategies` in either case."""

    plugins: list[str] = Field(default=[])
    """Python files, relative to the programme, that add strategies, contracts or hedge methods.
    They are run as code."""
    capital: Capital | None = None
    """The equity behind the programme. It gives returns and margin, and lets trades be sized as a
    share of equity."""
    limits: RiskLimits | None = None
    """Limits on the book's risk, in the programme's currency. A breach raises an alert, and never
    changes what is traded."""
    currency: Annotated[str, Field(min_length=3, max_length=10)] | None = None
    """The currency of the book's totals, such as "USD". By default, the first underlying's."""
    stale_fx_days: Days = 0
    """How many calendar days old an FX rate may be."""
    strategy: Annotated[list[StrategyConfig], Field(min_length=1)] | None = None
    """The strategies of a book, each in its own `[[strategy]]` table. The top level gives their
    defaults, key by key."""

    @property
    def key(self) -> None:
        return None

    @property
    def strategies(self) -> Sequence[StrategyConfig]:
        return self.strategy or (self,)

    @property
    def trading_order(self) -> Sequence[StrategyConfig]:
        """Each strategy comes after those that it offsets, and otherwise as it was written."""
        if not any(each.offsets for each in self.strategies):
            return self.strategies
        by_name = {each.name: each for each in self.strategies}
        sorter = TopologicalSorter({name: sorted(by_name[name].offsets) for name in by_name})
        return [by_name[name] for name in sorter.static_order()]

    @property
    def dated_trades(self) -> list[Trade]:
        return [trade for each in self.strategies for trade in each.trades]

    @property
    def is_reconstructed(self) -> bool:
        """Whether any of its strategies' chains are."""
        return any(each.market.chains == "reconstructed" for each in self.strategies)

    def totals_currency(self, first: Underlying) -> str:
        return self.currency.upper() if self.currency else first.currency

    def refuse_unusual(self, stored: str | None = None) -> None:
        """Query likely slips, but for those that a run's `stored` programme already has."""
        keys = json.loads(stored or "{}")
        before = {each["name"]: each for each in keys["strategy"]} if "strategy" in keys else {}
        for each in self.strategies:
            for place, slip in each.likely_slips(before.get(each.name, {}) if each.key else keys):
                raise ProgrammeError(
                    f"Programme {self.name!r}, {place}: {slip}. If it is meant, add "
                    "allow_unusual = true."
                )

    @model_validator(mode="before")
    @classmethod
    def _hand_down_defaults(cls, keys: Any) -> Any:
        return with_defaults(keys, StrategyConfig.model_fields)

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        for each in self.strategies:
            try:
                each.require_runnable()
                self._require_sizeable(each)
            except ValueError as error:
                raise ValueError(f"strategy {each.key!r}: {error}" if each.key else error) from None
        self._require_own_names()
        self._require_one_market_each()
        try:
            _ = self.trading_order
        except CycleError as error:
            circle = " to ".join(error.args[1])
            raise ValueError(f"vega_neutral_to goes in a circle, from {circle}") from None
        return self

    def _require_sizeable(self, strategy: StrategyConfig) -> None:
        for terms in strategy.terms:
            if terms.size_key in SHARES_OF_EQUITY and not self.capital:
                place = f"trade {terms.id!r}" if isinstance(terms, Trade) else "[roll]"
                raise ValueError(
                    f"{place} is sized from equity, so add [capital] with its `amount`"
                )
        others = {each.name for each in self.strategies} - {strategy.name}
        if strangers := strategy.offsets - others:
            raise ValueError(f"vega_neutral_to: {unknown('strategy', min(strangers), others)}")

    def _require_own_names(self) -> None:
        for name, count in Counter(each.name for each in self.strategies).items():
            if count > 1:
                raise ValueError(f"two strategies have the name {name!r}: give each its own")
        of_rolls = tuple(f"{each.id_prefix}roll-" for each in self.strategies if each.roll)
        of_python = tuple(f"{s.id_prefix}{s.python.name}-" for s in self.strategies if s.python)
        for name, count in Counter(trade.id for trade in self.dated_trades).items():
            if count > 1:
                raise ValueError(f"two trades have the id {name!r}: give each its own")
            if name.startswith(of_rolls):
                raise ValueError(f"the id {name!r} is like those of the roll's trades: change it")
            if name.startswith(of_python):
                raise ValueError(f"the id {name!r} is like those that [python] makes: change it")

    def _require_one_market_each(self) -> None:
        """Strategies on one underlying trade the same quotes, so that their orders can net."""
        first: dict[str, StrategyConfig] = {}
        first_in_lots: dict[str, StrategyConfig] = {}
        for each in self.strategies:
            other = first.setdefault(each.underlying.upper(), each)
            _require_same(other, each, "market", MarketSettings.SHARED)
            _require_same(other, each, "hedge", HedgeSettings.SHARED)
            if each.hedge.delta_in:  # a future has one price, whoever holds it
                other = first_in_lots.setdefault(each.underlying.upper(), each)
                _require_same(other, each, "market", ["carry"])


def _require_same(
    one: StrategyConfig, other: StrategyConfig, table: str, keys: Sequence[str]
) -> None:
    for key in keys:
        if getattr(getattr(one, table), key) != getattr(getattr(other, table), key):
            raise ValueError(
                f"the strategies {one.name!r} and {other.name!r} are both on "
                f"{other.underlying}, so they need the same `{key}` under [{table}]"
            )
