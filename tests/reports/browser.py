"""Pages opened in headless Chromium, which is cut off from every network."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest

_PLOTLYS_LINE = 20_000
_FLAGS = ["--js-flags=--no-opt,--no-maglev"]  # no page lives long enough to repay optimising it


@pytest.fixture(scope="module")
def browser():
    names = "chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"
    program = os.environ.get("BACKTESTER_CHROMIUM") or next(
        filter(None, map(shutil.which, names)), None
    )
    if not program:
        reason = "needs Chromium: put it on PATH, or set BACKTESTER_CHROMIUM to the program"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield (launched := playwright.chromium.launch(executable_path=program, args=_FLAGS))
        launched.close()


@contextmanager
def watched(page):
    """Gives the addresses that the page asks for, and fails if it complains."""
    requests, complaints = [], []
    listeners = {
        "request": lambda request: requests.append(request.url),
        "console": lambda m: m.type in ("error", "warning") and complaints.append(m.text),
        "pageerror": lambda error: complaints.append(str(error)),
        "dialog": lambda dialog: (complaints.append(dialog.message), dialog.dismiss()),
    }
    for event, listener in listeners.items():
        page.on(event, listener)
    try:
        yield requests
        assert complaints == []
    finally:
        for event, listener in listeners.items():
            page.remove_listener(event, listener)


@pytest.fixture(scope="module")
def tab(browser, tmp_path_factory):
    return Tab(browser.new_page(offline=True), tmp_path_factory.mktemp("tab") / "shown.html")


class Tab(NamedTuple):
    """Chromium compiles Plotly once for each tab, address and line, so pages share all three."""

    page: object
    file: Path

    @contextmanager
    def showing(self, path, width=1200):
        """Fails if the page asks for anything, or complains."""
        self.page.goto("about:blank")
        self.page.set_viewport_size({"width": width, "height": 900})
        body, tag, scripts = path.read_bytes().partition(b"<script>")
        self.file.write_bytes(body + b"\n" * (_PLOTLYS_LINE - body.count(b"\n")) + tag + scripts)
        address = self.file.as_uri()
        with watched(self.page) as requests:
            self.page.goto(address)
            yield self.page
            assert requests == [address]


@contextmanager
def opened(tab, path, width=1200):
    """Also fails if a chart is undrawn, or a cell overprinted."""
    with tab.showing(path, width) as page:
        assert page.locator(".chart:not(:has(.trace, .hm))").count() == 0
        assert overprinted(page) == []
        yield page


def figure(page, name):
    """The figure's exact value, once it is seen to be what the reader is shown."""
    return _value(page.locator(f'[data-figure="{name}"]'))


def total(page, table, column):
    """The footer's number in that column, counted from the first or, if negative, the last."""
    return _value(page.locator(f"#table-{table} tfoot [data-value]").all()[column])


def plotted(page, chart):
    return page.evaluate("id => document.getElementById(id).data", f"chart-{chart}")


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def overprinted(page):
    """The cells whose text spills out of them."""
    spills = "cells => cells.filter(c => c.scrollWidth > c.clientWidth + 1).map(c => c.textContent)"
    return page.locator("th, td").evaluate_all(spills)


def _value(element):
    exact, text = float(element.get_attribute("data-value")), element.text_content()
    shown = float(text.replace(",", "").replace("\N{MINUS SIGN}", "-").rstrip("%"))
    assert shown == round(exact, len(text.rstrip("%").partition(".")[2]))
    return exact
