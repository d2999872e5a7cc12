"""A grid of settings, and the programme at each of its points."""

import copy
import json
import math
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from backtester.errors import ProgrammeError, unknown
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import parse_programme

Grid = Mapping[str, Sequence[Any]]

_MOST_VARIANTS = 100_000
_FIXED = "name", "underlying", "plugins", "currency"
_WHAT_IS_TRADED = "trades", "roll", "python"


class Variant(NamedTuple):
    """If these settings make no valid programme, there is an `error` instead."""

    settings: Mapping[str, Any]
    programme: Programme | None
    error: str | None = None

    @property
    def is_reconstructed(self) -> bool:
        return bool(self.programme and self.programme.is_reconstructed)

    def __str__(self) -> str:
        return " ".join(f"{key}={written(value)}" for key, value in self.settings.items())


def written(value: Any) -> str:
    return json.dumps(value, default=str) if isinstance(value, bool | list | dict) else str(value)


def parse_grid(texts: Sequence[str]) -> dict[str, list[Any]]:
    """From `hedge.ratio=0.5,1` and the like. Values are TOML's, but text needs no quotes."""
    grid: dict[str, list[Any]] = {}
    for text in texts:
        key, _, listed = (part.strip() for part in text.partition("="))
        values = _toml(f"[{listed}]")
        if not isinstance(values, list):
            values = [_toml(item.strip()) for item in listed.split(",")]
        if not (all(key.split(".")) and values) or "" in values:
            raise ProgrammeError(
                f"--set {text!r} is not a key and its values, such as hedge.ratio=0.5,1."
            )
        if key in grid:
            raise ProgrammeError(f"--set names {key} twice. Give all its values in one.")
        grid[key] = _distinct(values)
    return grid


def checked_grid(settings: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """From Python, where values may come as a range or an array."""
    if not settings:
        raise ProgrammeError("Give the settings to try, such as {'hedge.ratio': [0.5, 1]}.")
    grid = {}
    for key, values in settings.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        plain = [v.item() if isinstance(v, np.generic) else v for v in values] if is_list else []
        if not (isinstance(key, str) and all(key.split(".")) and plain):
            raise ProgrammeError(
                f"{key!r}: {values!r} is not a key and a list of its values, such as "
                "'hedge.ratio': [0.5, 1]."
            )
        grid[key] = _distinct(plain)
    return grid


def _distinct(values: Sequence[Any]) -> list[Any]:
    return list({written(value): value for value in values}.values())


def _toml(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        for number in int, float:  # TOML refuses .5 and 07
            try:
                return number(text)
            except ValueError:
                continue
        return text


def variants_of(
    keys: Mapping[str, Any], grid: Grid, origin: str = "The programme", folder: Path = Path()
) -> list[Variant]:
    """Every combination, from a programme's keys as written. At least one must be valid.

    A key under `trades` applies to every trade, and a strategy's key to every strategy of a book,
    unless it is written as `strategy.NAME.key`.
    """
    if fixed := [key for key in grid if _is_fixed(key.split("."))]:
        raise ProgrammeError(f"A sweep cannot vary `{fixed[0]}`. Run a sweep for each.")
    if (count := math.prod(map(len, grid.values()))) > _MOST_VARIANTS:
        raise ProgrammeError(f"The grid has {count:,} variants; the most is {_MOST_VARIANTS:,}.")
    variants = []
    for values in product(*grid.values()):
        settings, changed = dict(zip(grid, values, strict=True)), copy.deepcopy(dict(keys))
        for key, value in settings.items():
            for table, names in _places(changed, key):
                _assign(table, names, value, key)
        try:
            variants.append(Variant(settings, parse_programme(changed, origin, folder)))
        except ProgrammeError as error:
            variants.append(Variant(settings, None, str(error)))
    if not any(variant.programme for variant in variants):
        said = f"No variant is valid. With {variants[0]}: {variants[0].error}"
        raise ProgrammeError(" ".join([*_in_full(keys, grid), said]))
    return variants


def _in_full(keys: Mapping[str, Any], grid: Grid) -> list[str]:
    """A hint for each of the programme's keys that is given without its table."""
    strategies = keys.get("strategy")
    parts = [keys, *(strategies if isinstance(strategies, list) else ())]
    hints = (
        f"For `{key}` under [{name}], write {name}.{key}."
        for part in parts
        if isinstance(part, Mapping)
        for name, table in part.items()
        for key in grid
        if isinstance(table, Mapping) and key in table and key not in part
    )
    return list(dict.fromkeys(hints))


def _is_fixed(names: list[str]) -> bool:
    if names[0] == "strategy":
        return len(names) < 3 or (len(names) == 3 and names[2] in _FIXED)
    return len(names) == 1 and names[0] in _FIXED


def _places(programme: dict[str, Any], key: str) -> list[tuple[Any, list[str]]]:
    """The tables in which to set it, each with the rest of the key."""
    names, strategies = key.split("."), programme.get("strategy")
    tables = [t for t in strategies if isinstance(t, dict)] if isinstance(strategies, list) else []
    if names[0] == "strategy":
        by_name = {str(table.get("name")): table for table in tables}
        if names[1] not in by_name:
            raise ProgrammeError(f"{key}: {unknown('strategy', names[1], by_name)}")
        if names[2] == "roll" and "roll" in programme:  # it may have taken the whole of that
            by_name[names[1]].setdefault("roll", {})
        return [(by_name[names[1]], names[2:])]
    own = [(table, names) for table in tables if names[0] in table]
    has_no_default = names[0] in _WHAT_IS_TRADED and names[0] not in programme
    return own if own and has_no_default else [(programme, names), *own]


def _assign(table: Any, names: list[str], value: Any, key: str) -> None:
    if isinstance(table, list):
        for item in table:
            _assign(item, names, value, key)
    elif not isinstance(table, dict):
        raise ProgrammeError(f"{key} names nothing: {table!r} is a value, and not a table of keys.")
    elif len(names) == 1:
        table[names[0]] = copy.deepcopy(value)
    elif names[0] in _WHAT_IS_TRADED and names[0] not in table:
        raise ProgrammeError(f"{key} names nothing: the programme has no `{names[0]}`.")
    else:
        _assign(table.setdefault(names[0], {}), names[1:], value, key)
