import re
from datetime import date, timedelta

import pytest

from backtester.market.underlyings import Underlying
from tests.books.books import SWAP, market, programme
from tests.books.test_books import Replayed, session
from tests.books.test_sizing_and_exits import NAKED, UNSIZED, messages, term_structure
from tests.command import backtester, query


def dispersion(**keys):
    """The index has an expiry in a week, which the stock lacks."""
    stock = Underlying("STOCK", dividend_yield=0.0)
    sources = {"SIM": market(expiries=[5, 10]), "STOCK": market(underlying=stock)}
    keys |= {"tenor_days": 7, "end": session(0)}
    strategies = [
        {"name": "index", "roll": SWAP | keys},
        {
            "name": "one",
            "underlying": "STOCK",
            "roll": UNSIZED | keys | {"vega_neutral_to": "index"},
        },
    ]
    return Replayed(sources, programme(strategy=strategies, hedge=NAKED), session(0), session(10))


def test_common_expiries_keep_the_legs_together():
    apart, together = dispersion(), dispersion(common_expiries=True)
    [said] = messages(apart, "unlike_expiries")
    assert f"expires on {session(10)}, but offsets index" in said
    assert "resized" in apart.notices()
    assert {each.expiry for each in together.days[0].trade_days} == {session(10)}
    assert not {"unlike_expiries", "resized"} & {*together.notices()}


def test_a_resize_says_its_level_and_its_money():
    ledger, *_ = term_structure()
    assert "unlike_expiries" not in ledger.notices()
    day = next(day for day in ledger.days if any(n.code == "resized" for n in day.notices))
    [said] = (notice for notice in day.notices if notice.code == "resized")
    level, money = re.search(r"at ([\d.]+), and ([\d,.]+) was", said.message).groups()
    [mark] = (each for each in day.trade_days if each.trade == said.trade)
    [units] = (units for _, memo, _, _, units in day.entries if memo == "resize")
    assert float(level) == pytest.approx(mark.implied_vol, abs=0.005)
    assert float(money.replace(",", "")) == pytest.approx(abs(units) / 1e6, abs=0.005)


def test_a_resized_trade_is_marked_and_has_no_points(world):
    db, path = world
    path.write_text(path.read_text().replace('to = "spx"', 'to = "spx", vega_band = 0.0'))
    lines = backtester("run", path, "--db", db, "--to", "2023-01-19").out.splitlines()
    [row] = (line for line in lines if "long variance swap, resized" in line)
    [heading] = (line for line in lines if "Net in points" in line)
    assert not row[heading.index("Net in points") :].strip()

    [first] = query(db, "SELECT * FROM notices WHERE code = 'resized' ORDER BY date LIMIT 1")
    run, trade, eve = first["run"], first["trade"], date.fromisoformat(first["date"]) - timedelta(1)

    def in_points(view, *words):
        return backtester("ledger", view, run, "--points", *words, "--db", db, "--format", "json")

    for view, *words in ("pnl",), ("pnl", "--to", first["date"]), ("trades", "--to", eve):
        refused = in_points(view, "--strategy", "nikkei", *words)
        assert f"{trade!r} was resized on {first['date']}" in refused.err
    assert in_points("pnl", "--strategy", "spx").rows
    [before] = in_points("pnl", "--trade", trade, "--to", eve, "--by", "trade").rows
    [expected] = query(
        db,
        "SELECT SUM(total) / MAX(vega_notional) AS points FROM pnl JOIN trades USING (run, trade)"
        f" WHERE trade = '{trade}' AND date <= '{eve}'",
    )
    assert before["total"] == pytest.approx(expected["points"])
