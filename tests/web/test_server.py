"""The real server, and a real browser that clicks through it."""

import re
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from datetime import date, datetime
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from waitress import create_server

from backtester.web.app import create_app
from tests.command import backtester, query
from tests.reports.browser import browser, overflows, plotted, watched  # noqa: F401
from tests.reports.stored import CRASH_DAY
from tests.web.site import ODD_RUN, ODD_TRADE

LAPTOP, PHONE = 1280, 390


def test_the_command_serves_until_it_is_interrupted(path):
    command = [sys.executable, "-m", "backtester", "serve", "--db", path, "--port", "0"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job, as a test run may be, is deaf to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as server:
        try:
            address, port = re.search(
                r"http://127\.0\.0\.1:(\d+)/", server.stdout.readline()
            ).group(0, 1)
            assert b"world" in build_opener(ProxyHandler({})).open(address).read()
            taken = backtester("serve", "--db", path, "--port", port)
            assert f"Port {port} cannot be used: another program is using it" in taken.err
            server.send_signal(signal.SIGINT)
            assert server.communicate(timeout=30) == ("", "")
            assert server.returncode == 0
        finally:
            server.kill()


@contextmanager
def visiting(browser, path, width):  # noqa: F811
    """The list of runs. It fails if a page asks elsewhere for anything, or complains."""
    server = create_server(create_app(str(path)), host="127.0.0.1", port=0)
    threading.Thread(target=server.run, daemon=True).start()
    home = f"http://127.0.0.1:{server.effective_port}/"
    page = browser.new_page(viewport={"width": width, "height": 800}, has_touch=width == PHONE)
    page.set_default_timeout(90_000)
    try:
        with watched(page) as requests:
            page.goto(home)
            yield page
        assert all(url.startswith(home) for url in requests)
    finally:
        page.close()
        server.trigger.pull_trigger(server.close)  # in its own thread


def follow(page, act):
    with page.expect_navigation():
        act()
    assert not overflows(page)
    assert page.locator(".chart:not(:has(.trace))").count() == 0


def click(page, text):
    follow(page, page.get_by_role("link", name=text, exact=True).first.click)


def click_day(page, chart, day):
    """With a mouse, or on a phone with a finger."""
    area = page.locator(f"#chart-{chart} .nsewdrag")
    area.scroll_into_view_if_needed()
    first, last = page.evaluate(
        "id => document.getElementById(id).layout.xaxis.range",
        f"chart-{chart}",
    )
    first, time, last = (datetime.fromisoformat(str(each)) for each in (first, day, last))
    box = area.bounding_box()
    x, y = box["x"] + box["width"] * ((time - first) / (last - first)), box["y"] + box["height"] / 2
    press = page.touchscreen.tap if page.viewport_size["width"] == PHONE else page.mouse.click
    follow(page, lambda: press(x, y))


def shown(page, table, column):
    cells = page.locator(f"#table-{table} tbody td:nth-child({column})")
    return cells.evaluate_all("cells => cells.map(cell => Number(cell.dataset.value))")


@pytest.fixture(scope="module")
def february(spx_template, tmp_path_factory):
    path = tmp_path_factory.mktemp("february") / "spx.db"
    path.write_bytes(spx_template.read_bytes())
    programme = Path(__file__).parents[2] / "data" / "february-2018.toml"
    assert backtester("run", programme, "--db", path).status == 0
    return path


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_from_the_runs_to_the_fills_of_5_february_2018(browser, february, width):  # noqa: F811
    fills = query(february, "SELECT quantity, price FROM fills WHERE date = '2018-02-05'")
    with visiting(browser, february, width) as page:
        click(page, "february-2018")
        click_day(page, "cumulative", date(2018, 2, 5))
        assert "SPX fell 4.10%, a jump" in page.locator(".lead").text_content()
        click(page, "feb")
        click(page, "Fills")
        assert "5 February 2018" in page.locator(".lead").text_content()
        assert shown(page, "fills", 2) == [fill["quantity"] for fill in fills] != []
        assert shown(page, "fills", 3) == [fill["price"] for fill in fills]


def test_by_keyboard_to_a_simulated_strip_and_its_smile(browser, path):  # noqa: F811
    with visiting(browser, path, PHONE) as page:
        click(page, ODD_RUN)
        page.get_by_label("Explain a day").fill(str(CRASH_DAY))
        follow(page, lambda: page.get_by_role("button").press("Enter"))
        click(page, ODD_TRADE)
        assert page.locator("h1").text_content() == ODD_TRADE
        click(page, "Strip")
        held = sorted({x for trace in plotted(page, "lots-0") for x in trace["x"]})
        click(page, "Smile")
        traces = {trace["name"]: trace for trace in plotted(page, "smile")}
        assert sorted(traces["Strikes held"]["x"]) == held
        assert {"Bid", "Ask", "Fitted smile"} < traces.keys()
