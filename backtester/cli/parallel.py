"""What `simulate` and `sweep` share: where they run, and how they show progress."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

WorkersOption = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Local processes; by default one a core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]

_LOG_SECONDS = 30.0


@contextmanager
def progress_line(template: str) -> Iterator[Callable[[object], None]]:
    """One line rewritten on a terminal; in a log, a line now and then."""
    is_watched, shown = sys.stderr.isatty(), time.monotonic()

    def show(reached: object) -> None:
        nonlocal shown
        if is_watched:
            print(f"\r{template.format(reached)}", end="", file=sys.stderr, flush=True)
        elif time.monotonic() - shown > _LOG_SECONDS:
            shown = time.monotonic()
            print(template.format(reached), file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if is_watched:
            print("\r\x1b[K", end="", file=sys.stderr)
