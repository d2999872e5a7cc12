from pathlib import Path
from typing import Annotated

import typer


def command(
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write it to this .json file instead.")
    ] = None,
) -> None:
    """Print the JSON Schema of programmes, with which editors complete and explain keys."""
    from backtester.api.starting import schema_text, write_schema

    if out:
        write_schema(out)
        print(out)
    else:
        print(schema_text(), end="")
