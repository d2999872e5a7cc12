"""The page of programme keys."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from backtester.hedging.methods import METHODS
from backtester.instruments.contract import CONTRACTS, Contract
from backtester.instruments.listed_options import ListedOptions
from backtester.reference.keys import Key, contract_keys, keys_of, table_in
from backtester.reference.schema import registered_names, value_schema
from backtester.strategies.programme import Programme, StrategyConfig
from backtester.strategies.terms import Roll, Terms, Trade
from scripts.reference_pages.markdown import codes, link, table

_TERMS, _OWN, _CONTRACTS = "Trades and rolls", "Keys of some contracts", "Contracts and methods"
_TYPES = {"boolean": "true or false", "string": "text", "integer": "whole number", "array": "list"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_NO_REAL_BOUND = 1e4  # the wider ones only keep arithmetic in range


def page() -> Iterator[str]:
    yield "# Programme keys"
    yield (
        "A programme is a TOML file that says what to trade and how to hedge it. An unknown key is "
        "an error. Volatilities are in points, so 20 is 20%. Rates and shares are decimals. Money "
        "is in the underlying's currency, unless a key says otherwise. A limit or condition that "
        "is left out does not apply."
    )
    yield (
        "`backtester new` writes a programme to start from. Beside it goes a JSON Schema with "
        "these descriptions, for an editor such as VS Code with Even Better TOML. To use that in "
        "another programme, make its first line `#:schema ./programme.schema.json`."
    )
    shared = {key.name for key in keys_of(StrategyConfig)}
    top = [k._replace(is_required=False) if k.name == "name" else k for k in keys_of(Programme)]
    yield "## Top level"
    yield "These are also the keys of each `[[strategy]]`, whose defaults the top level gives."
    yield _table(Programme, [key for key in top if key.name in shared])
    yield "These belong to the whole book."
    yield _table(Programme, [key for key in top if key.name not in shared])

    common = [key for key in keys_of(Terms) if key.name != "start"]
    yield f"## {_TERMS}"
    yield "These keys go under `[[trades]]` or `[roll]`."
    yield _table(Terms, common)
    for heading, kind in ("`[[trades]]`", Trade), ("`[roll]`", Roll):
        yield f"## {heading}"
        yield f"It has the keys under {link(_TERMS)} and {link(_OWN)}, and these."
        yield _table(kind, [key for key in keys_of(kind) if key not in common])
    yield f"## {_OWN}"
    yield _table(Terms, contract_keys())
    yield from _sections(contract_keys())
    yield f"## {_CONTRACTS}"
    yield "[Contracts](contracts.md) says what each pays, and what each hedge method holds."
    rows = [(f"`{name}`", codes(_methods(kind))) for name, kind in sorted(CONTRACTS.items())]
    yield table(["`contract`", "`method` under `[hedge]`"], rows)
    yield from _sections(
        k for k in top if table_in(k.annotation) not in (Trade, Roll, StrategyConfig)
    )


def _methods(kind: type[Contract]) -> list[str]:
    if issubclass(kind, ListedOptions):
        return ["delta", "none"]
    return sorted(name for name, method in METHODS.items() if issubclass(kind, method.contracts))


def _sections(keys: Iterable[Key], within: str = "") -> Iterator[str]:
    for key in keys:
        if kind := table_in(key.annotation):
            yield f"## {_heading(key, within)}"
            yield _table(kind, keys_of(kind), f"{within}{key.name}.")
            yield from _sections(keys_of(kind), f"{within}{key.name}.")


def _heading(key: Key, within: str) -> str:
    if value_schema(key.annotation, {}).get("type") != "array":
        return f"`[{within}{key.name}]`"
    return f"`{key.name}`" if key.contracts else f"`[[{key.name}]]`"


def _table(kind: type, keys: Iterable[Key], within: str = "") -> str:
    def row(key: Key) -> list[str]:
        if registered_names(kind, key.name):
            value = f"[a name](#{_CONTRACTS.lower().replace(' ', '-')})"
        elif table_in(key.annotation) is StrategyConfig:
            value = "list of tables"
        elif table_in(key.annotation):
            value = link(_heading(key, within))
        else:
            value = _value(value_schema(key.annotation, {}))
        default = "" if key.default is None else f"`{json.dumps(key.default)}`"
        meaning = key.description + (f" For {codes(key.contracts)}." if key.contracts else "")
        return [f"`{key.name}`", value, "required" if key.is_required else default, meaning]

    return table(["Key", "Value", "Default", "Meaning"], map(row, keys))


def _value(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(map(_value, schema["anyOf"]))
    if "enum" in schema:
        return codes(map(json.dumps, schema["enum"]))
    if {"minimum", "exclusiveMinimum"} <= schema.keys():  # a type narrowed twice, to above zero
        schema = {key: value for key, value in schema.items() if key != "minimum"}
    bounds = [
        f"{sign} {schema[bound]:g}"
        for bound, sign in _BOUNDS.items()
        if abs(schema.get(bound, _NO_REAL_BOUND)) < _NO_REAL_BOUND
    ]
    kind = schema.get("format") or _TYPES.get(schema["type"], schema["type"])
    return f"{kind.replace('object', 'table')} {', '.join(bounds)}".strip()
