"""Shows on standard error how far a command has got, and how long it has taken.

A terminal gets one line, rewritten and at last erased. A log gets whole lines, at lengthening
intervals. A thread of its own writes them, so one slow step is never silent.
"""

import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from backtester.progress import LISTENER, Listener, Stage

# In seconds: the wait before the first line, and the longest between two.
TERMINAL_PAUSES, LOG_PAUSES = (0.3, 0.1), (2.0, 30.0)
_BAR_WIDTH, _USUAL_COLUMNS = 20, 80
_ERASE = "\r\x1b[K"
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class _Display(Listener):
    def __init__(self, stream: TextIO) -> None:
        super().__init__(self._changed)
        self._stream = stream
        self._is_terminal = stream.isatty() and os.environ.get("TERM") != "dumb"
        self._began, self._is_drawn = time.monotonic(), False
        self._ended, self.lock = threading.Event(), threading.RLock()
        self._thread = threading.Thread(target=self._keep_showing, name="progress", daemon=True)

    def erase(self) -> None:
        with self.lock, suppress(OSError):
            if self._is_drawn:
                self._is_drawn = False
                print(_ERASE, end="", file=self._stream, flush=True)

    def end(self) -> None:
        self._ended.set()
        if self._thread.ident:
            self._thread.join()
        self.erase()

    def _changed(self) -> None:
        if not self.stages:
            self.erase()
        elif not self._thread.ident:
            self._thread.start()

    def _keep_showing(self) -> None:
        pause, longest = TERMINAL_PAUSES if self._is_terminal else LOG_PAUSES
        with suppress(OSError):  # a log that cannot be written must not stop the work
            while not self._ended.wait(pause):
                with self.lock:
                    for innermost in self.stages[-1:]:
                        self._show(innermost)
                        pause = min(2 * pause, longest)

    def _show(self, stage: Stage) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        words = _CONTROL_CHARACTERS.sub("?", ": ".join(filter(None, (stage.what, stage.place))))
        share = stage.share if stage.share is None else min(max(stage.share, 0.0), 1.0)
        if not self._is_terminal:
            done = "" if share is None else f", {share:.0%}"
            print(f"[{minutes}:{seconds:02}] {words}{done}", file=self._stream, flush=True)
            return
        if share is not None:
            words = f"[{'#' * round(share * _BAR_WIDTH):<{_BAR_WIDTH}}] {share:4.0%} {words}"
        line = f"{minutes}:{seconds:02} {words}"[: self._columns() - 1]  # it must not wrap
        print(_ERASE + line, end="", file=self._stream, flush=True)
        self._is_drawn = True

    def _columns(self) -> int:
        with suppress(OSError, ValueError):
            return os.get_terminal_size(self._stream.fileno()).columns or _USUAL_COLUMNS
        return _USUAL_COLUMNS


@contextmanager
def showing_progress() -> Iterator[None]:
    if sys.stderr is None or os.environ.get("BACKTESTER_PROGRESS", "").lower() == "off":
        yield
        return
    display = _Display(sys.stderr)
    token = LISTENER.set(display)
    try:
        yield
    finally:
        LISTENER.reset(token)
        display.end()


@contextmanager
def clear_of_progress() -> Iterator[None]:
    """What is printed inside has its line to itself."""
    display = LISTENER.get()
    if not isinstance(display, _Display):
        yield
        return
    with display.lock:
        display.erase()
        yield
