"""The pages of `serve`, from a server that has just started, while another process books days."""

import re
import signal
import subprocess
import time
from datetime import date
from statistics import median
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import psutil

from scripts.benchmarks.bench import BACKTESTER, Bench, measure, show

VIEWS = (
    "trades", "realised_variance", "marks", "pnl", "attribution", "drivers", "positions", "fills",
    "crossings", "journal", "notices", "capital", "book", "tracking",
)  # fmt: skip
_MIDDLE_FILL = """SELECT trade, date FROM fills WHERE run = 'roll' AND strike > 0 AND date >=
    (SELECT date FROM book WHERE run = 'roll' ORDER BY date LIMIT 1 OFFSET 1260)
    ORDER BY date, expiry DESC LIMIT 1"""


def addresses(trade: str, day: date) -> dict[str, str]:
    def of_run(page: str, **query: object) -> str:
        return f"/{page}?{urlencode({'run': 'roll'} | query)}"

    whole = "run", "trades", "performance", "hedge", "models", "batch", "programme"
    return {
        "the list of runs": "/",
        **{page: of_run(page) for page in whole},
        **{page: of_run(page, date=day) for page in ("day", "risk", "stress", "surface")},
        "value at risk": of_run("risk", date=day, var=1),
        **{p: of_run(p, date=day, trade=trade) for p in ("trade", "strip", "fills", "smile")},
        **{f"ledger {view}": of_run("ledger", view=view) for view in VIEWS},
        "ledger positions, half way": of_run("ledger", view="positions", at=day, skip=50),
        "ledger positions of a trade": of_run("ledger", view="positions", trade=trade),
        "ledger causes by month": of_run("ledger", view="attribution", by="month", then="cause"),
        "ledger fills by year": of_run("ledger", view="fills", by="year"),
        "ledger positions by day": of_run("ledger", view="positions", by="day"),
        "data": "/data",
        "files": "/files",
    }


def pages(bench: Bench) -> None:
    """Each page of a ten-year run: the server's CPU time on the first visit, and the clock's."""
    db = bench.fresh_copy(bench.generated(10))
    measure([*BACKTESTER, "run", bench.roll, "--db", db])
    found = measure([*BACKTESTER, "sql", _MIDDLE_FILL, "--format", "csv", "--db", db]).output
    trade, day = found.splitlines()[1].split(",")
    book_again = [*BACKTESTER, "run", bench.roll, "--name", "written", "--replace", "--db", db]
    time_pages(db, addresses(trade, date.fromisoformat(day)), book_again, bench.repeats)


def time_pages(db: object, wanted: dict[str, str], writing: list[object], repeats: int) -> None:
    def start_writer() -> psutil.Popen:
        return psutil.Popen(writing, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def cpu() -> float:
        return sum(server.cpu_times()[:2])

    writer, opener = start_writer(), build_opener(ProxyHandler({}))
    serving = [*BACKTESTER, "serve", "--port", "0", "--db", db]
    server = psutil.Popen(serving, stdout=subprocess.PIPE, text=True)
    visits: dict[str, list[tuple[float, float]]] = {name: [] for name in wanted}
    try:
        home = re.findall(r"http://[\d.:]+", server.stdout.readline())[0]
        show("starting the server", cpu(), "s CPU")
        for _ in range(repeats):
            for name, address in wanted.items():
                if (status := writer.poll()) is not None:
                    assert status == 0, "the writer failed"
                    writer = start_writer()
                began, used = time.perf_counter(), cpu()
                opener.open(home + address).read()
                visits[name].append((cpu() - used, time.perf_counter() - began))
    finally:
        for process in (server, writer):
            if process.poll() is None:
                process.send_signal(signal.SIGTERM)
            process.wait()
    for name, times in visits.items():
        first_cpu, first_clock = times[0]
        clock = f"clock {first_clock:.2f} s, median {median(t for _, t in times):.2f}"
        show(f"{name} ({clock})", first_cpu, "s CPU", most=1)
