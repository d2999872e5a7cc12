"""What a file of market settings may hold. docs/reference/markets.md explains each key."""

from datetime import date, time
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from backtester.validation import Flag, Keys, Zone, wanted


def _distinct(table: dict[str, Any]) -> dict[str, Any]:
    if len({name.strip().upper() for name in table}) < len(table):
        raise ValueError("has one name twice, in different cases. Keep one.")
    return table


_Item = TypeVar("_Item")
_Name = Annotated[str, Field(pattern=r"\S"), wanted("a name in quotes")]
_ByName = Annotated[dict[_Name, _Item], AfterValidator(_distinct)]
_Currency = Annotated[str, Field(pattern=r"^\s*[A-Za-z]{3,5}\s*$"), wanted('a code such as "USD"')]
_Size = Annotated[float, Field(gt=0, allow_inf_nan=False), wanted("a positive number")]
_Sessions = Annotated[float, Field(gt=0, lt=367), wanted("the sessions in a year, such as 252")]
_Yield = Annotated[float, Field(gt=-0.25, lt=0.25), wanted("a decimal: 0.02 is 2%")]
_Time = Annotated[time, wanted("a time without quotes, such as 16:00:00")]
_Day = Annotated[
    date,
    Field(gt=date(1800, 12, 31), lt=date(2200, 1, 1)),
    wanted("a date without quotes, such as 2019-01-31"),
]


def _known_by(known_from: date | None, day: date) -> None:
    if known_from and known_from > day:
        raise ValueError(f"has known_from = {known_from}, which must be {day} or earlier.")


class _ChangedDay(Keys):
    date: _Day
    known_from: _Day | None = None

    @model_validator(mode="after")
    def _is_known_in_time(self) -> Self:
        _known_by(self.known_from, self.date)
        return self


_DayOrTable = Annotated[
    _ChangedDay, BeforeValidator(lambda day: day if isinstance(day, dict) else {"date": day})
]


class _ExpiryMoveKeys(Keys):
    listed: _Day
    settles: _Day
    known_from: _Day
    root: _Name | None = None

    @model_validator(mode="after")
    def _is_known_in_time(self) -> Self:
        _known_by(self.known_from, min(self.listed, self.settles))
        return self


class _LotKeys(Keys):
    size: _Size
    since: _Day = date.min
    first_expiry: _Day = date.min
    last_expiry: _Day = date.max

    @model_validator(mode="after")
    def _expiries_are_in_order(self) -> Self:
        if self.last_expiry < self.first_expiry:
            raise ValueError(f"needs a last_expiry of {self.first_expiry} or later.")
        return self


_ExpiryRule = Annotated[
    str,
    Field(pattern=r"(?i)^(first|second|third|fourth|last) (mon|tues|wednes|thurs|fri)day$"),
    wanted('a day of the month, such as "third friday"'),
]
_Month = Annotated[int, Field(ge=1, le=12), wanted("a month's number, from 1 to 12")]


class _FutureKeys(Keys):
    multiplier: _Size
    tick: _Size
    expires: _ExpiryRule | None = None
    months: Annotated[list[_Month], Field(min_length=1)] | None = None
    morning: Flag | None = None
    priced_as: _Name | None = None


class _ShareKeys(Keys):
    tick: _Size | None = None
    ratio: _Size | None = None
    lot: _Size | None = None


class _UnderlyingKeys(Keys):
    calendar: _Name | None = None
    currency: _Currency | None = None
    multiplier: _Size | None = None
    annualisation: _Sessions | None = None
    dividend_yield: _Yield | None = None
    american: Flag | None = None
    default_root: _Name | None = None
    roots: list[_Name] | None = None
    morning_roots: list[_Name] | None = None
    retired_roots: _ByName[_Name] | None = None
    aliases: list[_Name] | None = None
    settlement_series: _Name | None = None
    expiry_moves: list[_ExpiryMoveKeys] | None = None
    lots: list[_LotKeys] | None = None
    special_dividends: list[_Day] | None = None
    futures: _ByName[_FutureKeys] | None = None
    shares: _ByName[_ShareKeys] | None = None
    volatility_index: Flag | None = None
    moves_against: _Name | None = None


class _CalendarKeys(Keys):
    base: _Name | None = None
    timezone: Zone | None = None
    opens: _Time | None = None
    closes: _Time | None = None
    closures: list[_DayOrTable] | None = None
    sessions: list[_DayOrTable] | None = None
    complete_through: _Day | None = None


class SettingsKeys(Keys):
    underlyings: _ByName[_UnderlyingKeys] | None = None
    calendars: _ByName[_CalendarKeys] | None = None
