"""A table as a CSV, JSON, Parquet or Excel file, chosen by its suffix."""

import csv
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from backtester.errors import BacktesterError, unknown
from backtester.reports.provenance import Provenance
from backtester.saving import replacing
from backtester.spreadsheet_text import as_text
from backtester.store.ledger.ledger_views import QueryResult

EXCEL_ROWS = 1_048_576


def check_name(path: Path) -> None:
    """Call it before long work, so that a slip in the name does not waste that."""
    if path.suffix.lower() not in _WRITERS:
        raise BacktesterError(f"{path}: {unknown('file type', path.suffix, _WRITERS)}")


def export(table: QueryResult, path: Path, provenance: Provenance = ()) -> None:
    """Excel and Parquet have a place for the `provenance`; CSV and JSON hold the rows alone."""
    check_name(path)
    rows = [tuple(map(_none_if_missing, row)) for row in table.rows]
    with replacing(path) as draft:
        _WRITERS[path.suffix.lower()](QueryResult(table.columns, rows), draft, provenance)


def _none_if_missing(cell: Any) -> Any:
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _csv(table: QueryResult, path: Path, _: Provenance) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(as_text, row) for row in (table.columns, *table.rows))


def _json(table: QueryResult, path: Path, _: Provenance) -> None:
    records = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
    path.write_text(json.dumps(records, indent=1, default=str, ensure_ascii=False), "utf-8")


def _parquet(table: QueryResult, path: Path, provenance: Provenance) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = {}
    for number, name in enumerate(table.columns):
        try:
            columns[name] = pa.array([row[number] for row in table.rows])
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            raise BacktesterError(
                f"The column {name!r} holds values of several types, which Parquet cannot. CAST "
                "it to one, or write a .csv or .xlsx file."
            ) from None
    metadata = {"backtester": json.dumps(provenance, default=str)} if provenance else None
    pq.write_table(pa.table(columns, metadata=metadata), path)


def _excel(table: QueryResult, path: Path, provenance: Provenance) -> None:
    from backtester.reports.workbook import write_workbook

    if len(table.rows) >= EXCEL_ROWS:
        raise BacktesterError(
            f"A spreadsheet cannot hold {len(table.rows):,} rows. Filter or group them, or write "
            "a .parquet or .csv file."
        )
    write_workbook(table, path, provenance)


_WRITERS: dict[str, Callable[[QueryResult, Path, Provenance], None]] = {
    ".csv": _csv, ".json": _json, ".parquet": _parquet, ".xlsx": _excel,
}  # fmt: skip
