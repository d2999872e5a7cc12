from pathlib import Path
from typing import Annotated

import typer


def command(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="PLUGIN.py...", help="The plugins' files. Read them before you trust them."
        ),
    ],
    revoke: Annotated[bool, typer.Option("--revoke", help="Withdraw your consent.")] = False,
) -> None:
    """Let stored runs use these plugins, as they now read. They are code, with your rights."""
    from backtester.strategies.plugins import consent_note, read_plugin, trust

    for plugin in [read_plugin(path, "Nothing was changed") for path in files]:
        if revoke:
            consent_note(plugin).unlink(missing_ok=True)
        else:
            trust(plugin)
        print(f"{plugin.path} is {'not ' if revoke else ''}trusted (SHA-256 {plugin.digest}).")
