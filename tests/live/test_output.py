import json
from collections import Counter
from datetime import date
from pathlib import Path

import pytest

from backtester.instruments.instrument import Spot, parse_instrument
from backtester.live.publishing import run_folder
from backtester.live.symbols import exchange_symbol
from backtester.live.ticket import TicketLine, ticket_text
from backtester.market.markets import Markets
from tests.live.desk import (
    CLOSES,
    DATED,
    DAYS,
    EXPIRIES,
    ON_PAPER,
    ROLL,
    Desk,
    chain,
    put,
    signed,
    trade,
)


@pytest.mark.parametrize(
    ("market", "name", "symbol"),
    [
        ("SPX", "SPXW 2019-01-18 2500 call", "SPXW190118C02500000"),
        ("AAPL", "AAPL 2016-04-15 97.5 put", "AAPL160415P00097500"),
        ("BTC", "BTC 2024-07-05 65000 call", "BTC-5JUL24-65000-C"),
        ("NIFTY", "NIFTY 2025-01-30 23000 put", "NIFTY 2025-01-30 23000 put"),
        ("SPX", "SPX forward 2019-01-18", "SPX forward 2019-01-18"),
    ],
)
def test_symbols_are_the_exchanges(market, name, symbol):
    underlying = Markets().underlying(market)
    assert exchange_symbol(parse_instrument(name, market, "USD"), underlying) == symbol


def test_the_ticket_is_the_days_fills_with_the_chains_quotes(desk):
    desk.book(DAYS[0])
    *options, underlying = orders = desk.ticket(DAYS[0])
    fills = dict(desk.sql("SELECT instrument, quantity FROM fills"))
    assert {order["description"]: signed(order) for order in orders} == pytest.approx(fills)
    assert underlying["symbol"] == "SPX forward 2019-01-11"
    assert len(options) > 10
    for order in options:
        _, expiry, strike, kind = order["description"].split()
        quote = f"{expiry},{kind},{strike},{float(order['bid']):.2f},{float(order['ask']):.2f},"
        assert quote in chain(DAYS[0])


def test_the_ticket_nets_across_trades(desk):
    one = trade("a", DAYS[0], DAYS[7])
    terms = trade("b", DAYS[0], DAYS[7]) + trade("c", DAYS[0], DAYS[7], "long")
    desk.write("live.toml", DATED + one + terms)
    alone = desk.write("alone.toml", DATED.replace("live", "alone") + one)
    desk.deliver(DAYS[0])
    assert desk.daily(DAYS[0], alone).status == 0
    net, single = (desk.out / run / str(DAYS[0]) / "ticket.csv" for run in ("live", "alone"))
    assert net.read_text() == single.read_text()


def test_on_paper_after_an_outage_one_file_takes_the_desk_to_the_books_position(desk):
    desk.flags = ON_PAPER
    desk.book(DAYS[0])
    desk.write("live.toml", ROLL + trade("a", DAYS[1], DAYS[12]))
    desk.deliver(*DAYS[1:10])
    assert "catch-up.csv" in desk.daily(DAYS[9]).out
    orders = desk.ticket(DAYS[9], "catch-up.csv")
    held = desk.sql(
        f"SELECT instrument, SUM(quantity) FROM positions WHERE date = '{DAYS[9]}' GROUP BY 1"
    )
    # The first evening's options have expired, but its delta has yet to be closed.
    *_, delta = desk.ticket(DAYS[0])
    held.append((delta["description"], -signed(delta)))
    assert {o["description"]: signed(o) for o in orders} == pytest.approx(dict(held))
    assert all(order["ask"] for order in orders if "forward" not in order["symbol"])
    assert all(desk.ticket(day) for day in DAYS[1:10])
    assert "catch_up" not in desk.book(DAYS[10]).out


def test_the_summary_is_the_ledgers_and_the_alerts_come_on_their_days(desk):
    desk.deliver(*DAYS[:9])
    desk.daily(DAYS[8])
    summary = json.loads((desk.out / "live" / str(DAYS[8]) / "summary.json").read_text())
    causes = desk.sql(f"SELECT cause, amount FROM attribution WHERE date = '{DAYS[8]}'")
    assert summary["causes"] == pytest.approx(dict(causes))
    [risk] = summary["risk"]
    [marks] = desk.sql(f"SELECT value, vega, net_delta FROM marks WHERE date = '{DAYS[8]}'")
    assert (risk["value"], risk["vega"], risk["net_delta"]) == marks
    [(total,)] = desk.sql(f"SELECT SUM(total) FROM pnl WHERE trade = '{risk['trade']}'")
    assert risk["pnl_to_date"] == pytest.approx(total)

    def days_with(code):
        return [number for number, day in enumerate(DAYS[:9]) if code in desk.alerts(day)]

    assert days_with("jump") == [8]
    assert f"{CLOSES[DAYS[8]] / CLOSES[DAYS[7]] - 1:+.2%}" in desk.alerts(DAYS[8])["jump"]
    assert days_with("expiry") == [4, 5, 6]
    assert days_with("strip_edge") == [8]
    assert "lowest" in desk.alerts(DAYS[8])["strip_edge"]


def test_old_rates_are_an_alert(desk):
    desk.drop("DGS3MO.csv", "observation_date,DGS3MO\n2019-01-02,2.40\n")
    desk.deliver(*DAYS[:5])
    desk.daily(DAYS[4])
    assert ["stale_rates" in desk.alerts(day) for day in DAYS[3:5]] == [False, True]


def test_a_folder_that_cannot_be_written_loses_no_ticket(desk):
    desk.out.write_text("in the way")
    desk.deliver(*DAYS[:2])
    result = desk.daily(DAYS[1])
    assert result.status == 1
    assert "--out" in result.err
    desk.out.unlink()
    assert desk.daily(DAYS[1]).status == 0
    assert desk.ticket(DAYS[0])
    assert desk.ticket(DAYS[1])


def test_a_runs_name_stays_inside_the_folder_and_apart_from_others():
    names = ["..", "../x", "/etc", "a/b", "a_b", "a\\b", "é" * 200, "é" * 199]
    folders = [run_folder(Path("out"), name) for name in names]
    assert all(f.parent == Path("out") and not f.name.startswith(".") for f in folders)
    assert max(Counter(folders).values()) == 1


def test_a_symbol_is_not_a_formula():
    order = TicketLine(Spot("=X forward", "USD"), -1.5)
    text = ticket_text([order], date(2019, 1, 2), Markets().underlying("SPX"))
    assert text.splitlines()[1] == "2019-01-02,'=X forward,sell,1.5,,,,'=X forward,"


def test_listed_options_have_no_strip_edge_and_say_what_expires_in_the_money(desk):
    legs = ", ".join(
        f'{{ type = "put", strike = {strike}, ratio = {ratio} }}'
        for strike, ratio in ((2475, 1), (2500, -2), (2525, 1))
    )
    terms = f'contract = "spread"\nside = "long"\nlots = 10\nlegs = [{legs}]'
    desk.write("live.toml", f"{DATED}[[trades]]\n{terms}\nstart = {DAYS[5]}\nexpiry = {DAYS[7]}")
    desk.book(DAYS[5])
    alerts = desk.alerts(DAYS[5])
    assert 2500 < CLOSES[DAYS[5]] < 2525 and "strip_edge" not in alerts
    assert alerts["expiry"].endswith("In the money: +10 of the 2525 put.")


def import_orders(desk, orders, day):
    lines = [f"{day},{x['symbol']},{x['side']},{x['lots']},{x['ask']}" for x in orders if x["ask"]]
    fills = desk.write("fills.csv", "\n".join(["date,symbol,side,lots,price", *lines]))
    return desk.run("fills", "import", "live", fills)


def test_the_fills_of_a_first_evenings_catch_up_are_refused_and_its_tickets_are_not(desk):
    desk.book(*DAYS[:3])
    catch_up = desk.ticket(DAYS[2], "catch-up.csv")

    def is_refused(day):
        return "would double it" in import_orders(desk, catch_up, day).err

    assert is_refused(DAYS[2])
    assert is_refused(DAYS[3])  # traded the next morning, whose day is not booked yet
    assert desk.sql("SELECT * FROM desk_fills") == []
    ticket = desk.out / "live" / str(DAYS[2]) / "ticket.csv"
    assert desk.run("fills", "import", "live", ticket).status == 0
    desk.book(DAYS[3])
    assert is_refused(DAYS[3])


def test_a_whole_position_filled_before_the_first_evening_is_refused_or_raises_an_alert(tmp_path):
    puts = put("a", DAYS[0], EXPIRIES[0], 2475) + put("b", DAYS[1], EXPIRIES[0], 2500)
    early, late = (Desk(tmp_path / name, programme=DATED + puts) for name in ("early", "late"))
    order = {"side": "buy", "lots": 10, "ask": 20}
    whole = [order | {"symbol": f"SPXW190111P0{strike}000"} for strike in (2475, 2500)]
    for desk, last in (early, DAYS[0]), (late, DAYS[1]):
        desk.deliver(*DAYS[:3])
        assert desk.run("ingest", desk.inbox, "--symbol", "SPX").status == 0
        assert desk.run("run", desk.programme, "--to", last).status == 0
    assert "would double it" in import_orders(late, whole, DAYS[2]).err
    assert import_orders(early, whole, DAYS[2]).status == 0  # its ledger has only one put so far
    assert "they have doubled it" in early.daily(DAYS[2]).out
    assert import_orders(early, [each | {"lots": 0} for each in whole], DAYS[2]).status == 0
    held = f"SELECT quantity FROM positions WHERE date = '{DAYS[2]}'"
    assert early.sql(held) == [(10,), (10,)]
