import json
import sys
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backtester.cli.fetch import WAITING_FOR_DATA, SourcesOption
from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    date_option,
)
from backtester.cli.output import print_table, warn
from backtester.errors import ProgrammeError

if TYPE_CHECKING:
    from backtester.live.evening import Evening

InboxOption = Annotated[
    Path | None, typer.Option("--inbox", metavar="DIR", help="Ingest what is new in this folder.")
]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="DIR", help="Where tickets go. By default, `evenings` beside the database."
    ),
]
WebhookOption = Annotated[
    str | None,
    typer.Option(
        "--webhook", envvar="BACKTESTER_WEBHOOK", metavar="URL", help="Post each summary here."
    ),
]

PaperOption = Annotated[
    bool,
    typer.Option(
        "--paper",
        help="For a programme that no desk trades: wait for late chains, and book missed "
        "evenings as a backtest would.",
    ),
]

_COLUMNS = ("run", "outcome", "session", "booked_to", "ticket", "message")


def command(
    programmes: Annotated[
        list[Path] | None, typer.Argument(metavar="PROGRAMME...", help="TOML files.")
    ] = None,
    inbox: InboxOption = None,
    as_of: Annotated[
        date | None,
        date_option(
            "--as-of", "The last day to book; later data is ignored. By default, the last close."
        ),
    ] = None,
    no_wait: Annotated[
        bool, typer.Option("--no-wait", help="Do not wait for late data: book on what there is.")
    ] = False,
    status: Annotated[
        bool, typer.Option("--status", help="Only show the last success and what is awaited.")
    ] = False,
    sources: SourcesOption = None,
    out: OutOption = None,
    webhook: WebhookOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
    paper: PaperOption = False,
) -> None:
    """Fetch, ingest, book each new session and write its ticket. Exits 75 if data is awaited."""
    if not (programmes or status):
        raise ProgrammeError("Name the programmes to run, or ask for --status.")
    from backtester.api.evenings import Batch, BatchStatus, batch_status, run_once

    if status:
        print_table(BatchStatus._fields, rows := batch_status(db, programmes or ()), style)
        if not rows:
            warn("The batch has not run on this database yet.")
        return
    batch = Batch(programmes or (), inbox, sources, out, webhook, as_of, not no_wait, paper)
    if (evening := run_once(db, batch, warn)) is None:
        raise typer.Exit(WAITING_FOR_DATA)
    print_evening(evening, style)
    raise typer.Exit({"done": 0, "waiting": WAITING_FOR_DATA}.get(evening.outcome, 1))


def print_evening(evening: "Evening", style: Format) -> None:
    reports = evening.reports
    if style is Format.json:
        print(json.dumps([report.as_record() for report in reports], indent=1, default=str))
    elif style is Format.csv:
        print_table(_COLUMNS, ([getattr(r, name) for name in _COLUMNS] for r in reports), style)
    else:
        texts = (str(r) if r.outcome == "done" else r.findings() for r in reports)
        if text := "\n\n".join(filter(None, texts)):
            print("".join(c if c.isprintable() or c == "\n" else "?" for c in text))
    sys.stdout.flush()
    for report in reports:
        if report.outcome != "done":
            kind = "Error" if report.outcome == "failed" else "Waiting"
            warn(f"{kind}: {report.run}: {report.message}")
