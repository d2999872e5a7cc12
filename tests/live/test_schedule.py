import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from queue import SimpleQueue

import pytest

from backtester.live import schedule
from backtester.live.evening import Batch
from backtester.live.schedule import AfterClose
from backtester.market.markets import Markets
from tests.live.desk import CLOSES, DAYS, ON_PAPER, ROLL, chain, closes
from tests.mock_vendor import CBOE_CHAIN, WEB_PAGE, Reply, cboe_chain, redirect

HALF_HOUR = timedelta(minutes=30)
HOURS_TO_NOON = 12 - datetime.now(UTC).hour  # fixed once, or the zone could cross the date line


def firings(calendars, start, count, delay=HALF_HOUR):
    trigger = AfterClose([Markets().calendar(name) for name in calendars], delay)
    previous, now, found = None, datetime.fromisoformat(start), []
    for _ in range(count):
        previous = now = trigger.get_next_fire_time(previous, now)
        found.append(f"{now.astimezone(UTC):%m-%d %H:%M}")
    return found


@pytest.mark.parametrize(
    ("start", "in_utc"),
    [
        ("2019-03-08T12:00Z", ["03-08 21:30", "03-11 20:30"]),
        ("2019-11-01T12:00Z", ["11-01 20:30", "11-04 21:30"]),
        ("2019-11-27T12:00Z", ["11-27 21:30", "11-29 18:30", "12-02 21:30"]),
        ("2019-01-03T06:15+09:00", ["01-02 21:30", "01-03 21:30"]),
        ("2019-01-02T21:30:01Z", ["01-03 21:30"]),
    ],
    ids=[
        "clocks go forward",
        "clocks go back",
        "holiday and half day",
        "in the delay",
        "just after",
    ],
)
def test_the_trigger_follows_the_exchanges_clock(start, in_utc):
    assert firings(["XNYS"], start, len(in_utc)) == in_utc


def test_a_delay_may_pass_midnight_and_markets_take_turns():
    assert firings(["XNYS"], "2019-03-09T05:00Z", 2, timedelta(hours=10)) == [
        "03-09 07:00",
        "03-12 06:00",
    ]
    assert firings(["XNYS", "DERIBIT"], "2019-03-08T12:00Z", 4) == [
        "03-08 21:30", "03-09 08:30", "03-10 08:30", "03-11 08:30",
    ]  # fmt: skip


def configure(desk, vendor):
    text = f'attempts = 1\n[[vendor]]\nname = "acme"\nurl = "{vendor.url}/{{date}}.csv"\n'
    return desk.write("sources.toml", text + 'symbol = "SPX"\n')


def test_an_outage_is_fetched_oldest_first(desk, vendor):
    desk.flags = ON_PAPER
    for day in DAYS:
        vendor.serve(f"/{day}.csv", chain(day).encode())
    desk.drop("SPX.csv", closes(DAYS))
    sources = "--sources", configure(desk, vendor)
    for day in (DAYS[0], DAYS[8], DAYS[8]):
        assert desk.daily(day, *sources).status == 0
    assert [request.target for request in vendor.requests] == [f"/{d}.csv" for d in DAYS[:9]]
    desk.assert_is_the_backtest()


def test_a_refusal_fails_the_evening_and_ends_the_catching_up(desk, vendor):
    desk.book(DAYS[0])
    vendor.serve(f"/{DAYS[1]}.csv", Reply(status=403))
    result = desk.daily(DAYS[4], "--sources", configure(desk, vendor))
    assert (result.status, len(vendor.requests)) == (1, 1)
    assert "403" in result.err


def test_a_source_that_is_not_needed_cannot_fail_the_evening(desk, vendor):
    vendor.serve(f"/{DAYS[0]}.csv", WEB_PAGE)
    desk.deliver(DAYS[0])
    result = desk.daily(DAYS[0], "--sources", configure(desk, vendor))
    assert result.status == 0
    assert "Alert source_failed" in result.out


def test_a_snapshot_of_the_last_session_is_not_taken_for_the_next(desk, vendor):
    friday, tuesday = DAYS[12:14]
    snapshots = (cboe_chain(day, DAYS[-1], CLOSES[day]) for day in (friday, friday, tuesday))
    vendor.serve(CBOE_CHAIN, *snapshots)
    text = f'[cboe]\naccept_terms = true\nhistories = []\nbase_url = "{vendor.url}"\n'
    sources = "--sources", desk.write("sources.toml", text)
    statuses = [
        desk.daily(day, *sources).status for day in (friday, "2019-01-21", tuesday, tuesday)
    ]
    assert (statuses, desk.booked_to()) == ([0, 0, 75, 0], str(tuesday))


@contextmanager
def scheduled(desk, *arguments):
    command = sys.executable, "-m", "backtester", "schedule", desk.programme, "--db", desk.db
    with (desk.folder / "log").open("a") as log:
        process = subprocess.Popen(
            [*command, "--out", desk.out, *arguments], stdout=log, stderr=log
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_until(holds, desk):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, (desk.folder / "log").read_text()[-2000:]
        time.sleep(0.05)


def close_at(desk, moment):
    """SPX now trades every day and closes then, in a zone where that is far from midnight."""
    local = moment + timedelta(hours=HOURS_TO_NOON)
    settings = (
        f'[calendars.MOCK]\nbase = "always"\ntimezone = "Etc/GMT{-HOURS_TO_NOON:+}"\n'
        f'closes = {local:%H:%M:%S}\n[underlyings.SPX]\ncalendar = "MOCK"\n'
    )
    assert desk.run("ingest", desk.write("market.toml", settings)).status == 0
    return local.date()


def test_a_real_process_outlasts_a_bad_vendor_and_rings_after_the_close(desk, vendor):
    today = close_at(desk, datetime.now(UTC) + timedelta(hours=1))
    days = [today - timedelta(back) for back in (2, 1, 0)]
    first, second, third = (
        chain(day, 2500 + 10 * n, [today + timedelta(5)]).encode() for n, day in enumerate(days)
    )
    desk.write("live.toml", f"{ROLL}start = {days[0]}\n")
    vendor.serve(f"/{days[0]}.csv", redirect("/moved.csv"))
    vendor.serve("/moved.csv", first)
    troubles = {
        "waiting": Reply(status=404),
        "HTTP 429": Reply(status=429),
        "web page": WEB_PAGE,
        "cut off": Reply(second, cut_at=len(second) // 2),
        "repeats": Reply(first),
        "HTTP 403": Reply(status=403),
    }
    vendor.serve(f"/{days[1]}.csv", *troubles.values(), second)
    vendor.serve(f"/{days[2]}.csv", third)

    def attempts():
        return desk.sql(
            "SELECT outcome FROM attempts WHERE outcome <> 'unfinished' ORDER BY attempt"
        )

    options = "--sources", configure(desk, vendor), "--delay", "0", "--retry", "0.001"
    with scheduled(desk, *options) as process:
        wait_until(lambda: len(attempts()) >= len(troubles) + 2, desk)
        assert [outcome for (outcome,) in attempts()[:7]] == [
            "waiting", "failed", "failed", "failed", "waiting", "failed", "failed",
        ]  # fmt: skip
        asked = [request for request in vendor.requests if str(days[1]) in request.target]
        assert (len(asked), desk.booked_to()) == (len(troubles), str(days[0]))
        # A refusal holds until the next close, so bring that forward.
        close_at(desk, datetime.now(UTC) + timedelta(seconds=6))
        wait_until(lambda: ("done",) in attempts(), desk)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    log = (desk.folder / "log").read_text()
    assert all(trouble in log.replace("Waiting", "waiting") for trouble in troubles)
    assert log.splitlines()[-1].startswith("Stopped")
    assert "Traceback" not in log
    assert desk.booked_to() == str(today)
    assert len(desk.ticket(days[0])) > 10
    assert desk.ticket(today)
    desk.assert_is_the_backtest()


def test_two_processes_book_each_day_once_and_stop_even_in_a_download(desk, vendor):
    today = close_at(desk, datetime.now(UTC) - timedelta(hours=1))
    days = [today - timedelta(back) for back in range(6, 0, -1)]
    for number, day in enumerate(days):
        desk.drop(f"{day}.csv", chain(day, 2500 + number, [today + timedelta(2)]))
    vendor.serve(f"/{today}.csv", Reply(status=404), Reply(status=404), Reply(stalls=True))
    options = "--inbox", desk.inbox, "--sources", configure(desk, vendor), "--retry", "0.001"
    with scheduled(desk, *options) as one, scheduled(desk, *options) as other:
        wait_until(lambda: sum(str(today) in r.target for r in vendor.requests) > 2, desk)
        wait_until(lambda: "Another batch" in (desk.folder / "log").read_text(), desk)
        for process in (one, other):
            process.send_signal(signal.SIGTERM)
        assert (one.wait(30), other.wait(30)) == (0, 0)
    booked = [date.fromisoformat(day) for (day,) in desk.sql("SELECT date FROM ledger_bookings")]
    assert sorted(booked) == days
    spells = desk.sql("SELECT started_at, finished_at FROM attempts ORDER BY attempt")
    assert all(end is None or end <= start for (_, end), (start, _) in pairwise(spells))
    desk.assert_is_the_backtest()


@pytest.mark.parametrize(
    "mistake", [("--inbox", "nowhere"), ("--webhook", "hooks"), ("--retry", "0"), ("missing.toml",)]
)
def test_a_mistake_is_refused_at_the_start(desk, mistake, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    result = desk.run("schedule", desk.programme, *mistake)
    assert result.status
    assert mistake[0].strip("-") in result.err


def test_a_close_that_was_slept_through_is_run_on_waking(desk, monkeypatch):
    """Across a suspension the date moves on, and the clock that times waits does not."""

    class Clock(datetime):
        slept = timedelta()

        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + cls.slept

    monkeypatch.setattr("apscheduler.schedulers.base.datetime", Clock)
    monkeypatch.setattr(schedule, "GLANCE_SECONDS", 0.02)
    wake_ups, evenings = SimpleQueue(), SimpleQueue()
    batch, hour = Batch([desk.programme], out=desk.out), timedelta(hours=1)

    def say(line):
        if line.startswith("The next attempt"):
            evenings.put(line)

    arguments = str(desk.db), batch, HALF_HOUR, hour, wake_ups, lambda _: None, say
    (server := threading.Thread(target=schedule.serve, args=arguments)).start()
    try:
        evenings.get(timeout=60)
        time.sleep(0.1)  # for the scheduler to begin its wait
        Clock.slept = timedelta(days=7)
        assert evenings.get(timeout=30)
    finally:
        wake_ups.put(None)
        server.join()


def test_a_silent_vendor_is_not_asked_for_each_day_of_an_outage(desk, vendor):
    desk.book(DAYS[0])
    for day in DAYS:
        vendor.serve(f"/{day}.csv", Reply(stalls=True))
    sources = configure(desk, vendor)
    sources.write_text("timeout_seconds = 0.2\n" + sources.read_text())
    assert (desk.daily(DAYS[6], "--sources", sources).status, len(vendor.requests)) == (1, 1)
