"""Every key of a programme, read from the classes that check it.

A key's description is the docstring under its field. Python drops those as it compiles, so they
are read from the source, and only here.
"""

import ast
import inspect
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, get_args, get_type_hints

from pydantic import BaseModel

from backtester.instruments.contract import CONTRACTS, Contract
from backtester.instruments.listed_options import ListedOptions
from backtester.runs.trade_sheet import TradesFile
from backtester.strategies.market_settings import Reconstruction
from backtester.strategies.programme import StrategyConfig
from backtester.strategies.terms import Trade

# Where what a user writes is not what the field ends up holding.
_AS_WRITTEN: dict[tuple[type, str], Any] = {
    (StrategyConfig, "trades_file"): str | TradesFile,
    (Reconstruction, "shape"): str,
}
_NOT_WRITTEN = {(Trade, "place")}
_WORKED_OUT = {(Trade, "id"), (ListedOptions, "lots")}  # neither required nor of a fixed default


class Key(NamedTuple):
    """A `default` of None is one that the description gives, if there is any."""

    name: str
    annotation: Any
    description: str
    default: Any
    is_required: bool
    contracts: tuple[str, ...] = ()


def keys_of(table: type) -> list[Key]:
    """Of a pydantic model or a dataclass, in the order of their fields."""
    keys = []
    for name, annotation, default in _fields(table):
        owner = next(kind for kind in table.__mro__ if name in inspect.get_annotations(kind))
        if (owner, name) in _NOT_WRITTEN:
            continue
        if (owner, name) in _WORKED_OUT:
            default = None
        is_plain = isinstance(default, int | float | str | list) and default != []
        annotation = _AS_WRITTEN.get((owner, name), annotation)
        text = _docstrings(owner).get(name, "")
        keys.append(Key(name, annotation, text, default if is_plain else None, default is MISSING))
    return keys


def contract_keys() -> list[Key]:
    """Those that only some contracts have, each with the names of those contracts."""
    common = {field.name for field in fields(Contract)}
    found: dict[str, Key] = {}
    for contract, kind in CONTRACTS.items():
        for key in keys_of(kind):
            if key.name not in common:
                known = found.setdefault(key.name, key)
                found[key.name] = known._replace(contracts=(*known.contracts, contract))
    return list(found.values())


def table_in(annotation: Any) -> type | None:
    """The table, if any, that a key holds one or several of."""
    if isinstance(annotation, type) and (
        issubclass(annotation, BaseModel) or is_dataclass(annotation)
    ):
        return annotation
    return next(filter(None, map(table_in, get_args(annotation))), None)


def _fields(table: Any) -> list[tuple[str, Any, Any]]:
    if not issubclass(table, BaseModel):
        hints = get_type_hints(table, include_extras=True)
        return [(field.name, hints[field.name], field.default) for field in fields(table)]
    return [
        (
            name,
            Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation,
            MISSING if field.is_required() else field.get_default(call_default_factory=True),
        )
        for name, field in table.model_fields.items()
    ]


@cache
def _docstrings(kind: type) -> dict[str, str]:
    module = ast.parse(inspect.getsource(inspect.getmodule(kind) or kind))
    [body] = [
        n.body for n in module.body if isinstance(n, ast.ClassDef) and n.name == kind.__name__
    ]
    found = {}
    for pair in pairwise(body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
                found[name] = " ".join(text.split())
    return found
