"""Starting a programme from a recipe, and the schema with which editors complete its keys."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from backtester.errors import BacktesterError
from backtester.recipes import RECIPES, programme_text, sheet_text
from backtester.saving import replacing
from backtester.store.location import Location

__all__ = ["RECIPES", "Location", "Started", "missing_data", "schema_text", "start", "write_schema"]

SCHEMA_FILE = "programme.schema.json"


class Started(NamedTuple):
    """`other_schema` is a file in the schema's place that is not this version's."""

    programme: Path
    written: list[Path]
    other_schema: Path | None


def start(
    recipe: str, out: Path | None, underlyings: Sequence[str], reconstructed: bool = False
) -> Started:
    """It overwrites nothing. Programmes in one folder share one schema."""
    programme = out or Path(f"{recipe}.toml")
    if out and out.suffix.lower() != ".toml":
        raise BacktesterError(f"--out takes a file's name that ends in .toml, not {str(out)!r}.")
    sheet, schema = programme.with_suffix(".csv"), programme.with_name(SCHEMA_FILE)
    files = {programme: programme_text(recipe, underlyings, schema.name, sheet.name, reconstructed)}
    if RECIPES[recipe].has_sheet:
        files[sheet] = sheet_text(recipe)
    if taken := [path for path in files if _is_taken(path)]:
        raise BacktesterError(
            f"{taken[0]} exists already, so nothing was written. Choose another name with --out."
        )
    current = schema_text()
    if not _is_taken(schema):
        files[schema] = current
    for path, text in files.items():
        _write(path, text)
    is_current = schema.is_file() and schema.read_text("utf-8", "replace") == current
    return Started(programme, list(files), None if is_current else schema)


def missing_data(db: str, symbols: Sequence[str], reconstructed: bool) -> list[str]:
    """What `run` would say of each symbol that it could not trade. It makes no database."""
    if (path := Location.parse(db).path) and not path.exists():
        return []
    from backtester.api.opening import opened
    from backtester.market.source import chain_span
    from backtester.runs.sources import open_source
    from backtester.strategies.market_settings import MarketSettings

    market, lacks = MarketSettings(chains="reconstructed" if reconstructed else "listed"), []
    try:
        with opened(db) as database:
            for symbol in symbols:
                try:
                    chain_span(open_source(database, symbol, market))
                except BacktesterError as error:
                    lacks.append(f"{symbol} cannot be run yet. {error}")
    except BacktesterError as error:
        return [f"The symbols were not checked. {error}"]
    return lacks


def schema_text() -> str:
    from backtester.reference.schema import programme_schema

    return json.dumps(programme_schema(), indent=1) + "\n"


def write_schema(path: Path) -> None:
    if path.suffix.lower() != ".json":  # or a slip could replace the programme itself
        raise BacktesterError(f"--out takes a file's name that ends in .json, not {str(path)!r}.")
    _write(path, schema_text())


def _is_taken(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _write(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8")
