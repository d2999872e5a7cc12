"""Each of `check`'s checks fails on a database that was spoiled for it, and names the place."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

import backtester as bt
from tests.command import backtester
from tests.proofs import exchange as sim
from tests.proofs.exchange import DAYS

BALANCE, JOURNAL = "entries balance", "the journal matches the P&L"
CAUSES, UNEXPLAINED = "causes sum to the P&L", "under a cent per 100,000 of vega is unexplained"
MARKS, FILLS = "balances match marks and positions", "positions match fills"
EXPIRY, TERMS = "nothing outlives its expiry", "trades match the programme"
VARIANCE, CONTRACT = "realised variance matches the fixings", "contract P&L matches the terms"
PRICES, MARKET = "fills match their quotes", "hedges are marked at the market"
HEDGE, COSTS = "hedge P&L matches the fills", "costs match the fills"
INTEREST, FORMULAS = "interest matches the cash", "variance swaps match their formulas"
TOTALS = "book and capital match the trades"
WARNINGS = {
    "net delta is within its limit",
    "variance strips follow the log payoff",
    "residual causes are within their limits",
}


def on(day):
    return f"booking = (SELECT booking FROM ledger_bookings WHERE date = '{DAYS[day]}')"


def move_to_unexplained(units):
    return f"""
        UPDATE ledger_causes SET units = units - {units} WHERE cause = 'strike_spacing' AND {on(2)};
        DELETE FROM ledger_causes WHERE cause = 'unexplained' AND {on(2)} AND units = 0;
        INSERT INTO ledger_causes (run_id, booking, trade, cause, units)
        SELECT run_id, booking, trade, 'unexplained', {units} FROM ledger_trade_days WHERE {on(2)}
        ON CONFLICT DO UPDATE SET units = units + {units}
    """


def edit_option(table, day, field, change):
    """An option is [strike, is_call, lots, price], and a fill has [cost, bid, ask] too."""
    path = f"'$[20][{['strike', 'is_call', 'lots', 'price', 'cost', 'bid', 'ask'].index(field)}]'"
    edited = f"json_set(options, {path}, json_extract(options, {path}) + {change})"
    return f"UPDATE ledger_{table} SET options = {edited} WHERE {on(day)}"


def move_pnl(source, target):
    """A dollar, in the P&L and in the journal alike."""
    lines = "UPDATE ledger_journal_lines SET units = units + {} WHERE account = 'pnl:{}' AND {}"
    return f"""
        UPDATE ledger_trade_days SET {source} = {source} - 1e6, {target} = {target} + 1e6
        WHERE {on(2)}; {lines.format(1e6, source, on(2))}; {lines.format(-1e6, target, on(2))}
    """


# What is spoiled: the edit, every check that must fail, and words that the first must say.
SPOILINGS = {
    "a millionth of cash": (
        "UPDATE ledger_journal_lines SET units = units + 1 WHERE account = 'cash' AND entry ="
        " (SELECT MIN(entry) FROM ledger_journal_lines WHERE account = 'cash')",
        [BALANCE],
        "is out by 0.000001",
    ),
    "an entry's number": (
        "UPDATE ledger_journal_lines SET entry = entry + 1"
        " WHERE entry = (SELECT MAX(entry) FROM ledger_journal_lines)",
        [BALANCE],
        "missing",
    ),
    "a millionth of carry": (
        f"UPDATE ledger_trade_days SET carry = carry + 1 WHERE {on(2)}",
        ["drivers sum to the contract's P&L"],
        DAYS[2],
    ),
    "P&L in the wrong column": (
        "UPDATE ledger_trade_days SET options = options + 1, underlying = underlying - 1"
        f" WHERE {on(2)}",
        [JOURNAL],
        DAYS[2],
    ),
    "a cause": (
        f"UPDATE ledger_causes SET units = units + 1 WHERE cause = 'strike_spacing' AND {on(3)}",
        [CAUSES],
        DAYS[3],
    ),
    "an unexplained gain": (move_to_unexplained(11_000), [UNEXPLAINED], DAYS[2]),
    "an unexplained loss": (move_to_unexplained(-11_000), [UNEXPLAINED], DAYS[2]),
    "the contract's mark": (
        f"UPDATE ledger_trade_days SET value = value + 1 WHERE {on(1)}",
        [MARKS],
        DAYS[1],
    ),
    "an option's mark": (
        edit_option("option_positions", 2, "price", 0.01),
        [MARKS, MARKET, HEDGE],
        DAYS[2],
    ),
    "a strike held": (edit_option("option_positions", 2, "strike", 0.25), [FILLS, MARKET], DAYS[2]),
    "the lots bought": (edit_option("option_fills", 0, "lots", 1), [FILLS, HEDGE, COSTS], DAYS[0]),
    "a lost fill": ("DELETE FROM ledger_option_fills", [FILLS, HEDGE, COSTS], DAYS[0]),
    "an unreadable fill": ("UPDATE ledger_option_fills SET options = '[['", [FILLS], "damaged"),
    "options past their expiry": (
        f"UPDATE ledger_option_positions SET expiry = '{DAYS[4]}';"
        f" UPDATE ledger_option_fills SET expiry = '{DAYS[4]}'",
        [EXPIRY, FILLS, MARKET, HEDGE],
        "still held",
    ),
    "a trade past its expiry": (
        f"UPDATE ledger_trade_days SET expiry = '{DAYS[3]}'",
        [EXPIRY, TERMS],
        "the trade is open",
    ),
    "a lost settlement": ("DELETE FROM ledger_endings", [EXPIRY, MARKS], DAYS[5]),
    "the notional": (
        "UPDATE ledger_runs SET programme = json_set(programme, '$.trades[0].vega_notional', 9e4)",
        [TERMS],
        "should be 90000",
    ),
    "a return": (
        f"UPDATE ledger_returns SET log_return = 1.05 * log_return WHERE {on(2)}",
        [VARIANCE],
        "is -0.021, and should be -0.02",
    ),
    "the payoff": ("UPDATE ledger_endings SET payoff = payoff + 10000", [CONTRACT], "the payoff"),
    "a fill beyond its quote": (
        edit_option("option_fills", 0, "price", 0.01),
        [PRICES, COSTS],
        "was filled at",
    ),
    "a quote that nobody made": (
        edit_option("option_fills", 0, "ask", 0.01),
        [PRICES, HEDGE, COSTS],
        "the stored one",
    ),
    "the underlying's fills": (
        f"UPDATE ledger_margined_fills SET quantity = 2 * quantity WHERE {on(2)}",
        [FILLS],
        DAYS[2],
    ),
    "the underlying's price": (
        f"UPDATE ledger_margined_positions SET price = 1.01 * price WHERE {on(2)};"
        f" UPDATE ledger_margined_fills SET price = 1.01 * price WHERE {on(2)}",
        [MARKET, HEDGE],
        DAYS[2],
    ),
    "a gain booked as the underlying's": (
        move_pnl("options", "underlying"),
        [HEDGE, BALANCE],
        DAYS[2],
    ),
    "a commission": (
        "UPDATE ledger_runs SET programme = json_set(programme, '$.costs.commission', 0.5)",
        [COSTS],
        DAYS[0],
    ),
    "the rate": (
        "UPDATE ledger_runs SET programme = json_set(programme, '$.market.rate', 1e-5)",
        [INTEREST, FORMULAS],
        DAYS[1],
    ),
    "realised P&L": (
        f"UPDATE ledger_trade_days SET pnl_realised = -pnl_realised WHERE {on(2)}",
        [FORMULAS],
        "pnl_realised",
    ),
    "equity": (f"UPDATE ledger_capital SET equity = equity + 1e6 WHERE {on(5)}", [TOTALS], DAYS[5]),
}


@pytest.fixture(scope="module")
def booked(exchange, tmp_path_factory):
    path = shutil.copy(exchange, tmp_path_factory.mktemp("booked"))
    with bt.open_database(path) as db:
        db.run(sim.programme(hedge={}, capital={"amount": 1e8}), name="swap")
    return path


@pytest.fixture
def path(booked, tmp_path):
    return shutil.copy(booked, tmp_path)


def spoil(path, edit):
    """The ledger's triggers refuse edits, so this copy loses them first."""
    with closing(sqlite3.connect(path)) as connection:
        triggers = connection.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'")
        drops = "".join(f'DROP TRIGGER "{name}";' for (name,) in triggers.fetchall())
        connection.executescript(f"BEGIN; {drops} {edit}; COMMIT")
        assert connection.total_changes


def check(path, result="FAILED"):
    """The exit status, and the detail of each check with that result."""
    outcome = backtester("check", "--db", path, "--format", "json")
    rows = json.loads(outcome.out)
    return outcome.status, {row["check"]: row["detail"] for row in rows if row["result"] == result}


def test_sound_books_pass_and_every_check_has_a_spoiling(path):
    rows = backtester("check", "--db", path, "--format", "json").rows
    assert {row["result"] for row in rows} == {"ok"}
    spoiled = {checks[0] for _, checks, _ in SPOILINGS.values()}
    assert {row["check"] for row in rows} == spoiled | WARNINGS


@pytest.mark.parametrize("spoiling", SPOILINGS)
def test_spoiled_books_fail_just_their_own_check(path, spoiling):
    edit, checks, words = SPOILINGS[spoiling]
    spoil(path, edit)
    status, failed = check(path)
    assert (status, set(failed)) == (1, set(checks))
    assert str(words) in failed[checks[0]]


def test_less_than_a_cent_may_be_unexplained(path):
    spoil(path, move_to_unexplained(9000))
    assert check(path) == (0, {})


def test_a_warning_leaves_the_exit_status_at_zero(path):
    spoil(path, "UPDATE ledger_trade_days SET net_delta = 1e7")
    status, warned = check(path, "warning")
    assert (status, list(warned)) == (0, ["net delta is within its limit"])
    assert "1 of 21 checks gave a warning" in backtester("check", "--db", path).err


def test_a_revised_close_reads_as_that_and_the_days_before_it_are_still_rebuilt(path, tmp_path):
    closes = sim.closes("SIM")
    closes.loc[closes.date == DAYS[3], "close"] += 0.01
    closes.to_csv(file := tmp_path / "closes.csv", index=False)
    backtester("ingest", file, "--db", path)
    status, warned = check(path, "warning")
    assert (status, list(warned)) == (0, ["data is as booked"])
    assert f"{DAYS[3]} has changed" in warned["data is as booked"]
    assert check(path, "ok")[1][VARIANCE] == f"up to {DAYS[2]} only"
    spoil(path, SPOILINGS["a return"][0])
    assert list(check(path)[1]) == [VARIANCE]


def test_a_yield_that_came_late_is_no_fault(path, tmp_path):
    def load(day, rate):
        (file := tmp_path / "rates.csv").write_text(f"date,rate\n{day},{rate}\n")
        assert backtester("ingest", file, "--db", path).status == 0

    load(DAYS[0], 0.002)
    with bt.open_database(path) as db:
        db.run(sim.programme(hedge={}), name="later")
    load(DAYS[2], 0.003)
    rows = backtester("check", "later", "--db", path, "--format", "json").rows
    assert {row["result"] for row in rows} == {"ok"}
    [interest] = [row["detail"] for row in rows if row["check"] == INTEREST]
    assert interest == "days booked before their yields arrived: 3"


def test_a_day_booked_on_a_close_that_is_now_disputed_fails(path, tmp_path):
    closes = sim.closes("SIM")
    closes.loc[closes.date == DAYS[2], "close"] *= 1.1
    closes.to_csv(file := tmp_path / "closes.csv", index=False)
    backtester("ingest", file, "--db", path)
    status, failed = check(path)
    assert (status, list(failed)) == (1, ["undisputed data"])
    assert str(DAYS[2]) in failed["undisputed data"]
