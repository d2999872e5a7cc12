from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backtester.cli.notice_lines import between_notices
from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    date_option,
)
from backtester.cli.output import print_table, warn
from backtester.cli.parallel import SchedulerOption, WorkersOption

if TYPE_CHECKING:
    from backtester.research.sweep import Sweep
    from backtester.store.ledger.ledger_views import QueryResult

_SCORE_DECIMALS = {"total": 0, "costs": 0, "volatility": 0, "sharpe_ratio": 2, "drawdown": 0}
_MOST_FAILURES_SHOWN = 10


def command(
    programme: Annotated[Path, typer.Argument(help="The programme, a TOML file.")],
    settings: Annotated[
        list[str],
        typer.Option("--set", metavar="KEY=VALUE,...", help="Values to try: hedge.ratio=0.5,1."),
    ],
    rank: Annotated[
        str, typer.Option(help="sharpe_ratio, total, volatility, drawdown or costs.")
    ] = "sharpe_ratio",
    walk_forward: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="PERIODS",
            help="Test out of sample: for each period, choose the variant on the days before it.",
        ),
    ] = None,
    heat_map: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a heat map.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The sweep's name, if not the programme's.")
    ] = None,
    first: Annotated[date | None, date_option("--from", "The first day to replay.")] = None,
    last: Annotated[date | None, date_option("--to", "The last day to replay.")] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Backtest every combination of some settings, and rank them. The same sweep again resumes."""
    from backtester.api.sweeping import SweepJob, ranking_table, walk_forward_table

    job = SweepJob(programme, name, settings, rank, heat_map)
    sweep, ranking = job.run(db, first, last, workers, scheduler)
    walk = ranking.walk_forward(walk_forward) if walk_forward else None
    cell = partial(_cell, style=style)
    with between_notices(*sweep.notices):
        if style is Format.table:
            underlying, days = sweep.underlying, ranking.days
            print(f"{len(job.variants)} variants on {underlying.symbol}, by {rank}")
            print(f"{days[0]} to {days[-1]}. P&L in {underlying.currency}.\n")
        if style is Format.table or not walk:
            _print(ranking_table(sweep, ranking, cell), rank, style)
        if walk and style is Format.table:
            print(f"\nOut of sample: each period has the variant with the best {rank} before it.\n")
        if walk:
            _print(walk_forward_table(walk, rank, cell), rank, style)
    _warn_of_the_rest(sweep)
    if heat_map:
        job.write_heat_map(heat_map, sweep, ranking, walk)
        warn(f"Wrote {heat_map}.")
    if any(result.error for result in sweep.results):
        raise typer.Exit(1)


def _cell(value: Any, style: Format) -> Any:
    from backtester.api.sweeping import written

    # In CSV a negative number must stay a number, and not be taken for a formula.
    is_kept = style is Format.json or (style is Format.csv and type(value) in (int, float))
    return value if is_kept else written(value)


def _print(table: "QueryResult", measure: str, style: Format) -> None:
    decimals = _SCORE_DECIMALS | {"in_sample": _SCORE_DECIMALS[measure]}
    print_table(*table, style, [decimals.get(column) for column in table.columns])


def _warn_of_the_rest(sweep: "Sweep") -> None:
    results = sweep.results
    if sweep.resumed:
        warn(f"{sweep.resumed} of {len(results)} variants went on from an earlier sweep's days.")
    failed = [result for result in results if result.error]
    for result in failed[:_MOST_FAILURES_SHOWN]:
        warn(f"Failed, {result.variant}: {result.error}")
    if len(failed) > _MOST_FAILURES_SHOWN:
        warn(f"{len(failed) - _MOST_FAILURES_SHOWN} more failed. --heat-map lists them all.")
