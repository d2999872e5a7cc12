import pytest

import backtester as bt
from tests.live.desk import CLOSES, DAYS, ON_PAPER, closes, ledger

FILL = f"date,symbol,side,lots,price\n{DAYS[1]},SPXW190111P02400000,buy,2,9.5\n"


def with_a_fill(desk):
    """For a coming day, so that it causes no restatement."""
    desk.book(DAYS[0])
    assert desk.run("fills", "import", "live", desk.write("fills.csv", FILL)).status == 0


@pytest.mark.parametrize("command", ["run", "delete"])
def test_desk_records_go_only_when_a_flag_says_so(desk, command):
    with_a_fill(desk)
    before = ledger(desk.db), desk.sql("SELECT * FROM desk_fills")
    words = ("run", desk.programme, "--replace") if command == "run" else ("delete", "live")
    refused = desk.run(*words)
    assert refused.status == 1
    assert "holds 1 desk fill and 1 issued ticket, " in refused.err
    assert (ledger(desk.db), desk.sql("SELECT * FROM desk_fills")) == before
    assert desk.run(*words, "--discard-desk-records").status == 0
    assert desk.sql("SELECT * FROM ledger_desk_fills") == []
    assert desk.sql("SELECT run FROM runs") == ([("live",)] if command == "run" else [])


def test_python_keeps_a_restatement_likewise(desk):
    desk.flags = ON_PAPER  # whose tickets are no desk's
    desk.book(DAYS[0])
    desk.drop("SPX-fixed.csv", closes(DAYS[:1], **{str(DAYS[0]): CLOSES[DAYS[0]] + 1}))
    desk.daily(DAYS[0])
    desk.run("restate", "live")
    with bt.open_database(desk.db) as db:
        with pytest.raises(bt.BacktesterError, match="holds 1 restatement, "):
            db.run(desk.programme, replace=True)
        with pytest.raises(bt.BacktesterError, match="holds 1 restatement, "):
            db.delete("live")
        with pytest.raises(bt.BacktesterError, match="add --replace"):
            db.run(desk.programme, discard_desk_records=True)
        db.delete(db.run(desk.programme, replace=True, discard_desk_records=True))
        assert db.runs().empty


def test_a_deleted_run_leaves_the_others_and_its_name_starts_afresh(any_desk):
    desk = any_desk
    desk.book(DAYS[0])
    desk.run("run", desk.programme, "--name", "other")
    before = ledger(desk.db), ledger(desk.db, "other")
    assert "Did you mean 'live'" in desk.run("delete", "liv").err
    assert "holds 1 issued ticket, " in desk.run("delete", "live").err
    assert desk.run("delete", "live", "--discard-desk-records").status == 0
    assert desk.sql("SELECT DISTINCT run FROM journal") == [("other",)]
    assert desk.sql("SELECT * FROM attempts") == desk.sql("SELECT * FROM batch_told") == []
    assert desk.daily(DAYS[0]).status == 0
    assert (ledger(desk.db), ledger(desk.db, "other")) == before


@pytest.mark.parametrize("command", ["run", "delete"])
@pytest.mark.parametrize("is_marked", [True, False])
def test_a_new_run_sets_the_old_ones_files_aside(desk, command, is_marked):
    def files(name):
        folder = desk.out / name
        return {path.relative_to(folder): path.read_bytes() for path in folder.glob("*/*")}

    desk.book(DAYS[0])
    (desk.out / "live" / str(DAYS[0]) / "restated-3.csv").write_text("issued")
    issued = files("live")
    if not is_marked:
        (desk.out / "live" / ".run").unlink()
    desk.write("live.toml", desk.programme.read_text().replace("100_000", "50_000"))
    words = ("run", desk.programme, "--replace") if command == "run" else ("delete", "live")
    assert desk.run(*words, "--discard-desk-records").status == 0
    assert "live.earlier-1" in desk.daily(DAYS[0]).out
    assert "folder_set_aside" in desk.alerts(DAYS[0])
    assert {path.name for path in files("live")} == {"ticket.csv", "summary.txt", "summary.json"}
    if not is_marked:
        (desk.out / "live" / ".run").unlink()
    desk.book(DAYS[1])
    assert files("live.earlier-1") == issued
    assert sorted(path.name for path in desk.out.iterdir()) == ["live", "live.earlier-1"]
