"""A run's ledger as DataFrames, each read when first wanted."""

import math
from contextlib import suppress
from datetime import date
from functools import cached_property
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from backtester.ledger.causes import CUBIC_CAUSES
from backtester.ledger.journal import PNL_COLUMNS
from backtester.ledger.notices import Notices
from backtester.reports.run_result import CONTRACT, SYNTHETIC, RunResult
from backtester.runs.disputed_history import dispute_notices
from backtester.store.ledger.ledger_queries import DATE_COLUMNS
from backtester.store.ledger.ledger_views import (
    QueryResult,
    run_notices,
)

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


class History(RunResult):
    def view(self, name: str, **query: Any) -> pd.DataFrame:
        return frame(self._query(name, **query))

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.sessions).as_unit("s")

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
        trades = frame(self._trade_table).set_index("trade")
        return trades.astype(dict.fromkeys(("realised_vol", "lots", "payoff"), float))

    @cached_property
    def returns(self) -> pd.DataFrame:
        """`count` is the number of returns that the trade has then observed."""
        returns = self.view("realised_variance")
        return returns.assign(count=returns.groupby("trade").cumcount() + 1)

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
