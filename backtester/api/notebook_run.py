"""The Python API of one stored run. See docs/reference/python.md."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from backtester.api import risk as risk_service
from backtester.api.python_values import (
    Day,
    Names,
    Numbers,
    days_or_names,
    names_of,
    numbers_of,
    optional_day,
    require_count,
    warn,
)
from backtester.reports.day_story import day_story
from backtester.reports.history import History, frame
from backtester.reports.page import write_page
from backtester.reports.performance import named_figures, performance
from backtester.reports.protection import protection_of
from backtester.reports.run_page import run_page
from backtester.reports.stress_table import stress_run
from backtester.risk.stress import shocks_asked
from backtester.runs.caveats import caveats, lack_of_drivers
from backtester.store import database
from backtester.store.ledger.ledger_queries import Query, query_view
from backtester.store.ledger.run_ledger import require_run

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def check_frame(store: database.Database, runs: Sequence[str]) -> pd.DataFrame:
    from backtester.api.checking import check
    from backtester.audit.findings import FAILED, WARNING

    table = check(store, runs, lambda _: None)
    warn(
        f"{run}: {name}: {result}. {detail}"
        for run, name, result, detail in table.rows
        if result in (FAILED, WARNING)
    )
    return frame(table)


def risk_frame(
    store: database.Database,
    runs: Sequence[str],
    day: Day | None,
    by: str,
    currency: str | None,
    var: bool,
    confidence: float | None,
    history: int | None,
) -> pd.DataFrame:
    terms = _tail_terms(confidence, history)
    asked = terms if var or terms != (None, None) else None
    on = optional_day(day)
    result, _ = risk_service.risk(store, runs, on, by, currency, asked, None, with_models=True)
    warn(result.warnings)
    return _with_dates(frame(result.labelled), "expiry")


def _with_dates(table: pd.DataFrame, labels: str) -> pd.DataFrame:
    """A column of `labels` that are dates, as timestamps. A row with none, such as the total, has
    `NaT`."""
    if labels in table:
        dates = pd.to_datetime(table[labels], format="%Y-%m-%d", errors="coerce")
        table[labels] = dates.astype("datetime64[s]")
    return table


def _tail_terms(confidence: float | None, history: int | None) -> tuple[float | None, int | None]:
    if history is not None:
        require_count("history", history)
    return None if confidence is None else numbers_of([confidence])[0], history


class Run:
    """A stored run. Every call reads the ledger afresh."""

    def __init__(self, store: database.Database, name: str) -> None:
        self._store = store
        self.name = name

    def view(
        self,
        view: str,
        *,
        first: Day | None = None,
        last: Day | None = None,
        trade: Names = (),
        cause: Names = (),
        by: Names = (),
        points: bool = False,
        strategy: Names = (),
    ) -> pd.DataFrame:
        """A view of the ledger, filtered and grouped as by `backtester ledger`."""
        query = Query(
            first=optional_day(first),
            last=optional_day(last),
            trades=names_of(trade),
            causes=names_of(cause),
            by=names_of(by),
            points=points,
            strategies=names_of(strategy),
        )
        warn(self._caveats())
        if view == "drivers":
            warn(filter(None, [lack_of_drivers(self._store, require_run(self._store, self.name))]))
        return frame(query_view(self._store, view, self.name, query))

    def figures(self) -> "pd.Series[Any]":
        """The result and its risk: total, drawdown, Sharpe ratio and the rest."""
        warn(self._caveats())
        history = History(self._store, self.name)
        figures = named_figures(performance(history), protection_of(history))
        days = {
            name: pd.Timestamp(v).as_unit("s") for name, v in figures.items() if type(v) is date
        }
        return pd.Series(figures | days, name=self.name)

    def check(self) -> pd.DataFrame:
        """A row for each check of the audit. One that fails also raises a warning."""
        return check_frame(self._store, [self.name])

    def charts(self) -> dict[str, "Figure"]:
        """The report's charts by name, as Plotly figures."""
        from plotly.graph_objects import Figure

        warn(self._caveats())
        return {
            chart.name: Figure(chart.plot).update_layout(
                template="none", title=chart.title, margin={"t": 80}, height=440
            )
            for chart in run_page(self._store, self.name).charts
        }

    def explain(self, date: Day | None = None, *, strategy: Names = ()) -> pd.DataFrame:
        """One day's story, by default the latest's. The first row's `text` sums it up."""
        warn(self._caveats())
        story = day_story(self._store, self.name, optional_day(date), strategies=names_of(strategy))
        return frame(story.facts())

    def stress(
        self,
        date: Day | None = None,
        *,
        gap: Numbers = (),
        vol: Numbers = (),
        skew: Numbers = (),
        scenario: Day | Sequence[Day] = (),
    ) -> pd.DataFrame:
        """The book one session on, under each combination of shocks and each past day's moves.

        A `scenario` is a date or a built-in day's name. With nothing given, the standard set.
        """
        past = days_or_names(scenario)
        shocks = shocks_asked(numbers_of(gap), numbers_of(vol), numbers_of(skew), past)
        stressed = stress_run(self._store, self.name, optional_day(date), shocks)
        warn(stressed.warnings)
        return _with_dates(frame(stressed.table), "scenario")

    def risk(
        self,
        date: Day | None = None,
        *,
        by: str = "strategy",
        currency: str | None = None,
        var: bool = False,
        confidence: float | None = None,
        history: int | None = None,
    ) -> pd.DataFrame:
        """The greeks of contracts and hedges together, and with `var` the value at risk."""
        return risk_frame(self._store, [self.name], date, by, currency, var, confidence, history)

    def exceptions(
        self,
        *,
        first: Day | None = None,
        last: Day | None = None,
        confidence: float | None = None,
        history: int | None = None,
    ) -> pd.DataFrame:
        """A row for each session: the value at risk before it, its P&L, and if that passed it."""
        days, terms = (optional_day(first), optional_day(last)), _tail_terms(confidence, history)
        count = risk_service.exceptions(self._store, self.name, *days, terms, None)
        warn(count.warnings)
        return frame(count.days)

    def report(self, out: str | Path) -> Path:
        """Write the report as one HTML file."""
        warn(self._caveats())
        write_page(run_page(self._store, self.name), Path(out))
        return Path(out)

    def _caveats(self) -> list[str]:
        return [*map(str, caveats(self._store, require_run(self._store, self.name)))]

    def __repr__(self) -> str:
        return f"<backtester.Run {self.name!r}>"
