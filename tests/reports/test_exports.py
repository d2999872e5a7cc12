import json
from datetime import date, datetime

import openpyxl
import pyarrow.parquet as pq
import pytest

from backtester.reports.export import export
from backtester.reports.table_values import with_dates
from backtester.store.ledger.ledger_views import QueryResult
from tests.command import backtester, query
from tests.reports.stored import CRASH_DAY, MARKUP


def test_a_workbook_has_formats_a_filter_and_its_provenance(ledger, tmp_path):
    path = tmp_path / "t.xlsx"
    words = "ledger", "attribution", "book", "--cause", "jump", "--by", "day"
    assert backtester(*words, "--db", ledger, "--out", path).status == 0
    book = openpyxl.load_workbook(path)
    sheet = book["ledger"]
    assert sheet.auto_filter.ref == f"A1:B{sheet.max_row}"
    assert sheet["A1"].font.bold
    assert (sheet["A2"].number_format, sheet["B2"].number_format) == ("yyyy-mm-dd", "#,##0.00")
    [run] = query(ledger, "SELECT * FROM runs WHERE run = 'book'")
    about = dict(book["about"].values)
    assert about["Contents"] == "The ledger's attribution; causes: jump; by: day"
    assert (about["Database"], about["Run"]) == (str(ledger), "book")
    assert about["Booked to"].date().isoformat() == run["last_day"]
    assert about["Fingerprint of its data"] == run["data_fingerprint"]


def test_a_query_is_exported_with_its_dates(ledger, tmp_path):
    sql = f"SELECT run, MAX(date) AS latest FROM pnl WHERE date <= '{CRASH_DAY}' GROUP BY run"
    for name in "t.xlsx", "t.parquet":
        assert backtester("sql", sql, "--db", ledger, "--out", tmp_path / name).status == 0
    book, table = openpyxl.load_workbook(tmp_path / "t.xlsx"), pq.read_table(tmp_path / "t.parquet")
    assert dict(book["ledger"].values)[MARKUP] == datetime.fromisoformat(str(CRASH_DAY))
    assert {"run": MARKUP, "latest": date.fromisoformat(str(CRASH_DAY))} in table.to_pylist()
    assert ("Contents", sql) in list(book["about"].values)
    assert ["Contents", sql] in json.loads(table.schema.metadata[b"backtester"])


def test_a_column_of_mixed_types_is_refused_by_name(ledger, tmp_path):
    sql = "SELECT 1 AS mixed UNION ALL SELECT 'one'"
    said = backtester("sql", sql, "--db", ledger, "--out", tmp_path / "t.parquet").err
    assert "'mixed' holds values of several types" in said
    assert list(tmp_path.iterdir()) == []


def test_a_missing_number_is_exported_as_missing(tmp_path):
    for name in "t.xlsx", "t.json":
        export(QueryResult(["a", "b"], [(float("nan"), 1.5)]), tmp_path / name)
    assert json.loads((tmp_path / "t.json").read_text()) == [{"a": None, "b": 1.5}]
    assert list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.values)[1] == (None, 1.5)


@pytest.mark.parametrize(
    ("column", "cells", "expected"),
    [
        ("day", ["2019-01-02", None], [date(2019, 1, 2), None]),
        ("at", ["2019-01-02 03:04:05.000000"], [datetime(2019, 1, 2, 3, 4, 5)]),
        ("trade", ["2019-01-02"], ["2019-01-02"]),
        ("day", ["2019-01-02", "2019-02-30"], ["2019-01-02", "2019-02-30"]),
        ("month", ["2019-01"], ["2019-01"]),
        ("day", [], []),
    ],
)
def test_only_a_column_of_dates_becomes_dates(column, cells, expected):
    assert with_dates([column], [(cell,) for cell in cells]) == [(each,) for each in expected]
