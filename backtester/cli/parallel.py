"""What `simulate` and `sweep` share: where they run."""

from typing import Annotated

import typer

WorkersOption = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Local processes; by default one a core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
