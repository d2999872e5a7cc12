import gc
import sys
from collections import Counter
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backtester import progress
from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    date_option,
)
from backtester.cli.output import print_table, warn

if TYPE_CHECKING:
    from backtester.ingest.outcome import Outcome, Progress

_COLUMNS = ("file", "status", "layout", "symbols", "first", "last", "rows", "set_aside")
_MOST_SHOWN = 5


def command(
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files or folders.")],
    symbol: Annotated[
        str | None, typer.Option("--symbol", help="The symbol, for files that do not name one.")
    ] = None,
    day: Annotated[
        date | None, date_option("--date", "The session of a chain, whatever its file says.")
    ] = None,
    layout: Annotated[
        str | None, typer.Option("--layout", help="A layout's name, or a TOML mapping of columns.")
    ] = None,
    replace: Annotated[
        bool,
        typer.Option(
            "--replace",
            help="Trust the file: read it again, keep its faulty series, and let it replace "
            "stored data that would otherwise be kept.",
        ),
    ] = False,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Load chains, closes, settlement values, rates, futures, dividends or swap quotes."""
    gc.disable()  # importing makes no garbage, yet sets off many searches for it
    from backtester.api.ingesting import ingest

    gc.freeze()
    gc.enable()

    outcomes, disputes = ingest(db, paths, symbol, day, layout, replace, _report)
    if len(outcomes) > 1 or not outcomes[0].failed or style is not Format.table:
        print_table(_COLUMNS, map(_row, outcomes), style)
    if len(outcomes) > 1:
        counts = Counter(outcome.status for outcome in outcomes).items()
        warn(f"{len(outcomes)} files: {', '.join(f'{n} {status}' for status, n in counts)}.")
    sys.stdout.flush()
    for line in disputes:
        warn(line)
    if any(outcome.failed for outcome in outcomes):
        raise typer.Exit(1)


def _row(outcome: "Outcome") -> list[object]:
    symbols = outcome.symbols
    return [
        Path(outcome.file).name.encode(errors="replace").decode(),
        outcome.status.value,
        outcome.layout,
        " ".join(symbols) if len(symbols) <= _MOST_SHOWN else f"{len(symbols)} symbols",
        outcome.first,
        outcome.last,
        outcome.rows_kept if outcome.rows_read else None,
        ", ".join(f"{count} {reason}" for reason, count in outcome.set_aside.items()),
    ]


def _report(load: "Progress") -> None:
    for message in _messages(load.outcome) if load.outcome else ():
        warn(message)
    place = f"{load.files_done} of {load.files} files done"
    if load.outcome is None:
        place += f"; {load.rows_read:,} rows read of the next"
    progress.reached(place)  # with no share, since files differ so much in size


def _messages(outcome: "Outcome") -> list[str]:
    if outcome.error:
        return [f"Error: {outcome.error}"]
    notes = [f"{symbol} {day} is quarantined: {why}" for symbol, day, why in outcome.quarantined]
    notes += outcome.notes
    if len(notes) > _MOST_SHOWN:
        notes[_MOST_SHOWN:] = [f"and {len(notes) - _MOST_SHOWN} more: see `backtester data`"]
    if days := outcome.revised_days:
        span = f"{days[0]}" if len(days) == 1 else f"{len(days)} days from {days[0]} to {days[-1]}"
        notes.append(f"it revised {span}; the earlier revision is kept")
    return [f"{Path(outcome.file).name}: {note}." for note in notes]
