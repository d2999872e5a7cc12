"""Trading sessions: those that took place, and those that were scheduled as of a given day."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

from backtester.market.exchange_schedules import Hours, exchange_schedule

_DAY = timedelta(days=1)
_AS_GOOD_AS_THE_CLOSE_MINUTES = 5


@dataclass(frozen=True)
class Calendar:
    """A working week and the exceptions to it, so it has no first or last year.

    `surprises` are closures announced late, and `late_sessions` sessions added late; each maps
    the day to the date from which it was known. `week` holds weekday numbers, with Monday as 0.
    After `complete_through` the holidays that move from year to year are not known.
    """

    name: str
    timezone: ZoneInfo = field(default=ZoneInfo("UTC"))
    opens: time = time(0)
    closes: time = time(23, 59, 59)
    week: frozenset[int] = frozenset(range(5))
    holidays: frozenset[date] = field(default=frozenset(), repr=False)
    special_sessions: frozenset[date] = field(default=frozenset(), repr=False)
    special_hours: tuple[Hours, ...] = field(default=(), repr=False)
    surprises: Mapping[date, date] = field(default_factory=dict, repr=False, hash=False)
    late_sessions: Mapping[date, date] = field(default_factory=dict, repr=False, hash=False)
    complete_through: date = field(default=date.max, repr=False)

    @classmethod
    def weekdays(cls) -> "Calendar":
        """Monday to Friday with no holidays, on New York's hours."""
        return cls("weekdays", ZoneInfo("America/New_York"), time(9, 30), time(16))

    @classmethod
    def always(cls) -> "Calendar":
        """Every day, from midnight to midnight UTC."""
        return cls("always", week=frozenset(range(7)))

    @classmethod
    def from_library(cls, name: str) -> "Calendar":
        """As exchange_calendars has it, with hindsight. `Markets.calendar` adds what was known."""
        schedule = exchange_schedule(name)
        return cls(
            name,
            ZoneInfo(schedule.timezone),
            schedule.opens,
            schedule.closes,
            schedule.week,
            schedule.holidays,
            schedule.special_sessions,
            schedule.special_hours,
            complete_through=schedule.complete_through,
        )

    def with_closures(self, known_from: Mapping[date, date | None]) -> "Calendar":
        """Shut these days. One with no known-from date is an ordinary holiday."""
        return replace(
            self,
            holidays=self.holidays | {day for day in known_from if day.weekday() in self.week},
            special_sessions=self.special_sessions.difference(known_from),
            surprises=_without(self.surprises, known_from)
            | {
                day: known
                for day, known in known_from.items()
                if known and (day.weekday() in self.week or day in self.special_sessions)
            },
            late_sessions=_without(self.late_sessions, known_from),
        )

    def with_sessions(self, known_from: Mapping[date, date | None]) -> "Calendar":
        """Open these days. One with no known-from date was always scheduled."""
        return replace(
            self,
            holidays=self.holidays.difference(known_from),
            special_sessions=self.special_sessions
            | {day for day in known_from if day.weekday() not in self.week},
            surprises=_without(self.surprises, known_from),
            late_sessions=_without(self.late_sessions, known_from)
            | {day: known for day, known in known_from.items() if known},
        )

    def is_session(self, day: date) -> bool:
        if day.weekday() in self.week:
            return day not in self.holidays
        return day in self.special_sessions

    def sessions(self, first: date, last: date) -> list[date]:
        """The sessions that took place, both ends included."""
        days = map(date.fromordinal, range(first.toordinal(), last.toordinal() + 1))
        return list(filter(self.is_session, days))

    def next_session(self, day: date) -> date:
        day += _DAY
        while not self.is_session(day):
            day += _DAY
        return day

    def previous_session(self, day: date) -> date:
        return self.session_on_or_before(day - _DAY)

    def session_on_or_after(self, day: date) -> date:
        return self.next_session(day - _DAY)

    def session_on_or_before(self, day: date) -> date:
        while not self.is_session(day):
            day -= _DAY
        return day

    def expected_returns(self, start: date, expiry: date, known_on: date | None = None) -> int:
        """Sessions scheduled in (start, expiry], as known on `known_on` (by default, `start`)."""
        if expiry <= start:
            return 0
        count = self._sessions_through(expiry) - self._sessions_through(start)
        days, changes = self._late_changes
        for known, change in changes[bisect_right(days, start) : bisect_right(days, expiry)]:
            if known > (known_on or start):
                count -= change
        return count

    def closed_by_surprise(self, first: date, last: date) -> list[date]:
        """The closures that were announced late, both ends included."""
        return sorted(day for day in self.surprises if first <= day <= last)

    def open_time(self, day: date) -> datetime:
        return datetime.combine(day, self._hours(day)[0], self.timezone)

    def close_time(self, day: date) -> datetime:
        return datetime.combine(day, self._hours(day)[1], self.timezone)

    @property
    def never_shuts(self) -> bool:
        return self.opens == self.closes

    def is_intraday(self, minutes_after_close: float) -> bool:
        """Whether a snapshot was taken too early to stand for the close."""
        return minutes_after_close < -_AS_GOOD_AS_THE_CLOSE_MINUTES and not self.never_shuts

    def _hours(self, day: date) -> tuple[time, time]:
        begun = bisect_right(self.special_hours, day, key=lambda spell: spell.first)
        if begun and day <= (spell := self.special_hours[begun - 1]).last:
            return spell.opens, spell.closes
        return self.opens, self.closes

    def _sessions_through(self, day: date) -> int:
        weeks, weekday = divmod(day.toordinal() - 1, 7)  # day 1 of the era is a Monday
        week, holidays, special_sessions = self._in_order
        return (
            weeks * len(week)
            + bisect_right(week, weekday)
            - bisect_right(holidays, day)
            + bisect_right(special_sessions, day)
        )

    @cached_property
    def _in_order(self) -> tuple[list[int], list[date], list[date]]:
        return sorted(self.week), sorted(self.holidays), sorted(self.special_sessions)

    @cached_property
    def _late_changes(self) -> tuple[list[date], list[tuple[date, int]]]:
        """Days changed late, in order; and for each, when that was known and the sessions added."""
        changes = {day: (known, -1) for day, known in self.surprises.items()}
        changes |= {day: (known, 1) for day, known in self.late_sessions.items()}
        days = sorted(changes)
        return days, [changes[day] for day in days]


def _without(known_from: Mapping[date, date], days: Iterable[date]) -> dict[date, date]:
    dropped = set(days)
    return {day: known for day, known in known_from.items() if day not in dropped}
