import io
import re
import sys
import threading
from unittest.mock import patch

import pytest

from backtester import progress
from backtester.cli import progress as display
from backtester.cli.output import warn
from tests.command import backtester


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.is_terminal, self.written = is_terminal, threading.Condition()

    def isatty(self):
        return self.is_terminal

    def write(self, text):
        with self.written:
            self.written.notify_all()
            return super().write(text)

    def await_text(self, text):
        with self.written:
            assert self.written.wait_for(lambda: text in self.getvalue(), 30), self.getvalue()


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.delenv("BACKTESTER_PROGRESS")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(display, "LOG_PAUSES", (0.001, 0.001))
    monkeypatch.setattr(display, "TERMINAL_PAUSES", (0.001, 0.001))


def test_a_log_gets_whole_lines_even_while_one_step_is_slow(hurried):
    log = Stream(is_terminal=False)
    with patch.object(sys, "stderr", log), display.showing_progress(), progress.stage("Booking"):
        log.await_text("Booking\n")
        with progress.stage("Trying \x1b[2J"):
            for name in progress.each("abcd"):
                log.await_text(f": {name}, ")
        progress.reached("2019-01-04", 1.2)
        log.await_text("100%\n")
    lines = [re.fullmatch(r"\[\d+:\d\d\] (.*)", line)[1] for line in log.getvalue().splitlines()]
    assert {"Booking", "Trying ?[2J: c, 50%", "Booking: 2019-01-04, 100%"} <= set(lines)


def test_a_terminal_gets_one_line_that_gives_way_to_messages_and_is_erased(hurried):
    screen = Stream(is_terminal=True)
    with patch.object(sys, "stderr", screen), display.showing_progress():
        with progress.stage("Loading"):
            progress.reached("x" * 200, 0.25)
            screen.await_text("[#####               ]  25% Loading: x")
            warn("A note.")
        left = screen.getvalue()
    shown = [line.rpartition("\r\x1b[K")[2] for line in left.split("\n")]
    assert shown == ["A note.", ""]
    assert max(map(len, left.split("\r\x1b[K"))) == 79


def test_quick_work_is_silent_and_so_is_any_if_progress_is_off(monkeypatch):
    log = Stream(is_terminal=False)
    with patch.object(sys, "stderr", log):
        with display.showing_progress():
            assert progress.LISTENER.get() is None
        monkeypatch.delenv("BACKTESTER_PROGRESS")
        monkeypatch.setattr(display, "LOG_PAUSES", (600, 600))
        with display.showing_progress(), progress.stage("Booking"):
            progress.reached("2019-01-04", 0.5)
    assert log.getvalue() == ""


def test_each_long_command_says_what_it_is_doing_and_how_far_it_has_got(short_demo, tmp_path):
    def heard(*words):
        """Each stage's name, and the share that it last reached."""
        stages = []
        listener = progress.Listener(lambda: stages.extend(listener.stages[-1:]))
        token = progress.LISTENER.set(listener)
        outcome = backtester(*words, "--db", tmp_path / "demo.db")
        progress.LISTENER.reset(token)
        assert outcome.status == 0, outcome.err
        return {stage.what: stage.share for stage in stages}

    assert heard("demo")["Booking"] > 0.9
    programme, closes = tmp_path / "demo-programme.toml", tmp_path / "SPX.csv"
    closes.write_text("date,close\n2019-01-02,2510.03\n")
    assert "Loading" in heard("ingest", closes)
    resumed = heard("run", programme, "--name", "demo")
    assert {"Reading the programme", "Replaying the booked days, for revised data"} <= set(resumed)
    assert max(filter(None, heard("check").values())) == 1
    assert "Restating" in heard("restate", "demo", "--dry-run")
    assert heard("index", "--symbol", "SIMDEMO")["Working out the index"] > 0.9
