import re
from pathlib import Path
from typing import Annotated

import typer

from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption


def command(
    name: Annotated[str, typer.Argument(metavar="RUN", help="A run's or a simulation's name.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="The page; by default, RUN.html.")
    ] = None,
    db: DatabaseOption = DEFAULT_DATABASE,
) -> None:
    """Write one self-contained page on a run or a simulation, and print its path."""
    from backtester.reports.page import write_page
    from backtester.reports.run_page import run_page
    from backtester.store.database import Database

    path = out or Path(re.sub(r"[^\w-]+", "-", name).strip("-")[:60] or "report").with_suffix(
        ".html"
    )
    with Database.open(db, create=False) as database:
        write_page(run_page(database, name), path)
    print(path)
