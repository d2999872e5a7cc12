"""Pages opened in headless Chromium, which is cut off from every network."""

import os
import shutil
from contextlib import contextmanager

import pytest


@pytest.fixture(scope="module")
def browser():
    names = "chromium", "chromium-browser", "google-chrome"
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
        yield playwright.chromium.launch(executable_path=program)


@contextmanager
def opened(browser, path, width=1200):
    """Fails if the page asks for anything, complains, or leaves a chart undrawn."""
    page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda m: m.type in ("error", "warning") and complaints.append(m.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
    try:
        page.goto(path.as_uri())
        assert page.locator(".chart:not(:has(.trace, .hm))").count() == 0
        assert overprinted(page) == []
        yield page
        assert complaints == []
        assert requests == [path.as_uri()]
    finally:
        page.close()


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
