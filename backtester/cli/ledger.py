from datetime import date
from textwrap import fill
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    OutOption,
    date_option,
)
from backtester.cli.output import print_table, warn
from backtester.reports.table_values import MONEY

if TYPE_CHECKING:
    from backtester.reports.day_story import DayStory

_VIEWS = (
    "trades, pnl, attribution, drivers, marks, realised_variance, positions, fills, crossings, "
    "journal, book, tracking, capital or notices; runs, to list them; or explain, for one day's "
    "story."
)


def _several(name: str, help_text: str) -> Any:
    return typer.Option(name, metavar="NAME", help=help_text)


def command(
    view: Annotated[str, typer.Argument(help=_VIEWS)],
    run: Annotated[str | None, typer.Argument(help="The run's name.")] = None,
    day: Annotated[date | None, date_option("--date", "Only this day.")] = None,
    first: Annotated[date | None, date_option("--from", "The first day.")] = None,
    last: Annotated[date | None, date_option("--to", "The last day.")] = None,
    trades: Annotated[list[str] | None, _several("--trade", "Only this trade. Repeatable.")] = None,
    strategies: Annotated[
        list[str] | None, _several("--strategy", "Only this strategy. Repeatable.")
    ] = None,
    causes: Annotated[list[str] | None, _several("--cause", "Only these causes.")] = None,
    by: Annotated[
        list[str] | None,
        _several("--by", "Sum by day, month, year, strategy, trade, cause or driver: year,cause."),
    ] = None,
    columns: Annotated[list[str] | None, _several("--columns", "Only these columns.")] = None,
    points: Annotated[
        bool, typer.Option("--points", help="Show money in volatility points of vega notional.")
    ] = False,
    out: OutOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Read a view of the ledger, list the runs, or explain a day."""
    from backtester.api.querying import read_ledger

    span = {"first": first, "last": last, "trades": tuple(trades or ())}
    span["strategies"] = tuple(strategies or ())
    names = {"causes": _split(causes), "by": _split(by), "columns": _split(columns)}
    for_machines = style is not Format.table
    table, story = read_ledger(
        db, view, run, day, out, warn, for_machines, points=points, **span, **names
    )
    if story and style is Format.table and not out:
        return _tell(story)
    if out:
        warn(f"Wrote {len(table.rows):,} rows to {out}.")
    else:
        places = [(4 if points else 2) if name in MONEY else None for name in table.columns]
        print_table(*table, style, places)
    if not table.rows:
        warn("No rows match.")
    return None


def _split(given: list[str] | None) -> tuple[str, ...]:
    return tuple(name.strip().lower() for text in given or () for name in text.split(","))


def _tell(story: "DayStory") -> None:
    print(fill(story.summary, 100, break_on_hyphens=False))
    for chapter in story.chapters:
        print(f"\n{chapter.heading}")
        print_table(*chapter.table, Format.table, [2] * len(chapter.table.columns))
