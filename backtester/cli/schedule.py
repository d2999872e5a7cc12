import os
import signal
import threading
import time
from datetime import timedelta
from pathlib import Path
from queue import SimpleQueue
from typing import Annotated

import typer

from backtester.cli.daily import InboxOption, OutOption, WebhookOption, print_evening
from backtester.cli.fetch import SourcesOption
from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, Format
from backtester.cli.output import warn

_DAY_MINUTES = 24 * 60
_GRACE_SECONDS = 4


def _minutes(value: float) -> float:
    if not 0 <= value <= _DAY_MINUTES:
        raise typer.BadParameter(f"give minutes from 0 to {_DAY_MINUTES}.")
    return value


def command(
    programmes: Annotated[list[Path], typer.Argument(metavar="PROGRAMME...", help="TOML files.")],
    inbox: InboxOption = None,
    delay: Annotated[
        float, typer.Option(callback=_minutes, metavar="MINUTES", help="The wait after a close.")
    ] = 30,
    retry: Annotated[
        float,
        typer.Option(
            callback=_minutes, min=0.001, metavar="MINUTES", help="The wait between attempts."
        ),
    ] = 15,
    sources: SourcesOption = None,
    out: OutOption = None,
    webhook: WebhookOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
) -> None:
    """Run `daily` now and after each close, retrying while data is late, until it is stopped."""
    rings: SimpleQueue[str | None] = SimpleQueue()
    _stop_on_signals(rings)
    from backtester.live.evening import Batch
    from backtester.live.schedule import serve

    serve(
        db,
        Batch(programmes, inbox, sources, out, webhook),
        timedelta(minutes=delay),
        timedelta(minutes=retry),
        rings,
        lambda evening: print_evening(evening, Format.table),
        warn,
    )
    warn("Stopped.")


def _stop_on_signals(rings: SimpleQueue[str | None]) -> None:
    """An evening under way gets a moment to finish. It is safe to abandon at any point."""
    asked: SimpleQueue[None] = SimpleQueue()  # unlike an Event, it can be used in a handler

    def ask(*_: object) -> None:
        rings.put(None)
        asked.put(None)

    def insist() -> None:
        asked.get()
        time.sleep(_GRACE_SECONDS)
        try:
            warn("Stopped in mid-evening. The next start takes it up.")
        finally:
            os._exit(0)

    threading.Thread(target=insist, daemon=True).start()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, ask)
