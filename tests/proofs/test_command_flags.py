"""Every flag of every command has a test that fails if the flag is ignored.

Each proof here must pass as written, and fail when any one of its flags is left off the command
line. A new flag needs a proof, or a test named in `ELSEWHERE`.
"""

import json
import math
import multiprocessing
import shutil
import sys
import threading
from datetime import UTC, datetime, timedelta
from functools import cache
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main
from pytest import approx
from scipy.stats import norm

import backtester as bt
from backtester.cli.main import app, main
from tests.command import backtester
from tests.mock_vendor import vendor  # noqa: F401
from tests.proofs import exchange as sim
from tests.proofs.exchange import CLOSES, DAYS, EXPIRY, RETURNS, SIZE, START, VEGA, VOL
from tests.proofs.register import Register

ELSEWHERE = {
    "research/test_recipes::test_a_recipe_is_pointed_at_real_data": [
        "new --underlying",
        "new --out",
    ],
    "research/test_recipes::test_a_recipe_is_pointed_at_reconstructed_chains": [
        "new --reconstructed"
    ],
    "research/test_recipes::test_a_recipe_runs_on_the_demos_market": ["new --db"],
    "research/test_recipes::test_the_demo_loads_the_stocks_when_asked": ["demo --stocks"],
    "reference/test_schema::test_the_command_prints_or_writes_a_valid_schema": ["schema --out"],
    "pricing/test_commands::test_any_key_of_a_trade_is_a_term": ["price --term"],
    "pricing/test_commands::test_the_dividend_convention_sets_a_seasoned_price": [
        "price --dividend-convention"
    ],
    "pricing/test_extending::test_a_new_contract_is_priced_as_it_is_run": ["price --plugin"],
    "reports/test_books::test_a_strategy_can_be_chosen": ["ledger --strategy"],
    "reports/test_exports::test_a_query_is_exported_with_its_dates": ["sql --out"],
    "risk/test_command::test_every_grouping_has_the_same_total_in_any_currency": [
        f"risk --{flag}" for flag in ("date", "by", "currency", "db", "format")
    ],
    "risk/test_command::test_value_at_risk_takes_its_terms_and_is_written_out": [
        f"risk --{flag}" for flag in ("confidence", "history", "out")
    ],
    "risk/test_command::test_what_is_not_known_is_blank_or_refused": ["risk --var"],
    "risk/test_command::test_an_exception_is_a_loss_beyond_the_close_befores_value_at_risk": [
        "risk --exceptions",
        "risk --from",
    ],
    "store/test_read_only::test_an_endless_query_is_stopped": ["sql --max-rows", "sql --timeout"],
    "live/test_statements::test_trades_of_the_next_morning_answer_the_ticket": ["fills --next-day"],
    "reconstruction/test_runs::test_a_price_needs_no_chain": ["price --chains", "price --shape"],
    "live/test_deleting::test_desk_records_go_only_when_a_flag_says_so": [
        "run --discard-desk-records",
        "delete --discard-desk-records",
        "delete --db",
    ],
    "live/test_desk_records::test_another_future_is_refused_or_else_the_old_one_is_sold": [
        "restate --discard-desk-records"
    ],
    "live/test_desk_records::test_an_import_drops_no_issued_order_unasked": [
        "fills --discard-desk-records"
    ],
    "reconstruction/test_fit::test_a_shape_is_found_again_in_its_own_chains": [
        f"shape --{flag}" for flag in ("symbol", "index", "out", "db", "format")
    ],
    "reconstruction/test_fit::test_the_fit_uses_the_series_that_are_named": [
        f"shape --{flag}" for flag in ("tenor-index", "skew-index", "total-return")
    ],
    "reconstruction/test_fit::test_a_shape_is_tested_on_the_days_asked_for": [
        f"shape --{flag}" for flag in ("test", "from", "to")
    ],
    "proofs/test_command_flags::test_the_version_is_shown": ["--version"],
    "proofs/test_command_flags::test_the_demo_takes_its_flags": ["demo --db", "demo --format"],
    "runs/test_plugins::test_a_file_that_only_a_database_names_waits_for_consent": [
        "trust --revoke"
    ],
    "web/test_server::test_the_command_serves_until_it_is_interrupted": [
        "serve --port",
        "serve --db",
    ],
    "web/test_guards::test_a_plugin_runs_only_if_trusted_and_asked_for": ["serve --plugins"],
    "store/test_copying::test_every_value_arrives_exactly": [
        "copy --to",
        "copy --db",
        "copy --format",
    ],
}
register = Register(ELSEWHERE)

SWAP = {"id": "a", "strike": VOL}
HEDGED = sim.programme(SWAP, hedge={"lowest_strike": 0.9, "highest_strike": 1.1})
# An unhedged seller's P&L on each day after the first.
GAINS = SIZE * (VOL**2 / 100**2 / 252 - RETURNS**2)
CLOSE_ENOUGH = 0.01 * VEGA  # the fitted smile's fair strike is within a hundredth of a point
FIXINGS = "SELECT fixing FROM realised_variance WHERE run = '{}' ORDER BY date"
GREEKS = "--method replication --greeks"


def proves(command, flags):
    return register(*(f"{command} {flag}" for flag in flags.split()))


@cache
def options_by_flag():
    def walk(command, path):
        for option in command.params:
            if option.param_type_name == "option":
                yield " ".join([*path, max(option.opts, key=len)]), option
        for name, below in getattr(command, "commands", {}).items():
            yield from walk(below, [*path, name])

    return dict(walk(typer.main.get_command(app), []))


def words(text):
    """A command line, in which @2 is the date of day 2."""
    return [str(DAYS[int(word[1:])]) if word.startswith("@") else word for word in text.split()]


class Desk:
    """A working folder with its own database, whose commands never see the flag `ignored`."""

    def __init__(self, request, ignored):
        self.fixture, self.ignored = request.getfixturevalue, ignored

    def arguments(self, line):
        command, *given = words(line)
        for flag, value in ("--db", "desk.db"), ("--format", "json"):
            if flag not in given and f"{command} {flag}" in options_by_flag():
                given += [flag, value]
        kept, rest = [command], iter(given)
        for word in rest:
            if f"{command} {word}" != self.ignored:
                kept.append(word)
            elif not options_by_flag()[self.ignored].is_flag:
                next(rest)
        return kept

    def __call__(self, line, status=0):
        outcome = backtester(*self.arguments(line))
        assert outcome.status == status, outcome.err
        return outcome

    def rows(self, line, status=0):
        printed = self(line, status).out
        assert printed.startswith(("[", "{")), printed
        return json.loads(printed)

    def column(self, name, line):
        return [row.get(name) for row in self.rows(line)]

    def sql(self, query):
        rows = backtester("sql", query, "--db", "desk.db", "--format", "json").rows
        return [tuple(row.values()) for row in rows]


@pytest.fixture(scope="module")
def stocked(exchange, tmp_path_factory):
    """A folder with programmes, and runs of them: `hedged`, `bare` and the two trades of `pair`."""
    folder = tmp_path_factory.mktemp("stocked")
    bare = sim.programme(SWAP)
    pair = bare | {"trades": [*bare["trades"], bare["trades"][0] | {"id": "b", "side": "long"}]}
    pair["trades"][1]["vega_notional"] = 3 * VEGA
    roll = sim.programme({"end": None}, "roll")
    with bt.open_database(shutil.copy(exchange, folder / "desk.db")) as db:
        for name, keys in {"hedged": HEDGED, "bare": bare, "pair": pair}.items():
            (folder / f"{name}.toml").write_text(sim.toml(keys))
            db.run(folder / f"{name}.toml")
    (folder / "new.toml").write_text(sim.toml(bare))
    (folder / "roll.toml").write_text(sim.toml(roll))
    return folder


def write(name, text):
    Path(name).write_text(text)


def dates(*days):
    return [str(DAYS[day]) for day in days]


def change_closes(factor, *days):
    lines = [f"{DAYS[day]},SIM,{CLOSES[day] * factor}\n" for day in days]
    write("changed.csv", "date,underlying,close\n" + "".join(lines))
    backtester("ingest", "changed.csv", "--db", "desk.db")


def test_the_version_is_shown():
    assert backtester("--version").out.strip() == bt.__version__


def test_the_demo_takes_its_flags(short_demo, tmp_path):
    trades = backtester("demo", "--db", tmp_path / "mine.db", "--format", "json").rows
    with bt.open_database(tmp_path / "mine.db") as db:
        assert [row["trade"] for row in trades] == list(db["demo"].view("trades").trade) != []


# Market data.


@proves("ingest", "--symbol --date --db --format")
def ingest_names_a_chain(desk):
    chain = sim.chain("SIM", 0, 5).drop(columns=["underlying", "root"])
    chain.assign(date=DAYS[1]).to_csv("quotes.csv", index=False)
    assert desk.column("status", "ingest quotes.csv --symbol ABC --date @0") == ["loaded"]
    assert desk.column("first", "data ABC")[:1] == dates(0)


@proves("ingest", "--layout")
def ingest_by_a_layout(desk):
    write("level.csv", f"date,underlying,close,settlement_value\n{START},ABC,10,11\n")
    desk("ingest level.csv --layout settlement-values")
    assert desk.sql("SELECT value FROM settlement_values WHERE symbol = 'ABC'") == [(11,)]


@proves("ingest", "--replace")
def ingest_replaces(desk):
    sim.closes("MOVED").assign(close=np.arange(500, 510)).to_csv("other.csv", index=False)
    assert desk.column("status", "ingest other.csv --replace") != ["refused"]
    assert desk.sql("SELECT MAX(value) FROM closes WHERE symbol = 'MOVED'") == [(509,)]


@proves("data", "--files --db --format")
def data_lists_files(desk):
    assert "index-chains.csv" in desk.column("file", "data --files")


def rules_on_both_days(desk, command):
    change_closes(1.1, 1, 3)
    desk(f"{command} SIM @1 --to @3")
    desk("run new.toml")
    return [level for (level,) in desk.sql(FIXINGS.format("new"))]


@proves("confirm", "--to --db")
def confirm(desk):
    assert rules_on_both_days(desk, "confirm") == approx(CLOSES[1:] * [1.1, 1, 1.1, 1, 1])


@proves("discard", "--to --db")
def discard(desk):
    assert rules_on_both_days(desk, "discard") == approx(CLOSES[1:])


@proves("discard", "--chain")
def discard_a_chain(desk):
    change_closes(1.1, 1)
    desk("discard SIM @1 --chain")
    days = {str(day) for (day,) in desk.sql("SELECT date FROM quotes WHERE underlying = 'SIM'")}
    assert (str(DAYS[0]) in days, str(DAYS[1]) in days) == (True, False)


def source(desk, path="{date}"):
    server = desk.fixture("vendor")
    vendor_keys = {"name": "acme", "url": f"{server.url}/{path}", "symbol": "SIM"}
    write("vendor.toml", sim.toml({"attempts": 1, "vendor": [vendor_keys]}))
    return server


@proves("fetch", "--date --sources --again --db --format")
def fetch(desk):
    replies = (f"date,close\n{DAYS[6]},{level}\n".encode() for level in (100, 101))
    source(desk).serve(f"/{DAYS[6]}", *replies)
    for flag in ("", "--again"):
        assert desk.column("session", f"fetch --date @6 --sources vendor.toml {flag}") == dates(6)
    assert desk.sql(f"SELECT MAX(value) FROM closes WHERE date = '{DAYS[6]}'") == [(101,)]


@proves("backup", "--db")
def backup(desk):
    desk("backup saved.db")
    assert set(desk.column("run", "ledger runs --db saved.db")) == {"hedged", "bare", "pair"}


# Runs, and questions of them.


@proves("run", "--name --from --to --replace --db --format")
def run(desk):
    assert desk.column("status", "run new.toml --name pair --replace --from @1 --to @3") == ["open"]
    assert desk.column("date", "ledger pnl pair") == dates(1, 2, 3)


@proves("ledger", "--from --to --trade --columns --points --db --format")
def ledger_filters(desk):
    rows = desk.rows("ledger pnl pair --from @2 --to @3 --trade b --columns total --points")
    assert rows == [{"total": approx(-gain / VEGA, abs=0.01)} for gain in GAINS[1:3]]


@proves("ledger", "--date --cause --by --out")
def ledger_sums(desk):
    desk("ledger attribution hedged --date @2 --cause sampling --by cause --out sums.json")
    cubic = SIZE * (2 * (math.expm1(RETURNS[1]) - RETURNS[1]) - RETURNS[1] ** 2)
    assert Path("sums.json").exists()
    rows = json.loads(Path("sums.json").read_text())
    assert [(row["cause"], row["amount"], "date" in row) for row in rows] == [
        ("sampling", approx(cubic), False)
    ]


@proves("sql", "--db --format")
def sql(desk):
    assert len(desk.rows("sql SELECT*FROM(runs)")) == 3


@proves("check", "--db --format")
def check(desk):
    assert set(desk.column("result", "check bare")) == {"ok"}


def page(name):
    assert Path(name).exists()
    return Path(name).read_text(encoding="utf-8")


@proves("report", "--out --simulation --db")
def report_of_a_simulation(desk):
    desk("simulate bare.toml --paths 2 --workers 1")
    desk("report bare --simulation --out page.html")
    assert "2 heston paths" in page("page.html")


@proves("report", "--frontier")
def report_with_a_frontier(desk):
    desk("report hedged --frontier")
    assert "optimised: 10 legs, aversion 10" in page("hedged.html")


@proves("compare", "--out --db --format")
def compare(desk):
    totals = desk.column("total", "compare bare pair --out page.html")
    assert totals == approx([GAINS.sum(), -2 * GAINS.sum()])
    assert "pair" in page("page.html")


@proves("stress", "--date --gap --vol --db --format")
def stress(desk):
    """A session passes with the gap as its return, and three are left at the higher volatility."""
    variance = RETURNS[0] ** 2 + math.log(0.93) ** 2 + 3 * 0.25**2 / 252
    expected = SIZE * (RETURNS[0] ** 2 + 4 * 0.2**2 / 252 - variance)
    assert desk.column("total", "stress bare --date @1 --gap -7 --vol 5") == [
        approx(expected, 1e-3)
    ]


@proves("stress", "--scenario --out")
def stress_scenario(desk):
    """Three returns are left, which is nearest to VIX9D. It rose from 23.31 to 42.79."""
    desk("stress bare --date @1 --scenario 2024-08-05 --out stress.json")
    variance = math.log(5186.33 / 5346.56) ** 2 + 3 * (0.2 + 0.4279 - 0.2331) ** 2 / 252
    assert Path("stress.json").exists()
    totals = [row["total"] for row in json.loads(Path("stress.json").read_text())]
    assert totals == [approx(SIZE * (4 * 0.2**2 / 252 - variance), 1e-3)]


@proves("stress", "--skew")
def stress_skew(desk):
    """Richer puts raise fair variance (Demeterfi et al. 1999, equation 33), so the seller loses."""
    totals = desk.column("total", "stress bare --date @0 --gap 0 --skew 0,5")
    assert len(totals) == 2
    assert totals[1] < totals[0] - CLOSE_ENOUGH


# Prices. Variance is certain on a flat smile, so each price is a payoff at 20 points.

ON_DAY_0 = "--symbol SIM --date @0 --expiry @5"


@proves("price", "--symbol --expiry --date --start --root --method --strike --db --format")
def price_seasoned(desk):
    line = "--symbol SIM --root SIMW --start @0 --date @2 --expiry @5 --method replication"
    variance = (2 * sim.volatility(RETURNS[:2]) ** 2 + 3 * sim.SECOND_ROOT_VOL**2) / 5
    values = desk.column("present_value", f"price variance_swap {line} --strike 18")
    assert values == [approx(variance - 18**2, abs=0.1)]


@proves("price", "--greeks")
def price_greeks(desk):
    greeks = {
        r.get("greek"): r["value"] for r in desk.rows(f"price variance_swap {ON_DAY_0} {GREEKS}")
    }
    assert greeks.get("vega") == approx(2 * VOL, rel=1e-3)


@proves("price", "--portfolio")
def price_portfolio(desk):
    rows = desk.rows(f"price variance_swap {ON_DAY_0} --method replication --portfolio")
    held = [row["quantity"] for row in rows if row.get("strike") == 95]
    assert held == [approx(100**2 * 252 / 5 * 2 * 0.5 / 95**2, rel=1e-3)]


@proves("price", "--cap")
def price_cap(desk):
    line = f"price variance_swap {ON_DAY_0} --strike 18 --cap 1.05 --method lognormal"
    assert desk.column("present_value", line) == [approx((1.05 * 18) ** 2 - 18**2)]


@proves("price", "--lower --upper")
def price_corridor(desk):
    """Each return counts with the probability that the fixing before it is in range.

    The manual allows the mark half a day's variance.
    """
    deviations = 0.2 * np.sqrt(np.arange(1, 25) / 252)
    below = [norm.cdf(math.log(level / 100) / deviations + deviations / 2) for level in (95, 105)]
    expected = VOL**2 * (1 + (below[1] - below[0]).sum()) / 25
    line = "--symbol SIM --date @0 --expiry @25 --lower 95 --upper 105 --method replication"
    [strike] = desk.column("value", f"price corridor_variance_swap {line}")
    assert strike**2 == approx(expected, abs=VOL**2 / 25 / 2)


@proves("price", "--power --shift")
def price_power(desk):
    line = f"price power_claim {ON_DAY_0} --power 2 --shift 50 --method immune"
    assert desk.column("present_value", line) == [approx((VOL**2 + 50) ** 2, rel=1e-3)]


@proves("price", "--exponent")
def price_exponential(desk):
    line = f"price exponential_claim {ON_DAY_0} --exponent -5 --method immune"
    assert desk.column("present_value", line) == [approx(math.exp(-5 * 0.2**2), rel=1e-3)]


@proves("price", "--displacement")
def price_displaced(desk):
    """Black's formula on the future less 9. The 22 sessions after its expiry span 32 days."""
    squared_vix, mean = VOL**2 * (22 / 252) / (32 / 365), sim.VIX_FUTURE - 9
    deviation = math.sqrt(math.log1p((squared_vix - sim.VIX_FUTURE**2) / mean**2))
    line = "price vix_call --symbol SIM --date @0 --expiry @3 --displacement 9 --method lognormal"
    assert desk.column("value", line) == [approx(mean * (2 * norm.cdf(deviation / 2) - 1), 2e-3)]


@proves("index", "--symbol --tenor-days --from --to --root --db --format")
def index(desk):
    """On Tuesday, next Monday's expiry is six days and four sessions away."""
    levels = desk.column(
        "variance_swap", "index --symbol SIM --tenor-days 6 --from @1 --to @1 --root SIM"
    )
    assert levels == [approx(VOL * math.sqrt(4 / 252 * 365 / 6), abs=0.02)]


@proves("index", "--quotes --minutes --rate")
def index_from_tables(desk):
    strikes = np.arange(70, 140, 0.25)
    for days in (25, 35):
        discount, sessions = math.exp(-0.2 * days / 365), days * 252 / 365
        call, put = (discount * sim.black(100, strikes, sessions, kind) for kind in (True, False))
        np.savetxt(f"{days}.dat", np.column_stack([strikes, call, call, put, put]), "%.9f")
    tables = (f"--quotes {days}.dat --minutes {days * 1440} --rate 0.2" for days in (25, 35))
    assert desk.column("vix", f"index {' '.join(tables)}") == [approx(VOL, abs=0.01)]


# Research.

ONE = "--paths 1 --workers 1"
SMALL = "--model black-scholes --strikes 90:110:2 --workers 1"


@proves("simulate", "--write --model --pricing --strikes --half-spread --tick --spot --rate")
@proves("simulate", "--dividend-yield")
def simulated_quotes(desk):
    market = "--model black-scholes --pricing volatility=30 --spot 200 --strikes 98:102:2"
    carry = "--rate 0.2 --dividend-yield 0.05"
    desk(f"simulate bare.toml --write sim {market} {carry} --half-spread 2 --tick 0.01 {ONE}")
    assert Path("sim").exists()
    chain = pd.read_csv("sim/sim-chains.csv")
    calls = chain.query(f"date == '{START}' and expiry == '{EXPIRY}' and type == 'C'")
    strikes, forward = np.array([196, 200, 204]), 200 * math.exp(0.15 * 7 / 365)
    assert list(calls.strike) == list(strikes)
    mid, up, down = (sim.black(forward, strikes, 5, True, vol) for vol in (30, 30.001, 29.999))
    asks = math.exp(-0.2 * 7 / 365) * (mid + 2 * (up - down) / 0.002)
    assert list(calls.ask) == approx(np.ceil(asks * 100) / 100)


@proves("simulate", "--real-world --name --db --format")
def simulated_paths(desk):
    """With next to no volatility, each return is the drift's."""
    world = "--real-world volatility=1,drift=1 --pricing volatility=1"
    assert desk.rows(
        f"simulate bare.toml {world} --name mine --paths 2 {SMALL} --strikes 95:110:0.1"
    )
    realised = desk.sql("SELECT realised_vol FROM simulated_trades WHERE simulation = 'mine'")
    assert realised == [(approx(100 / math.sqrt(252), abs=1.5),)] * 2


@proves("simulate", "--paths")
def simulated_count(desk):
    one_day = sim.programme(SWAP | {"expiry": DAYS[1]})
    write("day.toml", sim.toml(one_day))
    desk(f"simulate day.toml --paths 3 {SMALL}")
    assert desk.sql("SELECT path FROM simulated_trades ORDER BY path") == [(0,), (1,), (2,)]


@proves("simulate", "--seed")
def simulated_seed(desk):
    for folder, seed in ("a", 1), ("b", 2), ("c", 1):
        desk(f"simulate bare.toml --write {folder} --seed {seed} {SMALL}")
    assert page("a/sim-closes.csv") == page("c/sim-closes.csv") != page("b/sim-closes.csv")


@proves("simulate", "--years")
def simulated_years(desk):
    """Trades open for 18 days, to Friday 27 January, and options are listed a fortnight ahead."""
    desk(f"simulate roll.toml --write sim --years 0.05 {SMALL} --strikes 98:102:2")
    assert pd.read_csv("sim/sim-closes.csv").date.max() == "2023-02-10"


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    places = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **places
    ) as it:
        yield it


def runs_on_the_cluster(desk, line):
    cluster = desk.fixture("cluster")
    desk.fixture("monkeypatch").setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    before = cluster.scheduler.n_tasks
    desk(f"{line} --scheduler {cluster.scheduler_address}")
    assert cluster.scheduler.n_tasks > before
    assert "not both" in desk(f"{line} --scheduler {cluster.scheduler_address} --workers 2", 1).err


@proves("simulate", "--scheduler --workers")
def simulate_on_a_cluster(desk):
    runs_on_the_cluster(desk, "simulate bare.toml --paths 1 --model black-scholes")


@proves("sweep", "--scheduler --workers")
def sweep_on_a_cluster(desk):
    runs_on_the_cluster(desk, "sweep bare.toml --set trades.side=long,short")


SWEEP = "sweep bare.toml --workers 1"


@proves("sweep", "--set --rank --name --from --to --db --format")
def sweep(desk):
    """The least size ranks first by volatility alone. The first day books the past as edge."""
    grid = "--set trades.vega_notional=200000,100000 --set trades.side=long,short"
    rows = desk.rows(f"{SWEEP} {grid} --rank volatility --name mine --from @1 --to @3")
    as_buyer = [row["total"] * (1 if row["trades.side"] == "long" else -1) for row in rows]
    sizes = np.array([1, 1, 2, 2])  # the two sides tie; by Sharpe ratio, the two sizes would
    assert as_buyer == approx(-GAINS[:3].sum() * sizes, abs=CLOSE_ENOUGH)
    days = desk.sql("SELECT DISTINCT date FROM sweep_days WHERE sweep = 'mine' ORDER BY date")
    assert [day for (day,) in days] == dates(1, 2, 3)


@proves("sweep", "--walk-forward --heat-map")
def walk_forward(desk):
    """The buyer led over the first three days, and is then held for the last three."""
    rows = desk.rows(f"{SWEEP} --set trades.side=long,short --walk-forward 1 --heat-map map.html")
    assert (rows[0].get("from"), rows[0]["trades.side"]) == (str(DAYS[3]), "long")
    assert rows[0]["total"] == approx(-GAINS[2:].sum(), abs=CLOSE_ENOUGH)
    assert "trades.side" in page("map.html")


@proves("frontier", "--max-legs --risk-aversion --from --to --db --format")
def frontier(desk):
    """From Tuesday to Thursday a daily ladder ends two trades. Other days would add theirs."""
    write(
        "ladder.toml",
        sim.toml(sim.programme({"tenor_days": 2, "every_days": 1, "end": None}, "roll")),
    )
    rows = desk.rows("frontier ladder.toml --max-legs 3 --risk-aversion 2 --from @1 --to @3")
    tried = [
        (row["max_legs"], row["risk_aversion"]) for row in rows if row["method"] == "optimised"
    ]
    assert tried == [(3, 2)]
    assert {row["trades"] for row in rows} == {2}


# The evening batch. LATE is a market with no data but what is delivered.


def late_market(*days):
    write("late-market.toml", sim.settings("LATE"))
    assert backtester("ingest", "late-market.toml", "--db", "desk.db").status == 0
    write("late.toml", sim.toml(sim.programme(SWAP, underlying="LATE")))
    for day in days:
        sim.deliver(sim.chain("LATE", day, 5), Path(f"inbox/{day}.csv"))


@pytest.fixture
def hook(vendor):  # noqa: F811
    """A webhook's receiver on loopback. `vendor` has cleared the proxies."""

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            server.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.posts, server.url = [], f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.shutdown()


def booked_to(desk, run):
    return [day for (day,) in desk.sql(f"SELECT last_day FROM runs WHERE run = '{run}'")]


@proves("daily", "--as-of --out --webhook --db --format")
def daily(desk):
    hook = desk.fixture("hook")
    assert desk.rows(f"daily new.toml --as-of @1 --out tickets --webhook {hook.url}")
    assert booked_to(desk, "new") == dates(1)
    assert Path(f"tickets/new/{DAYS[1]}/ticket.csv").exists()
    assert [post["outcome"] for post in hook.posts] == ["done"]


@proves("daily", "--inbox --sources")
def daily_takes_in_data(desk):
    late_market(0)
    source(desk).serve(f"/{DAYS[1]}", sim.chain("LATE", 1, 5).to_csv(index=False).encode())
    desk("daily late.toml --as-of @0 --inbox inbox")
    desk("daily late.toml --as-of @1 --sources vendor.toml")
    assert booked_to(desk, "late") == dates(1)


def first_evening(desk):
    write("tracked.toml", sim.toml(sim.programme(SWAP, hedge={})))
    desk("daily tracked.toml --as-of @0")


def traded_on(desk, day):
    return desk.sql(f"SELECT * FROM fills WHERE run = 'tracked' AND date = '{DAYS[day]}'")


@proves("daily", "--paper")
def daily_on_paper(desk):
    first_evening(desk)
    desk("daily tracked.toml --as-of @2 --paper")
    assert traded_on(desk, 1)


@proves("daily", "--no-wait")
def daily_without_a_chain(desk):
    late_market(0)
    sim.deliver(sim.closes("LATE").iloc[:-4], Path("inbox/closes.csv"))
    desk("daily late.toml --as-of @1 --inbox inbox --no-wait")
    assert booked_to(desk, "late") == dates(1)


@proves("daily", "--status")
def daily_status(desk):
    desk("daily new.toml --as-of @0 --status")
    assert booked_to(desk, "new") == []


def next_attempt(desk, line):
    """Runs `schedule` in another process through its first evening, and gives the time it names."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)

    def serve():
        sys.argv = ["backtester", *desk.arguments(line)]
        with open(writer.fileno(), "w", buffering=1) as sys.stderr:  # noqa: PTH123
            main()

    (process := context.Process(target=serve)).start()
    writer.close()
    try:
        with open(reader.fileno(), closefd=False) as log:
            said = next((text for text in log if text.startswith("The next attempt is at")), "")
    finally:
        process.kill()
        process.join()
        reader.close()
    assert said
    return datetime.fromisoformat(" ".join(said.split()[-3:-1])).replace(tzinfo=UTC)


def closing_hours_away(symbol):
    hour = 6 if datetime.now(UTC).hour >= 12 else 18
    clock = f'base = "weekdays"\ntimezone = "UTC"\nopens = 01:00:00\ncloses = {hour:02}:00:00\n'
    market = sim.settings(symbol, calendar="MOCK")
    write("hours.toml", f"[calendars.MOCK]\n{clock}{market}")
    assert backtester("ingest", "hours.toml", "--db", "desk.db").status == 0
    return hour


@proves("schedule", "--delay --out --webhook --db")
def schedule(desk):
    hook = desk.fixture("hook")
    hour = closing_hours_away("SIM")
    when = next_attempt(desk, f"schedule new.toml --delay 7 --out tickets --webhook {hook.url}")
    assert f"{when:%H:%M}" == f"{hour:02}:07"
    assert Path(f"tickets/new/{EXPIRY}/ticket.csv").exists()
    assert [post["outcome"] for post in hook.posts] == ["done"]


@proves("schedule", "--paper")
def schedule_on_paper(desk):
    first_evening(desk)
    next_attempt(desk, "schedule tracked.toml --paper")
    assert traded_on(desk, 1)


@proves("schedule", "--inbox --sources --retry")
def schedule_while_data_is_late(desk):
    late_market(0)
    desk("daily late.toml --as-of @0 --inbox inbox")
    late_market(1)
    server = source(desk, "latest")
    line = "schedule late.toml --inbox inbox --sources vendor.toml --retry 120"
    closing_hours_away("LATE")
    began = datetime.now(UTC).replace(microsecond=0)
    assert began <= next_attempt(desk, line) - timedelta(minutes=120) <= datetime.now(UTC)
    assert booked_to(desk, "late") == dates(1)
    assert server.requests


def restatements(desk):
    return desk.sql("SELECT COUNT(*) FROM restatements") != [(0,)]


@proves("restate", "--dry-run --db --format")
def restate_dry_run(desk):
    change_closes(1.0001, 2)
    assert desk.column("date", "restate bare --dry-run")[:1] == dates(2)
    assert not restatements(desk)


@proves("restate", "--from")
def restate_from(desk):
    for day in (2, 4):  # each leaves a saved state
        desk(f"run new.toml --to @{day}")
    change_closes(1.0001, 1, 4)
    desk("restate new --from @3")
    assert [level for (level,) in desk.sql(FIXINGS.format("new"))] == approx(
        CLOSES[1:5] * [1, 1, 1, 1.0001]
    )


FILL = "date,symbol,side,lots,price\n{},SIM230116P00095000,buy,2,0.05\n"


@proves("fills", "--date --complete --db --format")
def fills(desk):
    write("fills.csv", FILL.format(DAYS[1]))
    assert desk.rows("fills import hedged fills.csv --date @0 --complete")
    held = f"SELECT strike, quantity FROM positions WHERE run = 'hedged' AND date = '{START}'"
    assert desk.sql(held) == [(95, 2)]


@proves("fills", "--dry-run")
def fills_dry_run(desk):
    write("fills.csv", FILL.format(START))
    assert desk.rows("fills import hedged fills.csv --dry-run")
    assert not restatements(desk)


@proves("reconcile", "--date --db --format")
def reconcile(desk):
    write("broker.csv", "symbol,quantity\nSIM,5\n")
    rows = desk.rows("reconcile hedged broker.csv --date @2", status=1)
    held = f"SELECT quantity FROM positions WHERE run = 'hedged' AND date = '{DAYS[2]}'"
    [(shares,)] = desk.sql(f"{held} AND kind = 'underlying'")
    assert [row["book"] for row in rows if row["broker"] == 5] == [approx(shares)]


def test_every_flag_has_an_entry_and_every_entry_a_flag():
    assert register.names() == options_by_flag().keys()
    assert register.missing_tests() == []


@pytest.fixture
def in_a_copy(stocked, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stocked, tmp_path / "desk"))


@pytest.mark.parametrize("proof", dict.fromkeys(register.proofs.values()), ids=lambda f: f.__name__)
def test_flags_have_their_effect(proof, request, in_a_copy):
    proof(Desk(request, ignored=None))


@pytest.mark.parametrize("flag", register.proofs)
def test_a_flag_cannot_be_ignored(flag, request, in_a_copy):
    with pytest.raises(AssertionError):
        register.proofs[flag](Desk(request, ignored=flag))
