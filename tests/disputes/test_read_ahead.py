"""Reading ahead changes no day's figures, nor what it notes, nor the day that a dispute stops."""

from itertools import islice

import pytest

from backtester.engine.state import State
from backtester.market.day import MarketDay
from backtester.market.disputes import DisputedDataError
from backtester.runs import read_ahead
from backtester.runs.booking import new_run, replay_run
from backtester.runs.programme_loading import load_programme
from backtester.runs.sources import RunSources
from backtester.store.database import Database
from tests.disputes.vendor import DAYS, Vendor


def days_of(desk, db):
    programme = load_programme(desk.programme())
    sources = RunSources.of(db, programme)
    run = new_run(programme, sources, DAYS[0])
    for _, records in replay_run(db, sources, run, programme, State(DAYS[0]), DAYS[-1]):
        yield records.day, records.inputs, records.entries, records.notices


def test_a_correction_to_a_day_that_was_read_ahead_is_booked(desk, monkeypatch):
    vendor, prepared, prepare = Vendor(), set(), MarketDay.prepare
    vendor.load(desk)
    monkeypatch.setattr(MarketDay, "prepare", lambda *a: prepared.add(a[0].day) or prepare(*a))
    with Database.open(desk.db) as db:
        before, replay = list(days_of(desk, db)), days_of(desk, db)
        prepared.clear()
        booked = list(islice(replay, 8))
        assert DAYS[9] in prepared
        vendor.scale("chain", "ask", 1.01, DAYS[9])
        vendor.load(desk)
        booked += replay
        monkeypatch.setattr(read_ahead, "_MOST_SESSIONS", 0)
        assert booked == list(days_of(desk, db))
    assert booked[:9] == before[:9]
    assert booked[9][2] != before[9][2]


def test_a_dispute_stops_its_own_day_and_no_earlier(desk):
    vendor, booked = Vendor(), []
    vendor.scale("closes", "close", 10, DAYS[9])
    vendor.load(desk)
    with Database.open(desk.db) as db, pytest.raises(DisputedDataError):
        booked.extend(day for day, *_ in days_of(desk, db))
    assert booked == DAYS[:9]
