from typing import Annotated

import typer

from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption


def command(
    port: Annotated[
        int,
        typer.Option(min=0, max=65535, help="The port on this machine; 0 takes any that is free."),
    ] = 8050,
    plugins: Annotated[
        bool, typer.Option("--plugins", help="Let pages run the plugins that you have trusted.")
    ] = False,
    db: DatabaseOption = DEFAULT_DATABASE,
) -> None:
    """Browse the ledger, its risk and the market data in a web browser. Nothing is written."""
    from backtester.web.server import serve

    serve(db, port, plugins, lambda line: print(line, flush=True))
