"""Reading a programme, with one clear message for whatever is wrong with it."""

import tomllib
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from backtester.errors import ProgrammeError, unknown
from backtester.hedging.methods import METHODS
from backtester.instruments.contract import CONTRACTS
from backtester.register import BoundName, Plugin, in_scope
from backtester.strategies.market_settings import MarketSettings
from backtester.strategies.plugins import run_named
from backtester.strategies.programme import Programme, StrategyConfig
from backtester.strategies.python_table import STRATEGIES
from backtester.strategies.terms import Terms
from backtester.typed_text import decoded

_Table = TypeVar("_Table", bound=BaseModel)
_Config = TypeVar("_Config", bound=StrategyConfig)


def read_programme(path: str | Path, name: str | None = None) -> Programme:
    """Its plugins are found beside it. `load_programme` reads its `trades_file` too."""
    path = Path(path)
    return parse_programme(written_keys(path, name), str(path), path.parent)


def written_keys(path: Path, name: str | None = None) -> dict[str, Any]:
    """The name defaults to the file's."""
    return {"name": path.stem} | read_toml(path) | ({} if name is None else {"name": name})


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decoded(path.read_bytes()))
    except OSError as error:
        raise ProgrammeError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeError as error:
        raise ProgrammeError(f"{path}: {error}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ProgrammeError(f"{path} is not valid TOML: {error}.") from None


def parse_programme(
    keys: Mapping[str, Any], origin: str = "The programme", folder: Path = Path()
) -> Programme:
    """This runs the plugins, so the keys must be the user's own, and never a database's."""
    return bound_programme(keys, named_plugins(keys, origin, folder), origin, folder)


def named_plugins(keys: Mapping[str, Any], origin: str, folder: Path) -> list[Plugin]:
    """This runs them."""
    names = keys.get("plugins", [])
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise ProgrammeError(f"{origin}: plugins should be a valid list of files, not {names!r}.")
    return [run_named(folder / name, origin) for name in names]


def bound_programme(
    keys: Mapping[str, Any],
    plugins: Sequence[Plugin],
    origin: str = "The programme",
    folder: Path | None = None,
) -> Programme:
    """Its contracts and methods are those of these plugins, which have been run, and no other's.

    Without a `folder`, its keys cannot name a file.
    """
    with in_scope(plugins):
        programme = _validated({**keys, "plugins": []}, origin, folder)
        if not plugins:
            return programme
        return _with_bound_names(programme).model_copy(
            update={
                "plugins": [BoundName.of(str(plugin.path), plugin) for plugin in plugins],
                "strategy": programme.strategy and list(map(_with_bound_names, programme.strategy)),
            }
        )


def _with_bound_names(strategy: _Config) -> _Config:
    roll, python, hedge = strategy.roll, strategy.python, strategy.hedge
    methods = {"method": hedge.method, "target": hedge.target}
    bound_methods = {key: METHODS.bind(name) for key, name in methods.items() if name in METHODS}
    return strategy.model_copy(
        update={
            "trades": list(map(_with_bound_contract, strategy.trades)),
            "roll": roll and _with_bound_contract(roll),
            "python": python and python.model_copy(update={"name": STRATEGIES.bind(python.name)}),
            "hedge": hedge.model_copy(update=bound_methods),
        }
    )


def plugins_of(programme: Programme) -> list[Plugin]:
    """As they read when the programme did."""
    return [name.meaning for name in programme.plugins if isinstance(name, BoundName)]


def _with_bound_contract(terms: Terms) -> Terms:
    return terms.model_copy(update={"contract": CONTRACTS.bind(terms.contract)})


def _validated(keys: Mapping[str, Any], origin: str, folder: Path | None) -> Programme:
    try:
        return Programme.model_validate(keys, context=folder)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the useful message.
        first = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        message = f"{origin}: {_describe_in_book(first, keys).rstrip('.')}."
        raise ProgrammeError(message.replace("?.", "?")) from None


def market_settings(chains: str | None, shape: str | Path | None) -> MarketSettings:
    """From a command's flags. A shape alone says that the chains are reconstructed."""
    keys: dict[str, Any] = {"chains": chains or ("reconstructed" if shape else "listed")}
    if shape and keys["chains"] == "listed":
        raise ProgrammeError("A shape is for reconstructed chains, not listed ones.")
    if shape:
        keys["reconstruction"] = {"shape": str(shape)}
    try:
        return MarketSettings.model_validate(keys, context=Path())
    except ValidationError as error:
        first = error.errors()[0]
        cause = (
            first.get("ctx", {}).get("error") or f"chains {first['msg'].removeprefix('Input ')}."
        )
        raise ProgrammeError(str(cause)) from None


def parse_table(kind: type[_Table], keys: Mapping[str, Any]) -> _Table:
    """One table on its own. The error is a clause, for the caller to place."""
    try:
        return kind.model_validate(keys)
    except ValidationError as error:
        faults = (_describe(each, each["loc"], kind).rstrip(".") for each in error.errors())
        raise ProgrammeError("; ".join(dict.fromkeys(faults))) from None


def programme_keys(programme: Programme) -> dict[str, Any]:
    """Every key with its value, defaults too, so that a run outlives a change of defaults."""
    return programme.model_dump(mode="json", exclude_none=True)


def _describe_in_book(detail: ErrorDetails, keys: Mapping[str, Any]) -> str:
    match detail["loc"]:
        case "strategy", int(number), *within:
            strategy = keys["strategy"][number]
            name = strategy.get("name")
            place = f"strategy {name!r}" if name else f"[[strategy]] number {number + 1}"
            trade = _trade_at(within, strategy)
            return f"{place}: {trade}{_describe(detail, tuple(within), StrategyConfig)}"
    return _trade_at(detail["loc"], keys) + _describe(detail, detail["loc"], Programme)


def _trade_at(location: Sequence[int | str], keys: Mapping[str, Any]) -> str:
    """An id is easier to find among hundreds than a number."""
    match location, keys.get("trades"):
        case ["trades", int(number), *_], [*trades] if number < len(trades):
            match trades[number]:
                case {"id": str(name)}:
                    return f"trade {name!r}, "
    return ""


def _describe(detail: ErrorDetails, location: tuple[int | str, ...], top: type[BaseModel]) -> str:
    given = detail["input"]
    if "vega_neutral_to" in location:  # a name or a list, each with its own complaint
        location = location[: location.index("vega_neutral_to") + 1]
    if detail["type"] == "value_error":
        return f"{_place(location)}{detail['ctx']['error']}"
    *table, key = location
    if isinstance(key, int):
        return f"{_place(location)}{detail['msg']}"
    place, known = _place(tuple(table)), _model_at(table, top).model_fields
    if detail["type"] == "extra_forbidden":
        return f"{place}{unknown('key', key, known)}"
    if detail["type"] == "missing":
        strangers = [name for name in given if name not in known]
        hint = " or ".join(map(repr, get_close_matches(key, strangers)))
        return f"{place}the key {key!r} is missing{hint and f'. Is {hint} a misspelling of it?'}"
    if detail["type"] in ("string_too_short", "string_pattern_mismatch"):
        return f"{place}{key} must be one line of text, not {given!r}"
    if detail["type"] == "list_type" and key == "trades":
        return "write each trade under [[trades]], with double brackets"
    return f"{place}{key} {detail['msg'].removeprefix('Input ')}, not {given!r}"


def _place(location: tuple[int | str, ...]) -> str:
    if not location:
        return ""
    if isinstance(location[-1], int) and len(location) > 2:
        return f"{_place(location[:-2])}{location[-2]}, item {location[-1] + 1}: "
    if isinstance(location[-1], int):
        return f"[[{location[0]}]] number {location[-1] + 1}: "
    return f"[{'.'.join(map(str, location))}]: "


def _model_at(location: list[int | str], model: type[BaseModel]) -> type[BaseModel]:
    for key in location:
        if isinstance(key, str):
            annotation = model.model_fields[key].annotation
            model = next(iter(get_args(annotation)), annotation)  # type: ignore[assignment]
    return model
