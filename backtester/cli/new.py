import shlex
from pathlib import Path
from typing import Annotated

import typer

from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, database_flag
from backtester.cli.output import warn


def command(
    recipe: Annotated[
        str | None, typer.Argument(help="The recipe's name. Leave it out to list them.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file to write, if not RECIPE.toml.")
    ] = None,
    underlying: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SYMBOL",
            help="Your own stored symbol, in place of the demo's. For dispersion, the index and "
            "then its stocks, with commas between.",
        ),
    ] = None,
    reconstructed: Annotated[
        bool,
        typer.Option(
            "--reconstructed", help="With no option data: make chains from the closes and the VIX."
        ),
    ] = False,
    db: DatabaseOption = DEFAULT_DATABASE,
) -> None:
    """Write a short, commented programme for a common job. It never overwrites a file.

    If the recipe needs the demo's simulated stocks, they are added to a database that has the demo.
    If there is a database, it warns of any symbol whose data is not there.
    """
    from backtester.api.starting import RECIPES, Location, missing_data, start

    where = database_flag(db, Location.parse(db))
    if recipe is None:
        width = max(map(len, RECIPES))
        for name, each in RECIPES.items():
            print(f"{name:{width}}  {each.job}")
        print(f"\nWrite one with: backtester new RECIPE{where}")
        return
    symbols = [symbol.strip() for given in underlying or () for symbol in given.split(",")]
    started = start(recipe, out, symbols, reconstructed)
    print(f"Wrote {', '.join(map(str, started.written))}.")
    if started.other_schema:
        warn(
            f"Warning: {started.other_schema} is not this version's schema, and was kept. To "
            f"replace it: backtester schema --out {shlex.quote(str(started.other_schema))}"
        )
    first = []
    if symbols:
        print("Sizes and commission are in the underlying's currency: see that they suit it.")
        for lack in missing_data(db, symbols, reconstructed):
            warn(f"Warning: {lack}")
    else:
        from backtester.api.demo import prepare_for_recipe

        print("It trades the demo's SIMULATED market.")
        if not prepare_for_recipe(db, needs_stocks := RECIPES[recipe].needs_stocks, print):
            first = ["demo --stocks" if needs_stocks else "demo"]
    run = shlex.quote(started.programme.stem)
    print("\nNext:")
    for arguments in (
        *first,
        f"run {shlex.quote(str(started.programme))}{RECIPES[recipe].run_flags}",
        RECIPES[recipe].next_command.format(run=run),
        f"report {run}",
        f"check {run}",
    ):
        print(f"  backtester {arguments}{where}")
