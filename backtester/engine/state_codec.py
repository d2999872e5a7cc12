"""The state as JSON, bit for bit. Reading it builds only known kinds of record, and runs no code.

Any record that `State`'s annotations lead to can be stored, and so can its subclasses. Its tag
and its fields' are their names, unless `stored_as` keeps older ones. A new field needs a default.

Format 1 had no number, and bare tags. Format 2 tags a contract by the name that programmes use,
and a user's other classes by their plugin or module too, so that no two meet. Format 3 moves the
arrays out of the records, into one row of numbers.
"""

import sys
from base64 import b64decode
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, is_dataclass
from datetime import date
from functools import cache
from math import isfinite, prod
from typing import Any, get_args, get_type_hints

import numpy as np
import orjson

from backtester.engine.packed_numbers import NUMBER, pack, unpack
from backtester.engine.state import State
from backtester.errors import StoreError
from backtester.instruments.contract import CONTRACTS, Contract
from backtester.quant.arrays import Array
from backtester.register import STORED_NAMES, Plugin, in_scope

FORMAT = 3

_PLAIN = {type(None), str, int, bool}


def encode_state(state: State) -> str:
    encoder = _Encoder()
    records = encoder.encode(state)
    numbers = pack(np.frombuffer(encoder.numbers, NUMBER))
    return orjson.dumps({"format": FORMAT, "state": records, "numbers": numbers}).decode()


def decode_state(text: str, plugins: Sequence[Plugin] = ()) -> State:
    stored = orjson.loads(text)
    version = stored.get("format", 1)
    if version > FORMAT:
        raise StoreError(f"The run's state is in format {version}, from a newer backtester.")
    if version == 1:
        stored = {"state": stored}
        kinds = {bare_tag(kind): kind for kind in storable_classes(plugins)}
    else:
        kinds = {_tag(kind): kind for kind in storable_classes(plugins)}
        with in_scope(plugins):
            kinds |= {_contract_tag(name): kind for name, kind in CONTRACTS.items()}
    numbers = unpack(stored["numbers"]) if version > 2 else np.empty(0)
    state: State = _decode(stored["state"], kinds, numbers)
    return state


def storable_classes(plugins: Sequence[Plugin] = ()) -> list[type]:
    """Where bare tags meet, the later prevails: the plugins', and then the package's."""
    kinds = sorted(filter(_is_record, dict.fromkeys(_with_subclasses(_annotated()))), key=_is_ours)
    return [kind for owner in (None, *plugins) for kind in kinds if _plugin_of(kind) == owner]


def bare_tag(kind: type) -> str:
    return STORED_NAMES[kind].tag if kind in STORED_NAMES else kind.__name__


@cache
def stored_fields(kind: type) -> dict[str, str]:
    """Each field's name, by its name in storage."""
    renamed: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        if base in STORED_NAMES:
            renamed |= STORED_NAMES[base].fields
    names = getattr(kind, "_fields", None) or [field.name for field in fields(kind)]
    return {renamed.get(name, name): name for name in names}


@cache
def _tag(kind: type) -> str:
    if issubclass(kind, Contract) and "name" in vars(kind):
        return _contract_tag(kind.name)
    plugin = _plugin_of(kind)
    owner = plugin.digest[:12] if plugin else kind.__module__
    return bare_tag(kind) if _is_ours(kind) else f"{bare_tag(kind)} of {owner}"


def _contract_tag(name: str) -> str:
    return f"contract {name}"


def _plugin_of(kind: type) -> Plugin | None:
    module = sys.modules.get(kind.__module__)
    return vars(module).get("__plugin__") if module else None


@cache
def _is_record(kind: type) -> bool:
    return is_dataclass(kind) or hasattr(kind, "_fields")


@cache
def _annotated() -> tuple[type, ...]:
    """The package's classes that `State` names, however deeply."""
    found: list[type] = []
    hints: list[Any] = [State]
    for hint in hints:
        hints += get_args(hint)
        if isinstance(hint, type) and _is_ours(hint) and hint not in found:
            found.append(hint)
            for kind in filter(_is_ours, filter(_is_record, _with_subclasses([hint]))):
                annotations = get_type_hints(kind)
                hints += [annotations[name] for name in stored_fields(kind).values()]
    return tuple(found)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("backtester.")


def _with_subclasses(kinds: Iterable[type]) -> Iterator[type]:
    for kind in kinds:
        yield kind
        yield from _with_subclasses(kind.__subclasses__())


class _Encoder:
    """Each distinct array goes once into `numbers`."""

    def __init__(self) -> None:
        self.numbers = bytearray()
        self._starts: dict[bytes, int] = {}
        self._records: dict[int, Any] = {}  # by identity, since trades share smiles and series

    def encode(self, value: Any) -> Any:
        kind: type = type(value)
        if kind in _PLAIN:
            return value
        if _is_record(kind):
            return self._records.get(id(value)) or self._record(value, kind)
        if isinstance(value, float):
            return float(value) if isfinite(value) else {"float": repr(float(value))}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, tuple | list):
            return list(map(self.encode, value))
        if isinstance(value, date):
            return {"date": value.isoformat()}
        if isinstance(value, dict):
            return {"pairs": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, str | int):
            return value
        if isinstance(value, np.generic):
            return self.encode(value.item())
        raise StoreError(
            f"A {kind.__name__} cannot be kept overnight. Contracts, claims and payoffs must "
            "be frozen dataclasses of numbers, text and dates."
        )

    def _record(self, value: Any, kind: type) -> Any:
        parts = {}
        for key, name in stored_fields(kind).items():
            part = getattr(value, name)
            is_plain = isfinite(part) if type(part) is float else type(part) in _PLAIN
            parts[key] = part if is_plain else self.encode(part)
        record = self._records[id(value)] = {"record": _tag(kind), "of": parts}
        return record

    def _array(self, array: np.ndarray) -> Any:
        content = array.astype(NUMBER, copy=False).tobytes()
        if (start := self._starts.get(content)) is None:
            start = self._starts[content] = len(self.numbers) // NUMBER.itemsize
            self.numbers += content
        return {"mask" if array.dtype == bool else "floats": start, "shape": array.shape}


def _decode(value: Any, kinds: dict[str, type], numbers: Array) -> Any:
    def decode(value: Any) -> Any:
        match value:
            case float() | int() | str() | None:
                return value
            case list():
                return tuple(map(decode, value))
            case {"record": tag, "of": parts}:
                names = _names_of(tag, parts, kinds)
                return kinds[tag](**{names[key]: decode(part) for key, part in parts.items()})
            case {"floats": start, "shape": shape}:
                return numbers[start : start + prod(shape)].reshape(shape).astype(float)
            case {"mask": start, "shape": shape}:
                return numbers[start : start + prod(shape)].reshape(shape).astype(bool)
            case {"array": content, "shape": shape, "is_mask": is_mask}:  # before format 3
                array = np.frombuffer(b64decode(content), NUMBER).reshape(shape)
                return array.astype(bool if is_mask else float)
            case {"date": text}:
                return date.fromisoformat(text)
            case {"float": text}:
                return float(text)
            case {"pairs": pairs}:
                return {decode(key): decode(item) for key, item in pairs}
        return value

    return decode(value)


def _names_of(tag: str, parts: dict[str, Any], kinds: dict[str, type]) -> dict[str, str]:
    if tag not in kinds:
        raise StoreError(f"The run holds a {tag}, which none of its plugins defines now.")
    names = stored_fields(kinds[tag])
    if gone := parts.keys() - names.keys():
        raise StoreError(f"The run holds a {tag} with a {min(gone)}, which it now lacks.")
    return names
