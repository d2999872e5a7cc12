"""Reading the ledger: a view, the list of runs, or one day's story."""

from dataclasses import asdict
from datetime import date
from pathlib import Path
from typing import Any

from backtester.api import Say
from backtester.api.opening import Place, opened
from backtester.errors import StoreError
from backtester.reports.day_story import DayStory, day_story
from backtester.reports.export import export
from backtester.reports.provenance import provenance
from backtester.runs.caveats import (
    caveats,
    is_reconstructed,
    labelled,
    lack_of_drivers,
    runs_with_chains,
    with_chains,
)
from backtester.store.ledger.ledger_queries import Query, query_view
from backtester.store.ledger.ledger_totals import run_list
from backtester.store.ledger.ledger_views import VIEWS, QueryResult, not_a_ledger_view
from backtester.store.ledger.run_ledger import require_run, run_names


def read_ledger(
    db: Place,
    view: str,
    run: str | None,
    day: date | None,
    out: Path | None,
    warn: Say,
    for_machines: bool = False,
    **filters: Any,
) -> tuple[QueryResult, DayStory | None]:
    """`filters` are a `Query`'s. The story is of `explain`. With `out`, the table is also saved.

    Rows `for_machines` travel without the warnings, so they say if their chains are reconstructed.
    """
    if view not in (*VIEWS, "explain"):
        raise StoreError(not_a_ledger_view(view, run, "explain"))
    if day and (filters.get("first") or filters.get("last")):
        raise StoreError("Give --date, or --from and --to, but not both.")
    query, story = Query(**(filters | {"first": day, "last": day} if day else filters)), None
    with opened(db) as database:
        if run is None and view != "runs":
            names = ", ".join(run_names(database)) or "none yet"
            raise StoreError(f"Name a run: `backtester ledger {view} RUN`. The runs are: {names}.")
        if view == "explain":
            assert run is not None
            if query != Query(
                first=day, last=day, trades=query.trades, strategies=query.strategies
            ):
                raise StoreError(
                    "`ledger explain` tells one day: give it --date, and any --trade or --strategy."
                )
            story = day_story(database, run, day, query.trades, query.strategies)
            table = story.facts()
        elif run is None and query == Query():
            table = run_list(database)
        else:
            table = query_view(database, view, run, query)
            if query.by and "currency" in set(table.columns) - set(query.by):
                warn("Each currency is summed apart. The view `book` has the converted totals.")
        if (
            run
            and view == "drivers"
            and (lack := lack_of_drivers(database, require_run(database, run)))
        ):
            warn(lack)
        for name in run_names(database) if run is None else [run]:
            for notice in caveats(database, require_run(database, name)):
                warn(str(notice))
        if run is None:
            table = runs_with_chains(database, table)
        elif out:
            table = labelled(database, require_run(database, run), table)
        elif for_machines:
            table = with_chains(table, is_reconstructed(require_run(database, run)))
        if out:
            runs = run_names(database) if run is None else [run]
            export(table, out, provenance(database, _in_words(view, query), runs))
    return table, story


def _in_words(view: str, query: Query) -> str:
    said = [f"The ledger's {view}"]
    for name, value in asdict(query).items():
        if value is True:
            said.append(f"in {name}")
        elif value:
            said.append(f"{name}: {value if isinstance(value, date) else ', '.join(value)}")
    return "; ".join(said)
