"""The JSON Schema of a programme file, for editors. `run` checks more than a schema can.

It is in draft 7, which Taplo reads, and so VS Code's Even Better TOML. Plugins add contracts,
methods and keys, so the rules that close those lists hold only for a programme with no `plugins`.
"""

import json
from datetime import date
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import TypeAdapter

from backtester.hedging.methods import METHODS
from backtester.hedging.settings import OPTIMISED, HedgeSettings
from backtester.instruments.contract import CONTRACTS
from backtester.reference.keys import Key, contract_keys, keys_of, table_in
from backtester.strategies.programme import Programme, StrategyConfig
from backtester.strategies.python_table import PythonTable
from backtester.strategies.terms import Roll, Terms, Trade

Schema = dict[str, Any]

# A book's strategies take keys from its top level, so these may be incomplete in either place.
_INHERITED = Roll, PythonTable


def programme_schema() -> Schema:
    definitions: dict[str, Schema] = {}
    top = _table(Programme, definitions)
    del top["required"]
    closed = _without_plugins()
    closed_strategies = {"strategy": {"items": {"properties": closed}}}
    complete = {key: {"required": _required(kind)} for key, kind in _inherited_tables().items()}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A backtester programme",
        "description": "Volatilities are in points, so 20 is 20%. Rates are decimals.",
        **top,
        "allOf": [
            {"if": {"required": ["plugins"]}, "else": {"properties": closed | closed_strategies}},
            {"if": {"required": ["strategy"]}, "else": {"properties": complete}},
            {
                "if": {"anyOf": [{"required": ["strategy"]}, {"required": ["trades_file"]}]},
                "else": {"required": ["underlying"]},
            },
        ],
        "definitions": definitions,
    }


def registered_names(table: type, key: str) -> list[str]:
    """The built-in values of a key to which plugins can add."""
    if issubclass(table, Terms) and key == "contract":
        return sorted(CONTRACTS)
    if table is HedgeSettings and key in ("method", "target"):
        return sorted(set(METHODS) - ({OPTIMISED, "none"} if key == "target" else set()))
    return []


def value_schema(annotation: Any, definitions: dict[str, Schema]) -> Schema:
    """TOML has no null, so an optional value is simply one that may be left out."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        choices = [value_schema(part, definitions) for part in parts if part is not NoneType]
        return choices[0] if len(choices) == 1 else {"anyOf": choices}
    if date in (annotation, *parts[:1]):  # editors hand a TOML date over as text
        return {"type": "string", "format": "date"}
    if not (table := table_in(annotation)):
        return TypeAdapter(annotation).json_schema()
    if origin is Annotated:
        return value_schema(parts[0], definitions)
    if table.__name__ not in definitions:
        definitions[table.__name__] = _table(table, definitions)
    reference = {"$ref": f"#/definitions/{table.__name__}"}
    return {"type": "array", "items": reference} if origin else reference


def _all_keys(table: type) -> list[Key]:
    return [*keys_of(table), *(contract_keys() if issubclass(table, Terms) else ())]


def _inherited_tables() -> dict[str, type]:
    tables = {key.name: table_in(key.annotation) for key in keys_of(StrategyConfig)}
    return {name: table for name, table in tables.items() if table and table in _INHERITED}


def _required(table: type) -> list[str]:
    names = [key.name for key in keys_of(table) if key.is_required]
    return [name for name in names if (table, name) != (StrategyConfig, "underlying")]


def _table(table: type, definitions: dict[str, Schema]) -> Schema:
    properties = {key.name: _property(table, key, definitions) for key in _all_keys(table)}
    schema: Schema = {"type": "object", "properties": properties}
    if getattr(table, "model_config", {}).get("extra") != "allow":
        schema["additionalProperties"] = False
    if table not in _INHERITED and (required := _required(table)):
        schema["required"] = required
    return schema


def _property(table: type, key: Key, definitions: dict[str, Schema]) -> Schema:
    schema, text = value_schema(key.annotation, definitions), key.description
    if names := registered_names(table, key.name):
        schema = {"anyOf": [{"enum": names}, schema]}
    if "$ref" in schema:  # in draft 7, whatever stands beside a reference is ignored
        schema = {"allOf": [schema]}
    if key.contracts:
        text += f" Only for: {', '.join(key.contracts)}."
    if key.default is not None:
        schema["default"] = key.default
        text += f" Default: {json.dumps(key.default)}."
    return {"description": text} | schema


def _without_plugins() -> Schema:
    def closed(table: type) -> Schema:
        keys = _all_keys(table)
        names = {key.name: registered_names(table, key.name) for key in keys}
        return {
            "properties": {key: {"enum": each} if each else {} for key, each in names.items()},
            "dependencies": {
                key.name: {"properties": {"contract": {"enum": list(key.contracts)}}}
                for key in keys
                if key.contracts
            },
        } | ({"additionalProperties": False} if issubclass(table, Terms) else {})

    return {
        "trades": {"items": closed(Trade)},
        "roll": closed(Roll),
        "hedge": closed(HedgeSettings),
    }
