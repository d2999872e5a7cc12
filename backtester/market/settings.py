"""Reads a TOML file of markets and calendars. The presets and users' overrides share the form."""

import math
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, time
from typing import Any
from zoneinfo import ZoneInfo

from backtester.errors import DataError, unknown
from backtester.market.underlyings import ExpiryMove

# Checks the value found at a place in the file, and returns it in the form that the code uses.
Reader = Callable[[Any, str], Any]


@dataclass(frozen=True)
class Settings:
    """The keys that one file states, by underlying and by calendar."""

    file_name: str
    underlyings: Mapping[str, Mapping[str, Any]]
    calendars: Mapping[str, Mapping[str, Any]]


def parse_settings(text: str, file_name: str) -> Settings:
    try:
        stated = _FILE(tomllib.loads(text.removeprefix("\ufeff")), "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(f"{file_name} is not valid TOML: {error}.") from None
    except DataError as error:
        raise DataError(f"{file_name}: {error}") from None
    return Settings(file_name, stated.get("underlyings", {}), stated.get("calendars", {}))


def _expect(holds: object, value: Any, place: str, wanted: str) -> None:
    if not holds:
        shown = repr(value) if isinstance(value, str) else value
        raise DataError(f"{place} is {shown}, but must be {wanted}.")


def _typed(kind: type, wanted: str) -> Reader:
    def read(value: Any, place: str) -> Any:
        _expect(type(value) is kind, value, place, wanted)
        return value

    return read


def _number(low: float, high: float, wanted: str) -> Reader:
    def read(value: Any, place: str) -> float:
        _expect(type(value) in (int, float) and low < value < high, value, place, wanted)
        return float(value)

    return read


def _name(value: Any, place: str) -> str:
    _expect(isinstance(value, str) and value.strip(), value, place, "a name in quotes")
    return value.strip().upper()


def _currency(value: Any, place: str) -> str:
    code = _name(value, place)
    _expect(re.fullmatch("[A-Z]{3,5}", code), value, place, 'a code such as "USD"')
    return code


def _calendar_name(value: Any, place: str) -> str:
    name = _name(value, place)
    return name.lower() if name in ("WEEKDAYS", "ALWAYS", "US_FUTURES") else name


def _timezone(value: Any, place: str) -> ZoneInfo:
    try:
        return ZoneInfo(value)
    except (KeyError, OSError, TypeError, ValueError):
        raise DataError(f'{place} is {value!r}, but must be a zone like "Asia/Tokyo".') from None


def _list_of(read_item: Reader) -> Reader:
    def read(value: Any, place: str) -> tuple[Any, ...]:
        _expect(isinstance(value, list), value, place, "a list in square brackets")
        return tuple(read_item(item, f"{place}[{n}]") for n, item in enumerate(value, 1))

    return read


def _named(read_key: Reader, read_item: Reader) -> Reader:
    def read(value: Any, place: str) -> dict[str, Any]:
        _expect(isinstance(value, dict), value, place, "a table of names")
        items = {read_key(k, place): read_item(v, f"{place}.{k}") for k, v in value.items()}
        if len(items) < len(value):
            raise DataError(f"{place} has one name twice, in different cases. Keep one.")
        return items

    return read


def _table(readers: Mapping[str, Reader], required: tuple[str, ...] = ()) -> Reader:
    def read(value: Any, place: str) -> dict[str, Any]:
        _expect(isinstance(value, dict), value, place, f"a table of {', '.join(readers)}")
        for key in value:
            if key not in readers:
                raise DataError((f"in {place}, " if place else "") + unknown("key", key, readers))
        for key in required:
            if key not in value:
                raise DataError(f"{place} needs {key}.")
        return {k: readers[k](v, f"{place}.{k}".lstrip(".")) for k, v in value.items()}

    return read


def _date(value: Any, place: str) -> date:
    holds = type(value) is date and 1800 < value.year < 2200
    _expect(holds, value, place, "a date without quotes, such as 2019-01-31")
    return value


def _changed_day(value: Any, place: str) -> tuple[date, date | None]:
    if not isinstance(value, dict):
        return _date(value, place), None
    stated = _table({"date": _date, "known_from": _date}, required=("date",))(value, place)
    day, known_from = stated["date"], stated.get("known_from")
    _expect((known_from or day) <= day, known_from, f"{place}.known_from", f"{day} or earlier")
    return day, known_from


def _expiry_move(value: Any, place: str) -> ExpiryMove:
    dates = ("listed", "settles", "known_from")
    move = ExpiryMove(**_table({**dict.fromkeys(dates, _date), "root": _name}, dates)(value, place))
    latest = min(move.listed, move.settles)
    _expect(
        move.known_from <= latest, move.known_from, f"{place}.known_from", f"{latest} or earlier"
    )
    return move


_TIME = _typed(time, "a time without quotes, such as 16:00:00")
_UNDERLYING = _table(
    {
        "calendar": _calendar_name,
        "currency": _currency,
        "multiplier": _number(0, math.inf, "a positive number"),
        "annualisation": _number(0, 367, "the number of sessions in a year, such as 252"),
        "dividend_yield": _number(-0.25, 0.25, "a decimal: 0.02 is 2%"),
        "american": _typed(bool, "true or false"),
        "default_root": _name,
        "roots": _list_of(_name),
        "morning_roots": _list_of(_name),
        "retired_roots": _named(_name, _name),
        "aliases": _list_of(_name),
        "settlement_series": _name,
        "expiry_moves": _list_of(_expiry_move),
    }
)
_CALENDAR = _table(
    {
        "base": _calendar_name,
        "timezone": _timezone,
        "opens": _TIME,
        "closes": _TIME,
        "closures": _list_of(_changed_day),
        "sessions": _list_of(_changed_day),
        "complete_through": _date,
    }
)
_FILE = _table(
    {"underlyings": _named(_name, _UNDERLYING), "calendars": _named(_calendar_name, _CALENDAR)}
)
