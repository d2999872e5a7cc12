"""A run's ledger as DataFrames, each read when first wanted."""

import json
import math
from contextlib import suppress
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from backtester.ledger.causes import CAUSES, CUBIC_CAUSES, CURRENCY_EFFECT
from backtester.ledger.journal import PNL_COLUMNS
from backtester.ledger.notices import Notices
from backtester.runs.caveats import is_reconstructed
from backtester.runs.disputed_history import dispute_notices
from backtester.store.database import Database
from backtester.store.ledger.ledger_queries import DATE_COLUMNS, Query, query_view
from backtester.store.ledger.ledger_totals import booked_days, has_foreign_trades, strategy_keys
from backtester.store.ledger.ledger_views import (
    QueryResult,
    run_notices,
    trade_summary,
)
from backtester.store.ledger.run_ledger import require_run
from backtester.store.market.market_settings import load_markets

CONTRACT, LISTED, SYNTHETIC = "contract", "listed", "synthetic"
"""What a trade holds: a contract with its hedge, listed options, or a contract's replica."""

_HEDGING = ["options", "swaps", "underlying"]


def frame(table: QueryResult) -> pd.DataFrame:
    """With every date as a timestamp, whichever database it came from."""
    result = pd.DataFrame(table.rows, columns=table.columns)
    for name, cells in result.items():
        if name in DATE_COLUMNS or infer_dtype(cells) == "date":
            with suppress(ValueError):  # a user's query may give that name to anything
                result[name] = _as_timestamps(cells)
    return result


def _as_timestamps(cells: "pd.Series[Any]") -> "pd.Series[Any]":
    if is_numeric_dtype(cells) and cells.notna().any():
        raise ValueError("numbers are not dates")
    return pd.to_datetime(cells, format="%Y-%m-%d").astype("datetime64[s]")


class History:
    """Of the whole run, or of one `strategy`. Money is converted into the programme's currency at
    each day's rate, but for that of `trades`."""

    def __init__(self, db: Database, name: str, strategy: str | None = None) -> None:
        self.db = db
        self.run = require_run(db, name)
        self.programme: dict[str, Any] = json.loads(self.run.programme)
        self.is_book = "strategy" in self.programme
        self.is_reconstructed = is_reconstructed(self.run)
        self.is_foreign = has_foreign_trades(db, self.run)
        every = strategy_keys(self.run)
        self.strategies = {strategy: every[strategy]} if strategy else every
        self._only = {"strategies": [strategy]} if strategy else {}

    def view(self, name: str, **query: Any) -> pd.DataFrame:
        # Held to the run as it was read, in case another process is booking more days.
        query = {"last": self.run.last_day, "converted": name != "trades"} | self._only | query
        return frame(query_view(self.db, name, self.run.name, Query(**query)))

    @cached_property
    def days_a_year(self) -> float:
        """Several calendars have more sessions between them than any one, so those are counted."""
        markets, symbols = (
            load_markets(self.db),
            {s["underlying"] for s in self.strategies.values()},
        )
        if len(symbols) > 1 and self.years >= 1:
            return (len(self.days) - 1) / self.years
        return max(markets.underlying(symbol).annualisation for symbol in symbols)

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        booked = booked_days(self.db, self.run)
        return pd.DatetimeIndex([d for d in booked if d <= (self.run.last_day or d)]).as_unit("s")

    @property
    def years(self) -> float:
        return (self.days[-1] - self.days[0]).days / 365.25 if len(self.days) else 0.0

    def by_day(self, view: str, **query: Any) -> pd.DataFrame:
        """A session on which nothing was held, or nothing marked, made nothing."""
        sums = self.view(view, by=["day"], **query).set_index("date")
        return sums.astype(float).reindex(self.days, fill_value=0.0)

    @cached_property
    def daily(self) -> pd.DataFrame:
        """P&L by date. `total` is the sum of `contract`, `hedge`, `listed`, `synthetic`, `costs`,
        `interest` and `fx_effect`."""
        pnl = self.by_day("pnl")[[*PNL_COLUMNS, "total"]]
        pnl = pnl.assign(hedge=0.0, listed=0.0, synthetic=0.0, fx_effect=0.0)
        for kind in self.kinds:
            own = pnl if len(self.kinds) == 1 else self.by_day("pnl", trades=self.ids(kind))
            pnl["hedge" if kind == CONTRACT else kind] = own[_HEDGING].sum(axis=1)
        if self.is_foreign:
            pnl[["total", "fx_effect"]] = self.by_day("book")[["total", "fx_effect"]]
        return pnl

    @cached_property
    def book(self) -> pd.DataFrame:
        return self.view("book")

    @cached_property
    def capital(self) -> pd.DataFrame:
        return self.view("capital")

    @cached_property
    def trades(self) -> pd.DataFrame:
        """Each trade's terms and P&L in its own currency, by its id."""
        terms = self.view("trades").set_index("trade")
        summary = frame(trade_summary(self.db, self.run.name)).set_index("trade")
        trades = terms.join(summary.drop(columns=terms.columns.intersection(summary.columns)))
        trades = trades.astype(dict.fromkeys(("realised_vol", "lots", "payoff"), float))
        kinds = np.where(trades["synthetic"] == 1, SYNTHETIC, CONTRACT)
        return trades.assign(kind=np.where(trades["lots"].notna(), LISTED, kinds))

    @cached_property
    def entries(self) -> pd.DataFrame:
        """The `date` on which each trade was first booked, and that day's `fx_rate`."""
        days = self.view("pnl", columns=["trade", "date", "strategy"]).drop_duplicates("trade")
        return days.merge(self.book[["date", "strategy", "fx_rate"]]).set_index("trade")

    @cached_property
    def kinds(self) -> set[str]:
        return set(self.trades["kind"])

    def ids(self, *kinds: str) -> list[str]:
        return list(self.trades.index[self.trades["kind"].isin(kinds)])

    @cached_property
    def returns(self) -> pd.DataFrame:
        """`count` is the number of returns that the trade has then observed."""
        returns = self.view("realised_variance")
        return returns.assign(count=returns.groupby("trade").cumcount() + 1)

    @cached_property
    def causes(self) -> dict[str, float]:
        totals = self.view("attribution", by=["cause"]).set_index("cause")["amount"]
        causes = {cause: float(totals[cause]) for cause in CAUSES if cause in totals}
        if self.is_foreign:
            causes[CURRENCY_EFFECT] = round(math.fsum(self.daily["fx_effect"]), 6)
        return causes

    @property
    def jump_and_sampling(self) -> float:
        """On reconstructed chains only this sum is exact."""
        return math.fsum(self.causes.get(cause, 0.0) for cause in CUBIC_CAUSES)

    @cached_property
    def notices(self) -> Notices:
        material, informative = run_notices(self.db, self.run.name)
        return Notices([*dispute_notices(self.db, self.run), *material], informative)

    @cached_property
    def worst_day(self) -> date:
        return self.daily.index[int(self.daily["total"].argmin())].date()

    @property
    def terms(self) -> list[dict[str, Any]]:
        """The dated trades and the rolls."""
        each = self.strategies.values()
        return [terms for keys in each for terms in (*keys["trades"], keys.get("roll")) if terms]

    @cached_property
    def hedge_ratios(self) -> dict[str, float]:
        """Of the strategies that hedge or replicate a contract."""
        traded = set(self.trades.loc[self.ids(CONTRACT, SYNTHETIC), "strategy"])
        return {
            name: keys["hedge"]["ratio"]
            for name, keys in self.strategies.items()
            if name in traded and keys["hedge"]["method"] != "none" and keys["hedge"]["ratio"]
        }

    @property
    def invested_in(self) -> str | None:
        return self.programme.get("capital", {}).get("invested_in")
