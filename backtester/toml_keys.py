"""Checks the keys of a settings file, and names the place of a mistake. Quick to import."""

import tomllib
from collections.abc import Callable, Mapping
from typing import Any

from backtester.errors import DataError, unknown

# Checks the value found at a place in the file, and returns it in the form that the code uses.
Reader = Callable[[Any, str], Any]


def read_toml(text: str, file_name: str, read: Reader) -> Any:
    try:
        return read(tomllib.loads(text.removeprefix("\ufeff")), "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(f"{file_name} is not valid TOML: {error}.") from None
    except DataError as error:
        raise DataError(f"{file_name}: {error}") from None


def expect(holds: object, value: Any, place: str, wanted: str) -> None:
    if not holds:
        shown = repr(value) if isinstance(value, str) else value
        raise DataError(f"{place} is {shown}, but must be {wanted}.")


def typed(kind: type, wanted: str) -> Reader:
    def read(value: Any, place: str) -> Any:
        expect(type(value) is kind, value, place, wanted)
        return value

    return read


def number(low: float, high: float, wanted: str) -> Reader:
    def read(value: Any, place: str) -> float:
        expect(type(value) in (int, float) and low < value < high, value, place, wanted)
        return float(value)

    return read


def list_of(read_item: Reader) -> Reader:
    def read(value: Any, place: str) -> tuple[Any, ...]:
        expect(isinstance(value, list), value, place, "a list in square brackets")
        return tuple(read_item(item, f"{place}[{n}]") for n, item in enumerate(value, 1))

    return read


def named(read_key: Reader, read_item: Reader) -> Reader:
    def read(value: Any, place: str) -> dict[str, Any]:
        expect(isinstance(value, dict), value, place, "a table of names")
        items = {read_key(k, place): read_item(v, f"{place}.{k}") for k, v in value.items()}
        if len(items) < len(value):
            raise DataError(f"{place} has one name twice, in different cases. Keep one.")
        return items

    return read


def table(readers: Mapping[str, Reader], required: tuple[str, ...] = ()) -> Reader:
    def read(value: Any, place: str) -> dict[str, Any]:
        expect(isinstance(value, dict), value, place, f"a table of {', '.join(readers)}")
        for key in value:
            if key not in readers:
                raise DataError((f"in {place}, " if place else "") + unknown("key", key, readers))
        for key in required:
            if key not in value:
                raise DataError(f"{place} needs {key}.")
        return {k: readers[k](v, f"{place}.{k}".lstrip(".")) for k, v in value.items()}

    return read
