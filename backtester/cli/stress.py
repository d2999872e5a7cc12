import sys
from datetime import date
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
from backtester.errors import ProgrammeError
from backtester.ledger.causes import CAUSES

if TYPE_CHECKING:
    from backtester.reports.stress_table import StressTable

_MOST_WARNINGS = 5


def _ladder(name: str, help_text: str) -> Any:
    return typer.Option(name, metavar="N,N,...", help=help_text)


def command(
    run: Annotated[str, typer.Argument(help="The run's name.")],
    day: Annotated[
        date | None, date_option("--date", "The close; by default the last with a position.")
    ] = None,
    gaps: Annotated[
        list[str] | None, _ladder("--gap", "Moves of the underlying, in per cent: -20,-10.")
    ] = None,
    vols: Annotated[list[str] | None, _ladder("--vol", "Points added to volatility.")] = None,
    skews: Annotated[
        list[str] | None, _ladder("--skew", "Points added to 25-delta put less call volatility.")
    ] = None,
    scenarios: Annotated[
        list[str] | None,
        typer.Option(
            "--scenario",
            metavar="DATE",
            help="Replay that day's moves in price and volatility; or a built-in day's: "
            "october-1987, october-2008, february-2018, march-2020, august-2024. Repeatable.",
        ),
    ] = None,
    out: OutOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Revalue the held book one session on, under shocks or the moves of a past day."""
    from backtester.api.stressing import stress

    shocks = _numbers("--gap", gaps), _numbers("--vol", vols), _numbers("--skew", skews)
    past_days = [word for text in scenarios or () for word in text.split(",")]
    stressed = stress(db, run, day, *shocks, past_days, out)
    if out:
        warn(f"Wrote {len(stressed.table.rows):,} rows to {out}.")
    elif style is Format.table:
        _print_stress(stressed)
    else:
        print_table(*stressed.labelled, style)
    sys.stdout.flush()
    for warning in stressed.warnings[:_MOST_WARNINGS]:
        warn(f"Note: {warning}")
    if more := stressed.warnings[_MOST_WARNINGS:]:
        warn(f"There are {len(more)} more notes. Stress fewer shocks to see each.")


def _numbers(flag: str, given: list[str] | None) -> list[float]:
    numbers = []
    for word in (word for text in given or () for word in text.split(",")):
        try:
            numbers.append(float(word.replace("\N{MINUS SIGN}", "-").strip().removesuffix("%")))
        except ValueError:
            raise ProgrammeError(
                f"{flag} takes numbers with commas between, such as -10,5, not {word!r}."
            ) from None
    return numbers


def _print_stress(stressed: "StressTable") -> None:
    run, (names, rows) = stressed.run, stressed.table
    print(f"{run.name}: the book at the close of {stressed.day}, one session later.")
    print(f"P&L in {run.currency}, gap in per cent, vol and skew in points.")
    if "outright" in names:
        print("`hedge` includes `outright`: the listed options and synthetic trades.")
    print()
    records = [dict(zip(names, row, strict=True)) for row in rows]
    if ladders := [record for record in records if not record.get("scenario")]:
        _print_results(ladders)
    if past := [record for record in records if record.get("scenario")]:
        if ladders:
            print("\nPast days")
        _print_results([{"scenario": None, "event": None} | record for record in past])
        print("\nWhat moved on those days")
        print_table(
            ["scenario", "underlying", "gap", "30-day vol", "source"],
            [
                (str(day.day), move.symbol, move.scenario.gap, move.vol_30d, move.source)
                for day, moves, _ in stressed.replays
                for move in moves.values()
            ],
            Format.table,
            [None, None, 2, 2, None],
        )
    if stressed.reaches:
        print("\nWhere the strip runs out")
        print_table(
            ["trade", "series", "forward", "lowest strike", "at gap", "highest strike", "at gap"],
            [
                (r.trade, str(r.series), r.forward, r.lowest, r.gaps[0], r.highest, r.gaps[1])
                for r in stressed.reaches
            ],
            Format.table,
            [None, None, 2, 2, 1, 2, 1],
        )
    else:
        print("\nNo strip of options is held.")


def _print_results(records: list[dict[str, Any]]) -> None:
    """Without the columns that say nothing."""
    columns = {name: [record[name] for record in records] for name in records[0]}
    columns["beyond_strip"] = ["yes" if beyond else "" for beyond in columns["beyond_strip"]]
    optional = ("vol", "skew", "cash_interest", *CAUSES)
    places = {name: 2 if name in ("gap", "vol", "skew", "fixing") else 0 for name in columns}
    shown = [
        name
        for name, cells in columns.items()
        if name not in ("vol_30d", "moves")
        and any(cell is not None for cell in cells)
        and (name not in optional or any(round(cell, places[name]) for cell in cells))
    ]
    if "outright" in shown:  # beside the column that includes it
        shown.insert(shown.index("hedge") + 1, shown.pop(shown.index("outright")))
    cells = zip(*(columns[name] for name in shown), strict=True)
    print_table(shown, cells, Format.table, [places[name] for name in shown])
