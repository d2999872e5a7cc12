"""Schedules from exchange_calendars, kept on disk because building one takes seconds."""

import json
import os
import sys
import zlib
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import cache
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from backtester.errors import DataError, unknown

FIRST_DAY, LAST_DAY = date(1927, 1, 1), date(2060, 12, 31)
_FORMAT = 2
_YEARS_THAT_SHOW_A_FIXED_HOLIDAY = 7


class Hours(NamedTuple):
    """A spell of unusual hours: a half day, or the years before the exchange changed them."""

    first: date
    last: date
    opens: time
    closes: time


@dataclass(frozen=True)
class Schedule:
    timezone: str
    opens: time
    closes: time
    week: frozenset[int]
    holidays: frozenset[date]
    special_sessions: frozenset[date]
    special_hours: tuple[Hours, ...]
    complete_through: date


@cache
def exchange_schedule(name: str) -> Schedule:
    path = _cache_file(name)
    if path:
        with suppress(OSError, ValueError):
            checksum, _, body = path.read_bytes().partition(b"\n")
            if body and int(checksum) == zlib.crc32(body):
                return _decode(json.loads(body))
    record = _from_library(name)
    if path:
        with suppress(OSError):
            body = json.dumps(record).encode()
            path.parent.mkdir(parents=True, exist_ok=True)
            # A reader that meets a half-written file fails the checksum and builds its own.
            path.write_bytes(b"%d\n%s" % (zlib.crc32(body), body))
    return _decode(record)


def _cache_file(name: str) -> Path | None:
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    try:
        folder = Path(os.environ.get(variable) or Path.home() / ".cache")
    except RuntimeError:  # an account with no home
        return None
    return folder / "backtester" / f"{name.encode().hex()}-{_library_version()}-{_FORMAT}.calendar"


def _library_version() -> str:
    # importlib.metadata takes longer to import than a calendar takes to load.
    spec = find_spec("exchange_calendars")
    if spec and spec.origin:
        found = list(Path(spec.origin).parent.parent.glob("exchange_calendars-*.dist-info"))
        if len(found) == 1:
            return found[0].stem.partition("-")[2]
    from importlib.metadata import version

    return version("exchange_calendars")


def _decode(record: dict[str, Any]) -> Schedule:
    day = date.fromisoformat
    return Schedule(
        record["timezone"],
        time.fromisoformat(record["opens"]),
        time.fromisoformat(record["closes"]),
        frozenset(record["week"]),
        frozenset(map(day, record["holidays"])),
        frozenset(map(day, record["special_sessions"])),
        tuple(
            Hours(day(first), day(last), time.fromisoformat(opens), time.fromisoformat(closes))
            for first, last, opens, closes in record["special_hours"]
        ),
        day(record["complete_through"]),
    )


def _from_library(name: str) -> dict[str, Any]:
    import exchange_calendars

    names = exchange_calendars.get_calendar_names()
    if name not in names:
        raise DataError(unknown("calendar", name, [*names, "weekdays", "always"]))
    kind = type(exchange_calendars.get_calendar(name))
    first = max(FIRST_DAY, kind.bound_min().date()) if kind.bound_min() else FIRST_DAY
    last = min(LAST_DAY, kind.bound_max().date()) if kind.bound_max() else LAST_DAY
    exchange = kind(start=str(first), end=str(last))
    week = [number for number, flag in enumerate(exchange.weekmask) if flag == "1"]
    usual = exchange.open_times[-1][1], exchange.close_times[-1][1]
    opens = exchange.opens.dt.tz_convert(exchange.tz).dt.time
    closes = exchange.closes.dt.tz_convert(exchange.tz).dt.time
    hours = dict(zip(exchange.sessions.date, zip(opens, closes, strict=True), strict=True))
    shut = [day for day in _days(first, last) if day not in hours]
    holidays = [day for day in shut + _fixed_holidays(set(shut), last) if day.weekday() in week]
    return {
        "timezone": str(exchange.tz),
        "opens": str(usual[0]),
        "closes": str(usual[1]),
        "week": week,
        "holidays": list(map(str, holidays)),
        "special_sessions": [str(day) for day in hours if day.weekday() not in week],
        "special_hours": _unusual_spells(hours, usual),
        "complete_through": str(last),
    }


def _unusual_spells(hours: dict[date, tuple[time, time]], usual: tuple[time, time]) -> list[Any]:
    """Runs of sessions with the same unusual hours, as first day, last day, open and close."""
    spells = ((times, list(days)) for times, days in groupby(hours, hours.__getitem__))
    return [list(map(str, (days[0], days[-1], *times))) for times, days in spells if times != usual]


def _fixed_holidays(shut: set[date], last: date) -> list[date]:
    """After the library's last day: the dates that were shut in each of its last seven years."""
    years = range(last.year - _YEARS_THAT_SHOW_A_FIXED_HOLIDAY + 1, last.year + 1)
    return [
        day
        for day in _days(last + timedelta(days=1), LAST_DAY)
        if (day.month, day.day) != (2, 29) and all(day.replace(year=year) in shut for year in years)
    ]


def _days(first: date, last: date) -> list[date]:
    return list(map(date.fromordinal, range(first.toordinal(), last.toordinal() + 1)))
