"""`ingest` and `data` as a user runs them, with mappings and settings."""

from datetime import date

import pytest

from backtester.errors import DataError
from backtester.ingest.load import Status, ingest_paths
from backtester.store.database import Database
from tests.command import backtester
from tests.ingest import simulated
from tests.ingest.desk import Desk, as_stored
from tests.ingest.simulated import DAY, NEXT_DAY, chain, closes, own
from tests.postgres import postgres_url  # noqa: F401

FOREIGN = simulated.text(
    [
        ("Trade Day", "Ticker", "Maturity", "Right", "Exercise Price", "Buy", "Sell"),
        *((o.date, o.root, o.expiry, o.type, o.strike, o.bid, o.ask) for o in chain()),
    ]
)


def run(desk, *arguments):
    return backtester(*arguments, "--db", desk.db.location.path)


def test_one_bad_file_does_not_stop_a_folder_and_the_status_tells(desk):
    desk.write("a.csv", own(chain()))
    desk.write("b.csv", "x,y\n1,2\n")
    desk.write("sub/c.csv", own(chain(NEXT_DAY)))
    desk.write("README.md", "Not data.")
    result = run(desk, "ingest", desk.folder, desk.folder / "absent.csv")
    assert result.status == 1
    assert "b.csv: unknown layout" in result.err
    assert "absent.csv: there is no such file" in result.err
    assert desk.quotes() == as_stored(chain() + chain(NEXT_DAY))
    again = run(desk, "ingest", desk.folder / "a*.csv", "--format", "json")
    assert [row["status"] for row in again.rows] == ["unchanged"]


def test_a_folder_with_no_data_is_a_mistake(desk):
    result = run(desk, "ingest", desk.folder)
    assert result.status == 1
    assert "no market data" in result.err


def test_progress_reports_each_file(desk):
    paths = [desk.write(f"{day}.csv", own(chain(day))) for day in (DAY, NEXT_DAY)]
    seen = []
    outcomes = ingest_paths(desk.db, paths, progress=seen.append)
    done = [(p.files_done, p.files, p.outcome) for p in seen if p.outcome]
    assert done == [(1, 2, outcomes[0]), (2, 2, outcomes[1])]


def test_one_date_cannot_override_files_of_two_days(desk):
    paths = [desk.write(f"{day}.csv", own(chain(day))) for day in (DAY, NEXT_DAY)]
    assert [outcome.failed for outcome in ingest_paths(desk.db, paths, day=DAY)] == [False, True]
    assert desk.quotes() == as_stored(chain())


def test_data_shows_coverage_gaps_and_quarantined_days(desk):
    junk = [option._replace(bid=0, ask=0) for option in chain(NEXT_DAY)]
    desk.load(simulated.optionmetrics(chain() + junk + chain(date(2019, 1, 22))))
    desk.load(closes([2582, 2610]), "spx.csv")
    rows = run(desk, "data", "--format", "json").rows
    assert [(row["kind"], row["first"], row["last"], row["days"]) for row in rows] == [
        ("chains", "2019-01-14", "2019-01-22", 2),
        ("closes", "2019-01-14", "2019-01-15", 2),
        ("quarantined", "2019-01-15", "2019-01-15", 1),
        ("gap", "2019-01-16", "2019-01-18", 3),
        ("no fixing", "2019-01-22", "2019-01-22", 1),
        ("set aside", None, None, None),
    ]
    assert "only 0 of 60 quotes are usable" in run(desk, "data", "^gspc").out
    assert "Did you mean 'SPX'" in run(desk, "data", "SPY").err
    files = run(desk, "data", "--files", "--format", "json").rows
    assert [row["layout"] for row in files] == ["optionmetrics", "closes"]


def test_the_mapping_shown_for_an_unknown_layout_works(desk):
    example = desk.refusal(FOREIGN).partition("):\n")[2]
    desk.load(FOREIGN, layout=desk.write("vendor.toml", example))
    assert desk.quotes() == as_stored(chain())


def test_a_mapping_in_the_folder_serves_its_files_and_states_their_spelling(desk):
    desk.write(
        "vendor.toml",
        'encoding = "cp1251"\ndate_order = "day_first"\ndecimal = ","\ncall = "колл"\n'
        'strike_scale = 0.01\n[columns]\ndate = "День"\nexpiry = "Срок"\ntype = "Вид"\n'
        'strike = "Цена"\nbid = "B"\nask = "A"\n',
    )
    content = "День;Срок;Вид;Цена;B;A\n04/01/2019;01/02/2019;колл;15.000;1,250;1,350\n"
    desk.write("xyz.csv", content.encode("cp1251"))
    ingest_paths(desk.db, desk.folder)
    assert desk.quotes() == {("2019-01-04", "XYZ", "XYZ", "2019-02-01", "call", 150, 1.25, 1.35)}


def test_a_file_with_no_header_is_mapped_by_position(desk):
    mapping = desk.write("m.toml", 'kind = "closes"\n[columns]\ndate = 1\nclose = 3\n')
    desk.load("2019-01-14,1,2582.61\n", "spx.csv", layout=mapping)
    assert desk.values("closes") == {("SPX", "2019-01-14"): 2582.61}


@pytest.mark.parametrize(
    ("mapping", "words"),
    [
        ("[columns", "not valid TOML"),
        ('date_ordre = "day_first"', "Did you mean 'date_order'"),
        ('decimal = ";"', "must be one of"),
        ('encoding = "klingon"', "cp1251"),
        ('[columns]\nstirke = "K"', "Did you mean 'strike'"),
        ('kind = "closes"\n[columns]\ndate = "D"', "needs close or value"),
    ],
)
def test_a_wrong_mapping_is_explained(desk, mapping, words):
    with pytest.raises(DataError, match=words):
        desk.attempt(FOREIGN, layout=desk.write("m.toml", mapping))


def test_a_named_layout_says_what_the_file_lacks(desk):
    assert "lacks 'exdate'" in desk.refusal(own(chain()), layout="optionmetrics")
    assert (
        "Did you mean 'optionmetrics'" in run(desk, "ingest", ".", "--layout", "optionmetric").err
    )


def test_market_settings_go_in_before_the_data_beside_them(desk):
    holiday = date(2019, 1, 21)
    desk.write(
        "a.csv", own(chain(holiday, underlying="SX5E", series=[("OESX", date(2019, 2, 15))]))
    )
    desk.write("z.toml", '[underlyings.SX5E]\ncalendar = "weekdays"\ncurrency = "EUR"\n')
    assert [outcome.status for outcome in ingest_paths(desk.db, desk.folder)] == [Status.loaded] * 2
    assert desk.market("SX5E").chain_span() == (holiday, holiday)


def test_postgresql_stores_what_sqlite_does(desk, postgres_url, tmp_path):  # noqa: F811
    junk = [option._replace(bid=0, ask=0) for option in chain(NEXT_DAY)]
    files = [
        own(chain()[::2]), own(chain()[1::2]), own(chain(vol=0.3)), simulated.l2(chain(vol=0.3)),
        own(junk), closes([2582, 2610]), closes([2583]), "DATE,DGS1\n2019-01-14,2.5\n",
        "date,expiry,variance_swap\n2019-01-14,2019-02-15,20\n", own(chain(spot=25)),
    ]  # fmt: skip
    with Database.open(postgres_url) as db:
        desks = desk, Desk(db, tmp_path)
        for content in files:
            assert len({one.attempt(content, "spx.csv").status for one in desks}) == 1
        assert desks[1].quotes() == desk.quotes() == as_stored(chain(vol=0.3))
    shown = backtester("data", "--db", postgres_url, "--format", "json")
    assert shown.rows == run(desk, "data", "--format", "json").rows
