"""What `simulate` and `sweep` share: where they run, and how they show progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from backtester import progress

WorkersOption = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Local processes; by default one a core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


@contextmanager
def progress_line(template: str) -> Iterator[Callable[[object], None]]:
    """A stage of the work, which hears each place that is reached."""
    with progress.stage("Replaying"):
        yield lambda place: progress.reached(template.format(place))
