import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from backtester.errors import DataError
from backtester.market.markets import Markets
from backtester.market.quotes import Fixing, Series, SwapQuote
from backtester.store.market.market_settings import load_market, save_settings
from backtester.store.market.stored_market import StoredMarket
from tests.store.rows import day, load, load_slice

QUOTES = [(2500.0, 20.0, 21.0, 0.0, 0.05), (2400.0, 110.0, 112.0, None, None)]
CLOSURE = "[calendars.XNYS]\nclosures = [{ date = 2019-02-13, known_from = 2019-02-11 }]"


def test_the_close_outranks_the_chains_spot_and_a_holiday_has_no_fixing(db):
    load(
        db,
        closes=[("SPX", "2019-01-17", 2635.0), ("SPX", "2019-01-21", 9999.0)],
        chain_spots=[("SPX", "2019-01-17", 2636.0), ("SPX", "2019-01-18", 2670.0)],
        adjusted_closes=[("SPX", "2019-01-22", 1.0)],
    )
    market = StoredMarket(db, "^gspc")
    fixings = [Fixing(2635.0, "close"), Fixing(2670.0, "chain")]
    assert [market.fixing(day(f"2019-01-{n}")) for n in (17, 18, 21, 22)] == [*fixings, None, None]
    assert market.last_fixing_day() == day("2019-01-18")
    assert market.past_fixings(day("2019-01-25"), 5) == fixings
    assert market.past_fixings(day("2019-01-25"), 1) == fixings[1:]
    assert market.past_fixings(day("2019-01-17"), 5) == fixings[:1]
    assert market.past_fixings(day("2019-01-25"), 0) == []
    assert market.chain_span() is None


def test_settlement_takes_neither_the_close_nor_yesterdays_value(db):
    load(
        db,
        closes=[("SPX", "2019-01-17", 2635.0), ("SPX", "2019-01-18", 2670.0)],
        settlement_values=[("SPX", "2019-01-17", 2610.0)],
    )
    market = StoredMarket(db, "SPX")
    assert market.settlement_value(day("2019-01-17")) == 2610.0
    assert market.series_value(day("2019-01-17"), "SET") == 2610.0
    assert market.settlement_value(day("2019-01-18")) is None


def test_a_delivery_price_is_a_coins_close_but_set_is_not_spxs(db):
    load(
        db,
        closes=[("BTC", "2019-01-17", 3650.0), ("BTC", "2019-01-16", 3600.0)],
        settlement_values=[
            (symbol, f"2019-01-{n}", 3000.0 + n) for symbol in ("BTC", "SPX") for n in (17, 18)
        ],
    )
    coin, index = StoredMarket(db, "BTC"), StoredMarket(db, "SPX")
    assert [f.level for f in coin.past_fixings(day("2019-01-20"), 5)] == [3600, 3017, 3018]
    assert (coin.last_fixing_day(), index.last_fixing_day()) == (day("2019-01-18"), None)
    assert index.fixing(day("2019-01-18")) is None


def test_two_roots_are_two_series_and_a_missing_quote_is_not_zero(db):
    load_slice(db, "SPX", "2019-01-02", "SPXW", "2019-01-18", QUOTES)
    load_slice(db, "SPX", "2019-01-02", "SPX", "2019-01-18", QUOTES[:1], multiplier=50)
    load_slice(db, "SPX", "2019-01-04", "SPX", "2019-01-18", QUOTES, indicative=True)
    market, today = StoredMarket(db, "SPX"), day("2019-01-02")
    morning, afternoon = market.listed(today)
    assert (morning.root, afternoon.root) == ("SPX", "SPXW")
    quotes = market.quotes(today, afternoon)
    np.testing.assert_array_equal(quotes.strikes, [2400, 2500])
    np.testing.assert_array_equal(quotes.call_ask, [112, 21])
    np.testing.assert_array_equal(quotes.put_bid, [np.nan, 0])
    np.testing.assert_array_equal(market.open_interest(today, afternoon), [[7, 7], [np.nan] * 2])
    assert (quotes.multiplier, market.quotes(today, morning).multiplier) == (100, 50)
    assert market.quotes(day("2019-01-03"), morning) is None
    assert market.quotes(day("2019-01-04"), morning).indicative
    assert market.chain_span() == (today, day("2019-01-04"))


def test_a_dividend_or_split_on_a_day_with_no_fixing_joins_the_next(db):
    load(
        db,
        closes=[("KO", f"2019-01-{n:02}", 50.0) for n in (2, 3, 8, 9)],
        dividends=[("KO", "2019-01-03", 0.25), ("KO", "2019-01-04", 1.0)],
        splits=[("KO", "2019-01-07", 2.0)],
    )
    fixings = StoredMarket(db, "KO").past_fixings(day("2019-01-09"), 4)
    assert [(f.dividend, f.split) for f in fixings] == [(0, 1), (0.25, 1), (0.5, 2), (0, 1)]


def test_rates_come_from_the_last_week_and_never_from_tomorrow(db):
    load(
        db,
        closes=[("SPX", "2019-01-02", 2510.0)],
        rates=[
            ("USD", "2019-01-03", 365, 0.03),
            ("USD", "2019-01-03", 73, 0.02),
            ("INR", "2019-01-04", 73, 0.07),
        ],
    )
    market = StoredMarket(db, "SPX")
    curve = market.rates(day("2019-01-10"))
    assert (curve.as_of, curve.tenors, curve.rates) == (day("2019-01-03"), (0.2, 1), (0.02, 0.03))
    assert market.rates(day("2019-01-02")) is None
    assert market.rates(day("2019-01-11")) is None


def test_futures_swap_quotes_and_other_series(db):
    load(
        db,
        closes=[("SPX", "2019-01-02", 2510.0), ("VIX", "2019-01-02", 23.2)],
        futures=[("VIX", "2019-01-02", "2019-01-16", 22.5)],
        swap_quotes=[("SPX", "2019-01-02", "2019-01-02", "2019-03-15", 21.0, None)],
    )
    market, today = StoredMarket(db, "SPX"), day("2019-01-02")
    assert market.futures(today, "^vix") == {day("2019-01-16"): 22.5}
    assert market.series_value(today, "vix") == 23.2
    assert market.swap_quote(today, today, day("2019-03-15")) == SwapQuote(21.0, None)
    assert market.swap_quote(today, today, day("2019-04-18")) is None


def test_a_redated_contract_answers_to_both_its_dates(sqlite):
    old, new = Series("NIFTY", day("2025-09-25")), Series("NIFTY", day("2025-09-30"))
    load_slice(sqlite, "NIFTY", "2025-07-31", "NIFTY", "2025-09-25", QUOTES)
    load_slice(sqlite, "NIFTY", "2025-08-01", "NIFTY", "2025-09-25", QUOTES)
    load_slice(sqlite, "NIFTY", "2025-09-01", "NIFTY", "2025-09-30", QUOTES)
    market = StoredMarket(sqlite, "NIFTY")
    assert market.listed(day("2025-07-31")) == [old]
    assert market.quotes(day("2025-07-31"), new) is None
    for session in map(day, ("2025-08-01", "2025-09-01")):
        assert market.listed(session) == [new]
        assert market.moved_expiries(session)[old] == new.expiry
        assert len(market.quotes(session, old).strikes) == len(market.quotes(session, new).strikes)


def test_a_holiday_added_after_loading_moves_the_expiry(sqlite):
    load_slice(sqlite, "SPX", "2019-01-02", "SPXW", "2019-01-25", QUOTES)
    save_settings(sqlite, "[calendars.XNYS]\nclosures = [2019-01-25]", "mine.toml")
    market = StoredMarket(sqlite, "SPX")
    [series] = market.listed(day("2019-01-02"))
    assert series.expiry == day("2019-01-24")
    assert market.quotes(day("2019-01-02"), series).call_bid[0] == 110


def test_a_correction_is_read_and_its_day_reported(db):
    load(db, closes=[("SPX", "2019-01-02", 2510.0), ("SPX", "2019-01-03", 2447.0)])
    market = StoredMarket(db, "SPX")
    booked = market.revision()
    assert market.days_changed_since(booked) == []

    load(db, closes=[("SPX", "2019-01-03", 2448.0)])
    load_slice(db, "SPX", "2019-01-04", "SPX", "2019-01-18", QUOTES)
    load_slice(db, "RUT", "2019-01-07", "RUT", "2019-01-18", QUOTES)
    load(db, rates=[("USD", "2019-01-08", 30, 0.02), ("INR", "2019-01-09", 30, 0.07)])
    load(db, settlement_values=[("VIX", "2019-01-16", 18.87)])
    assert market.fixing(day("2019-01-03")).level == 2448.0
    assert [d.day for d in market.days_changed_since(booked, series=[])] == [3, 4, 8]
    assert [d.day for d in market.days_changed_since(booked, series=["VRO"])] == [3, 4, 8, 16]
    assert [d.day for d in market.days_changed_since(booked)] == [3, 4, 8, 16]
    assert market.days_changed_since(market.revision()) == []


def test_changed_settings_are_changed_data(db):
    load(db, closes=[("SPX", "2019-01-02", 2510.0)])
    market = StoredMarket(db, "SPX")
    booked = market.revision()
    assert save_settings(db, "[underlyings.RUT]\nmultiplier = 10", "other.toml")
    assert market.days_changed_since(booked) == []

    assert save_settings(db, CLOSURE, "mine.toml")
    assert not save_settings(db, CLOSURE, "mine.toml")
    assert market.days_changed_since(booked) == [day("2019-02-11"), day("2019-02-13")]

    booked = market.revision()
    load(db, closes=[("SPX", "2019-01-03", 2447.0)])
    assert market.days_changed_since(booked) == [day("2019-01-03")]
    save_settings(db, "[underlyings.SPX]\nmultiplier = 10", "terms.toml")
    assert market.days_changed_since(booked) == [day("2019-01-02"), day("2019-01-03")]


def test_a_settings_file_replaces_its_namesake_and_a_wrong_one_changes_nothing(sqlite):
    save_settings(sqlite, CLOSURE, "mine.toml")
    with pytest.raises(DataError, match="unknown calendar"):
        save_settings(sqlite, '[underlyings.SPX]\ncalendar = "NOWHERE"', "mine.toml")
    assert not load_market(sqlite, "SPX")[1].is_session(day("2019-02-13"))
    save_settings(sqlite, "[underlyings.SPX]\nmultiplier = 10", "mine.toml")
    assert load_market(sqlite, "SPX")[1].is_session(day("2019-02-13"))


def test_an_underlying_with_no_data_gets_near_matches(sqlite):
    load(sqlite, closes=[("AAPL", "2019-01-02", 157.0)])
    with pytest.raises(DataError, match="Did you mean 'AAPL'"):
        StoredMarket(sqlite, "APPL")


def test_reading_ten_years_keeps_nothing(sqlite):
    sessions = Markets().calendar("XNYS").sessions(day("2010-01-01"), day("2019-12-31"))
    load(sqlite, closes=[("SPX", str(session), 1000.0) for session in sessions])
    market = StoredMarket(sqlite, "SPX")
    market.moved_expiries(sessions[0])
    tracemalloc.start()
    for session in sessions:
        assert market.fixing(session).level == 1000
        market.rates(session), market.listed(session), market.moved_expiries(session)
        if session == sessions[250]:
            after_a_year, _ = tracemalloc.get_traced_memory()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept - after_a_year < 8 * len(sessions)  # less than a pointer for each day


def test_reading_a_current_database_imports_nothing_slow(sqlite):
    load(sqlite, closes=[("SPX", "2019-01-02", 2510.0)])
    script = """import sys
from backtester.store.database import Database
from backtester.store.market.stored_market import StoredMarket
market = StoredMarket(Database.open(sys.argv[1]), "SPX")
print(market.last_fixing_day(), market.revision())
print({"pandas", "pyarrow", "alembic", "exchange_calendars"} & set(sys.modules))"""
    StoredMarket(sqlite, "SPX")  # any earlier command leaves the calendar cached
    command = [sys.executable, "-c", script, str(sqlite.location)]
    assert subprocess.check_output(command, text=True).split() == ["2019-01-02", "1", "set()"]


def test_a_load_during_one_step_is_seen_by_the_next(sqlite):
    load(sqlite, closes=[("SPX", "2019-01-02", 2510.0)])
    market, session = StoredMarket(sqlite, "SPX"), day("2019-01-02")
    with sqlite.as_one_moment():
        assert market.fixing(session).level == 2510
        load(sqlite, closes=[("SPX", "2019-01-02", 2511.0)])
        assert market.fixing(session).level == 2510
    with sqlite.as_one_moment():
        assert market.fixing(session).level == 2511
