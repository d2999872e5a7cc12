"""What the desk is told between a late or corrected file and the restatement."""

import json

import pytest

from tests.live.desk import CLOSES, DAYS, closes, signed, table

RATES = f"Date,1 Mo,3 Mo,1 Yr\n{DAYS[0]:%m/%d/%Y},9.0,9.0,9.0\n"
LATE = {
    "2019-daily-treasury-rates.csv": RATES,
    "SPX-fixed.csv": closes(DAYS[:1], **{str(DAYS[0]): CLOSES[DAYS[0]] + 2}),
}


@pytest.mark.parametrize("name", LATE)
def test_risk_does_not_mix_old_marks_with_new_data(desk, name):
    def figures():
        risk, stress = (desk.run(each, "live", "--format", "csv") for each in ("risk", "stress"))
        assert risk.status == stress.status == 0
        return table(risk), table(stress), ["revised" in each.err for each in (risk, stress)]

    desk.book(DAYS[0])
    desk.drop(name, LATE[name])
    evening = desk.daily(DAYS[0], "--format", "json").out
    *before, warned = figures()
    assert warned == [True, True]
    assert "cannot be given as booked" in evening
    assert desk.run("restate", "live").status == 0
    assert figures() == (*before, [False, False])
    [theta] = {each["summary"]["greeks"]["theta"] for each in json.loads(evening)}
    assert theta == pytest.approx(float(before[0][-1]["theta"]), abs=0.01)


def test_restate_tells_of_further_orders_and_fills_are_held_against_them(desk):
    desk.book(DAYS[0])
    ticket = desk.out / "live" / str(DAYS[0]) / "ticket.csv"
    desk.drop("2019-daily-treasury-rates.csv", RATES)
    desk.daily(DAYS[0])
    assert "Further orders would follow" in desk.run("restate", "live", "--dry-run").err
    assert "Further orders will follow" in desk.run("restate", "live").err
    desk.daily(DAYS[0])
    [later] = ticket.parent.glob("restated-*.csv")
    alone = desk.run("fills", "import", desk.programme, ticket, "--dry-run")
    assert f"a later file changed ({later.name})" in alone.err

    def import_fills(orders, *flags):
        """The desk rounds the forward's quantity, in each file."""
        lines = [f"{o['symbol']},{signed(o):.1f},{o['price'] or o['ask']}\n" for o in orders]
        fills = desk.write("fills.csv", "".join(["symbol,lots,price\n", *lines]))
        return desk.run("fills", "import", desk.programme, fills, "--date", DAYS[0], *flags)

    further = desk.ticket(DAYS[0], later.name)
    assert f"a later file changed ({later.name})" in import_fills(further, "--dry-run").err
    both = import_fills([*desk.ticket(DAYS[0]), *further])
    assert both.status == 0
    assert "a later file" not in both.err
    flat = desk.write("positions.csv", "symbol,quantity\nSPX,0\n")
    assert "differ" in desk.run("reconcile", desk.programme, flat).err
    refused = desk.run("ledger", "restatements", "live").err
    assert """backtester sql "SELECT * FROM restatements WHERE run = 'live'\"""" in refused
