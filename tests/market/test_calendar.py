from datetime import UTC, date, datetime, time, timedelta

import exchange_calendars
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtester.errors import DataError
from backtester.market import exchange_schedules
from backtester.market.calendar import Calendar
from backtester.market.markets import Markets

day = date.fromisoformat


@pytest.fixture(scope="module")
def new_york():
    return Markets().calendar("XNYS")


@pytest.mark.parametrize(
    ("start", "expiry", "actual", "agreed"),
    [
        ("2012-09-21", "2012-12-21", 62, 64),
        ("2018-11-16", "2018-12-21", 23, 24),
        ("2024-12-20", "2025-01-17", 17, 18),
    ],
)
def test_expected_returns_are_counted_without_hindsight(new_york, start, expiry, actual, agreed):
    start, expiry = day(start), day(expiry)
    assert new_york.expected_returns(start, expiry) == agreed
    assert new_york.expected_returns(start, expiry, known_on=expiry) == actual
    assert len(new_york.sessions(start, expiry)) - 1 == actual
    assert len(new_york.closed_by_surprise(start, expiry)) == agreed - actual


def test_a_trade_struck_after_the_announcement_does_not_count_the_closure(new_york):
    assert new_york.expected_returns(day("2018-11-30"), day("2018-12-07")) == 5
    assert new_york.expected_returns(day("2018-12-03"), day("2018-12-07")) == 3


def test_the_isda_sample_trade_has_542_returns():
    london = Markets().calendar("XLON")
    assert london.expected_returns(day("2009-01-27"), day("2011-03-18")) == 542


def test_sessions_are_the_librarys(new_york):
    library = exchange_calendars.get_calendar("XNYS", start="1990-01-02", end="2030-12-31")
    assert new_york.sessions(day("1990-01-02"), day("2030-12-31")) == list(library.sessions.date)


@given(st.dates(date(1990, 1, 1), date(2070, 1, 1)), st.integers(0, 800))
def test_counting_sessions_agrees_with_listing_them(start, days):
    bombay, expiry = Markets().calendar("XNSE"), start + timedelta(days)
    listed = bombay.sessions(start + timedelta(1), expiry)
    assert bombay.expected_returns(start, expiry) == len(listed)


def test_the_calendar_reaches_beyond_the_librarys_default_bounds(new_york):
    assert not new_york.is_session(day("1987-11-26"))  # Thanksgiving
    assert not new_york.is_session(day("2045-07-04"))
    assert new_york.is_session(day("2045-07-05"))


def test_past_the_librarys_last_year_weekdays_trade_and_fixed_holidays_hold():
    india = Markets().calendar("XNSE")
    assert india.complete_through < day("2039-01-01")
    assert india.sessions(day("2039-01-24"), day("2039-01-30")) == [
        day(f"2039-01-{n}") for n in (24, 25, 27, 28)
    ]


def test_a_saturday_session_counts():
    india = Markets().calendar("XNSE")
    assert india.next_session(day("2025-01-31")) == day("2025-02-01")
    assert india.expected_returns(day("2025-01-31"), day("2025-02-03")) == 2


def test_a_session_added_late_is_not_among_the_agreed_returns():
    calendar = Calendar.weekdays().with_sessions({day("2024-03-02"): day("2024-02-14")})
    assert calendar.expected_returns(day("2024-02-09"), day("2024-03-08")) == 20
    assert calendar.expected_returns(day("2024-02-16"), day("2024-03-08")) == 16


@pytest.mark.parametrize(
    ("session", "utc_hour"),
    [("2019-03-08", 21), ("2019-03-11", 20), ("2019-11-04", 21), ("2019-11-29", 18)],
)
def test_the_close_follows_clock_changes_and_half_days(new_york, session, utc_hour):
    assert new_york.close_time(day(session)) == datetime.combine(day(session), time(utc_hour), UTC)


def test_tokyo_closed_earlier_before_november_2024():
    tokyo = Markets().calendar("XTKS")
    assert tokyo.close_time(day("2024-11-01")).time() == time(15)
    assert tokyo.close_time(day("2024-11-05")).time() == time(15, 30)


def test_an_unknown_calendar_gets_near_matches():
    with pytest.raises(DataError, match=r"unknown calendar 'XNYSE'.*XNYS"):
        Markets().calendar("XNYSE")


def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    load = exchange_schedules.exchange_schedule.__wrapped__
    fresh = load("XBOM")
    [cached] = tmp_path.glob("backtester/*")
    whole = cached.read_bytes()
    cached.write_bytes(whole.replace(b"2024-01-26", b"2024-01-25"))
    assert load("XBOM") == fresh
    assert cached.read_bytes() == whole


def test_india_opens_for_diwali_and_for_a_budget_announced_late():
    india = Markets().calendar("XNSE")
    assert india.next_session(date(2024, 10, 31)) == date(2024, 11, 1)
    friday, monday = date(2026, 1, 30), date(2026, 2, 2)
    assert india.expected_returns(friday, monday) == 2
    assert india.expected_returns(friday, monday, known_on=date(2026, 1, 15)) == 1
