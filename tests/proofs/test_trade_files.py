"""A book from a spreadsheet."""

import shutil
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import backtester as bt
from backtester.engine import clock
from backtester.runs.programme_loading import load_programme
from backtester.strategies.programme_file import programme_keys
from tests.proofs.exchange import DAYS, RETURNS, chain, volatility

pytestmark = pytest.mark.filterwarnings("ignore::backtester.BacktesterWarning")

HEADER = "id,contract,side,start,expiry,strike,vega_notional"
SPAN = f"{DAYS[0]},{DAYS[5]}"
SWAP = {"contract": "variance_swap", "start": "2023-01-09", "expiry": "2023-01-16"}
WANTED = [
    SWAP | {"id": "Zürich-1", "side": "short", "strike": 20.5, "vega_notional": 102_500.0},
    SWAP | {"id": "b", "side": "long", "strike": 19.0, "vega_notional": 1500.0, "cap": 2.5},
]
NAKED = {"method": "none"}


@pytest.fixture
def sheet(tmp_path):
    def write(*lines, encoding="utf-8", **keys):
        (path := tmp_path / "book.csv").write_text("\n".join(lines) + "\n", encoding=encoding)
        return {"name": tmp_path.name, "underlying": "SIM", "trades_file": str(path)} | keys

    return write


def stored(keys):
    return programme_keys(load_programme(keys))


def as_written(keys):
    trades = [trade | {"opening_balance": True} for trade in WANTED]
    return stored({"name": keys["name"], "underlying": "SIM", "trades": trades})


@pytest.mark.parametrize(
    ("encoding", "lines"),
    [
        (
            "utf-8",
            [
                f"{HEADER},cap",
                f"Zürich-1,variance_swap,short,{SPAN},20.5,102500,",
                f"b,variance_swap,long,{SPAN},19,1500,2.5",
            ],
        ),
        (
            "cp1252",
            [
                "Offene Positionen;;;;;;;;",
                "Trade ID;Product;B/S;Trade Date;Maturity;Strike;Var Notional;Vega Notional;Cap",
                "Zürich-1;Var Swap;SELL;09.01.2023;16.01.2023;20,5%;2.500;102.400;-",
                ";;;;;;;;",
                "b;VarSwap;Buy;09.01.2023;16.01.2023;19;;1.500,00;2,5",
                "Total;;;;;;;103.900;",
            ],
        ),
        (
            "utf-16",
            [
                "ref\ttype\tstart\texpiry\tstrike\tvega notional\tcap\tNotes",
                "Zürich-1\tVariance Swap\t1/9/2023\t1/16/2023\t20.5\t($102,500)\tn/a\tcall them",
                "b\tvariance swap\t9 Jan 2023\t20230116\t19\t1,500\t2.5\t",
            ],
        ),
    ],
)
def test_a_sheet_reads_as_the_same_trades_however_it_is_spelt(sheet, encoding, lines):
    keys = sheet(*lines, encoding=encoding)
    assert stored(keys) == as_written(keys)


def test_a_workbook_with_two_sheets_of_trades_must_say_which(tmp_path):
    book, days = openpyxl.Workbook(), [datetime(2023, 1, 9), date(2023, 1, 16)]
    for page in book.create_sheet("Open"), book.create_sheet("Closed"):
        page.append(["id", "side", "start", "expiry", "strike", "vega_notional", "cap", "Desk"])
        for t in WANTED:
            page.append(
                [t["id"], t["side"], *days, t["strike"], t["vega_notional"], t.get("cap"), 7]
            )
    book.save(path := tmp_path / "book.xlsx")
    table = {"path": path, "defaults": {"contract": "variance_swap"}}
    keys = {"name": "x", "underlying": "SIM", "trades_file": table}
    for message, mend in [
        ("unknown column 'Desk'", {"ignore": ["desk"]}),
        ("trades in 'Open' and 'Closed'", {"sheet": "Opne"}),
        ("Did you mean 'Open'", {"sheet": "Open"}),
    ]:
        with pytest.raises(bt.BacktesterError, match=message):
            stored(keys)
        table |= mend
    assert stored(keys) == as_written(keys)


def test_dates_that_could_be_either_way_round_are_not_guessed(sheet):
    keys = sheet(HEADER, "a,variance_swap,long,01/02/2023,03/04/2023,20,1000")
    with pytest.raises(bt.BacktesterError, match=r"state date_order under \[trades_file\]"):
        stored(keys)
    keys["trades_file"] = {"path": keys["trades_file"], "date_order": "day_first"}
    assert stored(keys)["trades"][0]["expiry"] == "2023-04-03"


def test_all_wrong_rows_are_listed_at_once(sheet):
    faults = {
        f"a,variance_swap,long,{SPAN},20,1000,": None,
        f"a,variance_swap,long,{SPAN},20,2000,": "the id 'a' is also that of book.csv line 2",
        f"b,varience_swap,long,{SPAN},20,1000,": "Did you mean 'variance_swap'",
        f"c,variance_swap,pay,{SPAN},20,1000,": "its side is 'pay'",
        f"d,variance_swap,,{SPAN},20,1000,": "it has no side",
        f"e,variance_swap,long,{SPAN},20,-1000,": "its size is negative",
        f"f,variance_swap,long,{SPAN},,1000,": "it has no strike",
        f"g,variance_swap,long,{SPAN},#N/A,1000,": "'#N/A' under 'strike' is not a number",
        f"h,variance_swap,long,{SPAN},0.2,1000,": "write 20 for 0.2",
        f"i,variance_swap,long,{SPAN},400,1000,": "looks like a variance",
        f"j,variance_swap,long,{SPAN},20,,": "'vega_notional' is missing",
        f"k,variance_swap,long,{SPAN},20,1000,30": "a vega notional of 1,200, not 1,000",
        f"l,variance_swap,long,{SPAN},fair,,30": "needs the trade's strike",
        f"m,volatility_swap,long,{SPAN},20,,30": "has no variance notional",
        "n,variance_swap,long,2023-02-30,2023-03-17,20,1k,": "like 2019-01-31; '1k' under",
        "o,variance_swap,long,2023-03-17,2023-01-17,20,1000,": "must be after start",
        "p,,,,,,,": "it has no contract",
    }
    with pytest.raises(bt.BacktesterError) as caught:
        stored(sheet(f"{HEADER},variance_notional", *faults))
    heading, *lines = str(caught.value).splitlines()
    assert heading.endswith("book.csv: 16 of its 17 rows are wrong:")
    for number, (line, fault) in enumerate(zip(lines, [*faults.values()][1:], strict=True), 3):
        assert line.startswith(f"  book.csv line {number}: ")
        assert fault in line


def test_a_sheet_runs_as_its_trades_would_and_is_not_needed_again(db, sheet, tmp_path):
    rows = [
        "underlying,contract,side,start,expiry,strike,variance_notional,lots,counterparty,tags",
        f"SIM,var swap,sell,{SPAN},21,2500,,Fund A,flow; q1",
        f"share,var swap,buy,{SPAN},19,1000,,,",
        f"SIM,put,buy,{DAYS[1]},{DAYS[5]},99,,3,,",
    ]
    db.run(sheet(*rows[:2], rows[3], hedge=NAKED), first=DAYS[1], last=DAYS[1])
    later = f"MOVED,var swap,buy,{DAYS[2]},{DAYS[7]},20,1,,,"
    run = db.run(sheet(rows[0], later, rows[3], rows[1], hedge=NAKED))
    trades = run.view("trades").set_index("trade")
    assert set(trades.strategy) == {"SIM", "MOVED"}
    swap = trades.loc[f"SIM-variance_swap-{DAYS[0]}-{DAYS[5]}"]
    assert (swap.counterparty, swap.tags) == ("Fund A", "flow, q1")
    assert swap.payoff == approx(-2500 * (volatility(RETURNS) ** 2 - 21**2), abs=1)
    # After one return, four are to come at 20.
    seasoned = (volatility(RETURNS[:1]) ** 2 + 4 * 20**2) / 5
    assert swap.opening_balance == approx(-2500 * (seasoned - 21**2), abs=1500)
    pnl = run.view("pnl", trade=swap.name).total.sum()
    assert pnl == approx(swap.payoff - swap.opening_balance, abs=0.01)

    with pytest.raises(bt.BacktesterError, match="strategy 'SHARE' is new"):
        db.run(sheet(*rows, later, hedge=NAKED))
    (tmp_path / "book.csv").unlink()
    assert len(run.stress(DAYS[2], gap=-10)) > 0


def test_rows_join_the_strategy_of_their_name_or_copies_of_the_one_that_names_the_file(sheet):
    rows = (
        f"{n},variance_swap,long,{SPAN},20,1000,{on}" for n, on in enumerate(["A,", "B,", "A,AW"])
    )
    keys = sheet(f"{HEADER},underlying,root", *rows, underlying="B", costs={"spread": 0.5})

    def layout(keys):
        return [
            (s.name, s.underlying, s.root, s.hedge.method, s.costs.spread, [t.id for t in s.trades])
            for s in load_programme(keys).strategies
        ]

    assert layout(keys | {"strategy": [{"name": "a", "hedge": NAKED}]}) == [
        ("a", "A", None, "none", 0.5, ["0"]),
        ("B", "B", None, "replicate", 0.5, ["1"]),
        ("A-AW", "A", "AW", "replicate", 0.5, ["2"]),
    ]
    flow = {"name": "flow", "hedge": NAKED, "trades_file": keys.pop("trades_file")}
    assert layout(keys | {"strategy": [flow]}) == [
        ("flow", "B", None, "none", 0.5, ["1"]),
        ("flow-A", "A", None, "none", 0.5, ["0"]),
        ("flow-A-AW", "A", "AW", "none", 0.5, ["2"]),
    ]


def test_all_rows_that_the_market_refuses_are_listed(db, sheet):
    rows = [
        f"{HEADER},underlying",
        f"a,variance_swap,long,{DAYS[0]},2023-01-14,20,1000,SIM",
        f"b,variance_swap,long,{SPAN},20,1000,SIM",
        f"c,variance_swap,long,{DAYS[0]},{DAYS[1]},20,1000,SHARE",
    ]
    with pytest.raises(bt.BacktesterError, match=r"line 5: No data .* 'SHAER'"):
        db.run(sheet(*rows, f"d,variance_swap,long,{SPAN},20,1000,SHAER"))
    listed = r"2 trades .*\n  book.csv line 2: .*not a trading day.*\n  book.csv line 4: .*'c'"
    with pytest.raises(bt.BacktesterError, match=listed):
        db.run(keys := sheet(*rows))
    assert keys["name"] not in set(db.runs().iloc[:, 0])


def test_a_swap_that_opens_does_not_vouch_for_one_of_other_dates(db, sheet):
    rows = [
        f"a,variance_swap,long,{SPAN},20,1000",
        f"b,variance_swap,long,{DAYS[1]},{DAYS[4]},20,1000",
        f"c,variance_swap,long,{DAYS[2]},2023-01-14,20,1000",
    ]
    with pytest.raises(bt.BacktesterError, match=r"^book.csv line 4: .*'c'.*not a trading day"):
        db.run(keys := sheet(HEADER, *rows))
    assert keys["name"] not in set(db.runs().iloc[:, 0])


def test_a_book_that_one_underlying_cuts_short_says_which_row_did(exchange, sheet, tmp_path):
    rows = [
        f"a,variance_swap,long,{SPAN},20,1000,SIM",
        f"b,variance_swap,long,{DAYS[0]},{DAYS[4]},20,1000,THIN",
    ]
    keys = sheet(f"{HEADER},underlying", *rows, hedge=NAKED)
    with bt.open_database(shutil.copy(exchange, tmp_path)) as db:
        db.ingest(pd.concat(chain("THIN", day, 4) for day in range(2)))
        with pytest.warns(bt.BacktesterWarning, match=f"stops on {DAYS[1]}.*'THIN' needs .* for b"):
            db.run(keys)


def test_the_trades_of_one_day_are_rehearsed_on_one_market(db, sheet, monkeypatch):
    days, close = [], clock.MarketDay
    monkeypatch.setattr(clock, "MarketDay", lambda *a: days.append(a[1]) or close(*a))
    rows = (f"{n},variance_swap,long,{SPAN},20,1000" for n in range(20))
    run = db.run(sheet(HEADER, *rows, hedge=NAKED), last=DAYS[0])
    assert (len(run.view("trades")), days) == (20, [DAYS[0]] * 2)


def test_a_desks_headings_are_known_or_can_be_named(sheet):
    rows = [f"Zürich-1,variance_swap,S,{SPAN},20.5,102500,,", f"b,VarSwap,B,{SPAN},19,1500,2.5,"]
    keys = sheet("Deal No,Product,B/S,Deal Date,Exp,Strike,Vega,Cap,Qty", *rows)
    assert stored(keys) == as_written(keys)
    keys = sheet("id,contract,side,start,expiry,Strke,Vega Bnd,cap,Notes", *rows)
    with pytest.raises(bt.BacktesterError, match=r"mean 'strike'.*columns = .*ignore = ") as error:
        stored(keys)
    assert "vega_band" not in str(error.value)
    table = {
        "path": keys["trades_file"],
        "columns": {"Strke": "strike", "vega bnd": "vega_notinal"},
    }
    with pytest.raises(bt.BacktesterError, match="Did you mean 'vega_notional'"):
        stored(keys | {"trades_file": table})
    table["columns"]["vega bnd"] = "vega_notional"
    assert stored(keys | {"trades_file": table}) == as_written(keys)


def test_a_swaps_quantity_is_not_guessed_to_be_its_notional(sheet):
    keys = sheet(HEADER.replace("vega_notional", "Qty"), f"a,variance_swap,long,{SPAN},20,1000")
    with pytest.raises(bt.BacktesterError, match='"Qty" = "vega_notional"'):
        stored(keys)
