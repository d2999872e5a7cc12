"""Short, commented programmes for the common jobs. Each is a template in this folder."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from backtester.errors import ProgrammeError, unknown

FOLDER = Path(__file__).parent


class Recipe(NamedTuple):
    """`underlyings` are the demo's. `next_command` shows the result of the run named `{run}`."""

    job: str
    underlyings: tuple[str, ...]
    next_command: str
    has_members: bool = False
    has_sheet: bool = False
    run_flags: str = ""

    @property
    def needs_stocks(self) -> bool:
        """Whether it trades more of the demo's market than `demo` alone loads."""
        return self.underlyings != ("SIMDEMO",)


RECIPES = {
    "variance-seller": Recipe(
        "Sell a variance swap each month, hedged with listed options",
        ("SIMDEMO",),
        "ledger attribution {run} --by cause",
    ),
    "tail-protection": Recipe(
        "Protect equities on a budget: puts, put spreads, variance or variance calls",
        ("SIMDEMO",),
        "ledger book {run} --by month,strategy",
    ),
    "synthetic-swap": Recipe(
        "Own variance through listed options alone, and track it against the swap",
        ("SIMDEMO",),
        "ledger tracking {run} --by trade",
    ),
    "term-structure": Recipe(
        "Sell one month's variance against three months', vega-neutral",
        ("SIMINDEX",),
        "ledger book {run} --by month,strategy",
    ),
    "dispersion": Recipe(
        "Sell an index's variance and buy that of its stocks",
        ("SIMINDEX", "SIMA", "SIMB", "SIMC", "SIMD"),
        "ledger book {run} --by month,strategy",
        has_members=True,
    ),
    "dealer-book": Recipe(
        "Mark a spreadsheet of swaps and options, and see its risk",
        (),
        "risk {run}",
        has_sheet=True,
        run_flags=" --from 2023-01-20",
    ),
}


def programme_text(
    name: str, underlyings: Sequence[str], schema: str, sheet: str, reconstructed: bool = False
) -> str:
    """For the demo's market, unless `underlyings` are given. `schema` and `sheet` name files."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    _require_underlyings(name, underlyings)
    if reconstructed and not underlyings:
        raise ProgrammeError("--reconstructed needs a real index, as in --underlying SPX.")
    templates = Environment(
        loader=FileSystemLoader(FOLDER),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["quoted"] = lambda text: json.dumps(text, ensure_ascii=False)
    first, *members = underlyings or RECIPES[name].underlyings or [""]
    text = templates.get_template(f"{name}.toml.jinja").render(
        underlying=first,
        members=members,
        simulated=not underlyings,
        sheet=sheet,
        reconstructed=reconstructed,
    )
    return f"#:schema ./{schema}\n{text}"


def sheet_text(name: str) -> str:
    return (FOLDER / f"{name}.csv").read_text("utf-8")


def _require_underlyings(name: str, given: Sequence[str]) -> None:
    if name not in RECIPES:
        raise ProgrammeError(unknown("recipe", name, RECIPES))
    recipe = RECIPES[name]
    if not given:
        return
    if recipe.has_sheet:
        raise ProgrammeError(
            f"{name} takes its underlyings from its spreadsheet. Leave out --underlying, and put "
            "your own trades in the sheet."
        )
    if recipe.has_members and len(given) == 1:
        raise ProgrammeError(
            f"{name} needs the index and then its stocks, as in --underlying SPX,AAPL,MSFT."
        )
    if not recipe.has_members and len(given) > 1:
        raise ProgrammeError(f"{name} trades one underlying, not {len(given)}.")
    for symbol in given:
        if not (symbol and symbol.isprintable()):
            raise ProgrammeError(f"--underlying takes symbols such as SPX, not {symbol!r}.")
    if len({symbol.upper() for symbol in given}) < len(given):
        raise ProgrammeError("--underlying names one symbol twice.")
