import sys
from collections.abc import Iterable
from datetime import date
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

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
from backtester.errors import ProgrammeError
from backtester.ledger.journal import money_places

if TYPE_CHECKING:
    from backtester.reports.risk_history import ExceptionCount
    from backtester.reports.risk_table import RiskTable
    from backtester.reports.value_at_risk_table import ValueAtRiskTable

_WORST_EXCEPTIONS = 10
_OUTSIDE_RANGE = (
    "A value can lie outside its range: it is the booked mark, by the programme's own model and\n"
    "settings, while the range prices every contract afresh, allowing for daily sampling."
)


class By(StrEnum):
    strategy = "strategy"
    underlying = "underlying"
    expiry = "expiry"
    trade = "trade"


def command(
    runs: Annotated[list[str], typer.Argument(metavar="RUN...", help="The runs' names.")],
    day: Annotated[
        date | None, date_option("--date", "The close; by default the latest that the runs share.")
    ] = None,
    by: Annotated[By | None, typer.Option(help="What each row is; by default a strategy.")] = None,
    currency: Annotated[
        str | None, typer.Option(metavar="CODE", help="By default the first run's.")
    ] = None,
    var: Annotated[
        bool, typer.Option("--var", help="Add a session's value at risk and expected shortfall.")
    ] = False,
    confidence: Annotated[
        float | None,
        typer.Option(metavar="PER_CENT", help="Value at risk's confidence; by default 99."),
    ] = None,
    history: Annotated[
        int | None,
        typer.Option(
            metavar="SESSIONS", help="The past sessions that value at risk uses; by default 500."
        ),
    ] = None,
    exceptions: Annotated[
        bool,
        typer.Option("--exceptions", help="Count the days that lost more than the value at risk."),
    ] = False,
    first: Annotated[
        date | None, date_option("--from", "Count exceptions from this day, up to --date.")
    ] = None,
    out: OutOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Show the greeks of contracts and hedges together, value at risk, and limits breached."""
    from backtester.api import risk as api

    if exceptions:
        if len(runs) > 1 or by or currency:
            raise ProgrammeError("--exceptions takes one run, with no --by and no --currency.")
        count = api.exceptions(db, runs[0], first, day, (confidence, history), out)
        if style is Format.table:
            _print_exceptions(count)
        else:
            print_table(*count.counts, style)
        _note(count.warnings)
        written = len(count.days.rows)
    else:
        if first:
            raise ProgrammeError("--from goes with --exceptions. For one close, give --date.")
        terms = (confidence, history) if var or (confidence, history) != (None, None) else None
        rows = (by or By.strategy).value
        result, tails = api.risk(db, runs, day, rows, currency, terms, out, with_models=True)
        if style is Format.table:
            _print_risk(result, tails)
        elif not out:
            print_table(*result.labelled, style)
        _note(result.warnings, result.breaches)
        written = len(result.table.rows)
    if out:
        warn(f"Wrote {written:,} rows to {out}.")


def _note(warnings: Iterable[str], breaches: Iterable[tuple[str, str]] = ()) -> None:
    sys.stdout.flush()
    codes = {message: code for code, message in breaches}
    for warning in warnings:
        warn(f"Alert {codes[warning]}: {warning}" if warning in codes else f"Note: {warning}")


def _print_risk(result: "RiskTable", tails: "ValueAtRiskTable | None") -> None:
    from backtester.reports.model_risk_table import COLUMNS as MODEL_COLUMNS

    names, (columns, rows) = ", ".join(run.name for run in result.runs), result.table
    print(f"{names}: contracts and hedges at the close of {result.day}, in {result.currency}.")
    print("Delta and gamma are for a 1% rise, vega and skew for a point, theta for a session.\n")
    has_runs = len(result.runs) > 1 and any(row[columns.index("run")] for row in rows)
    hidden = {"currency", "date"} if has_runs else {"currency", "date", "run"}
    places = money_places(cell for row in rows for cell in row)

    def show(names: list[str]) -> None:
        cells = ([row[columns.index(name)] for name in names] for row in rows)
        known = (row for row in cells if any(cell is not None for cell in row[1:]))
        print_table(names, known, Format.table, [places] * len(names))

    show([name for name in columns if name not in {*hidden, *MODEL_COLUMNS}])
    if any(row[columns.index("prudent_low")] != row[columns.index("prudent_high")] for row in rows):
        print("\nTheir value, and its range across Carr-Lee, Heston and Bates.\n")
        show([columns[0], *MODEL_COLUMNS, *({"run"} - hidden)])
        ends = [columns.index(name) for name in ("model_low", "value", "model_high")]
        spans = ([row[at] for at in ends] for row in rows if row[ends[1]] is not None)
        if any(not low <= value <= high for low, value, high in _rounded(spans, places)):
            print(f"\n{_OUTSIDE_RANGE}")
    if tails and tails.scenarios:
        print(
            f"\nLosses are over one session, at {tails.confidence:g}%, from the moves of "
            f"{tails.scenarios:,} past ones. The worst of them:"
        )
        print_table(*tails.worst, Format.table, [None, places])


def _rounded(rows: Iterable[list[float]], places: int) -> list[list[float]]:
    return [[round(cell, places) for cell in row] for row in rows]


def _print_exceptions(count: "ExceptionCount") -> None:
    days = [dict(zip(count.days.columns, row, strict=True)) for row in count.days.rows]
    print(
        f"{count.run}: value at risk at {count.confidence:g}% from up to {count.sessions:,} past "
        f"sessions, against the next one's P&L, from {days[0]['date']} to {days[-1]['date']}.\n"
    )
    places = [{"expected": 1, "per_cent": 2, "kupiec_p": 4}.get(c) for c in count.counts.columns]
    print_table(*count.counts, Format.table, places)
    passed = [day for day in days if day["held_exception"]]
    passed.sort(key=lambda day: day["held_pnl"] + day["value_at_risk"])
    if passed:
        print(f"\nThe exceptions that passed it by most, in {count.currency}")
        shown = ["date", "value_at_risk", "expected_shortfall", "held_pnl", "pnl"]
        rows = [[day[name] for name in shown] for day in passed[:_WORST_EXCEPTIONS]]
        money = money_places(cell for row in rows for cell in row)
        print_table(shown, rows, Format.table, [money] * len(shown))
