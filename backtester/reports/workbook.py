"""A table as an Excel workbook: formatted, filterable, and with a sheet that says what it is."""

import math
import re
from collections.abc import Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from backtester.reports.provenance import Provenance
from backtester.reports.table_values import MONEY, decimals_for
from backtester.spreadsheet_text import as_text
from backtester.store.ledger.ledger_views import QueryResult

_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_BOLD, _SHADED = Font(bold=True), PatternFill("solid", fgColor="E3E7EB")
_WRAPPED = Alignment(horizontal="left", vertical="top", wrap_text=True)
_FILTER_BUTTON, _WIDEST = 4, 60  # characters


def write_workbook(table: QueryResult, path: Path, provenance: Provenance) -> None:
    """Formats only round what is shown: each cell keeps every digit."""
    book = Workbook(write_only=True)
    sheet = book.create_sheet("ledger")
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(len(table.columns))}{len(table.rows) + 1}"
    formats = []
    for number, name in enumerate(table.columns):
        values = [row[number] for row in table.rows]
        formats.append(_number_format(name, values))
        width = max(len(name) + _FILTER_BUTTON, _width(values, formats[-1]))
        sheet.column_dimensions[get_column_letter(number + 1)].width = min(width, _WIDEST)
    sheet.append([_cell(sheet, name, font=_BOLD, fill=_SHADED) for name in table.columns])
    for row in table.rows:
        cells = zip(row, formats, strict=True)
        sheet.append([_cell(sheet, value, shown) for value, shown in cells])
    if provenance:
        about = book.create_sheet("about")
        about.column_dimensions["A"].width, about.column_dimensions["B"].width = 26, 100
        for label, fact in provenance:
            heading = _cell(about, label, font=_BOLD, alignment=_WRAPPED)
            about.append([heading, _cell(about, fact, alignment=_WRAPPED)])
    book.save(path)


def _number_format(name: str, values: Sequence[Any]) -> str | None:
    """Whole numbers are left alone, since they may be years or identifiers."""
    if not any(isinstance(value, float) for value in values):
        return None
    return "#,##0." + "0" * (
        2 if name in MONEY and _largest(values) >= 100 else decimals_for(values)
    )


def _largest(values: Sequence[Any]) -> float:
    return max((abs(v) for v in values if isinstance(v, float) and math.isfinite(v)), default=0.0)


def _width(values: Sequence[Any], number_format: str | None) -> int:
    """Excel hides a number or a date that is too wide for its column."""
    if number_format:
        places = len(number_format.partition(".")[2])
        return len(f"-{_largest(values):,.{places}f}") + 2
    return max((len(str(value)) for value in values), default=0) + 2


def _cell(sheet: Any, value: Any, number_format: str | None = None, **styles: Any) -> Any:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if isinstance(value, datetime):
        value = value.replace(tzinfo=None)  # the ledger's times are UTC, and Excel has no zones
    elif not isinstance(value, int | float | date):
        value = _NOT_XML.sub("?", str(value))
    cell = WriteOnlyCell(sheet, value)
    if isinstance(value, str):
        cell.data_type = "s"  # openpyxl takes text that starts with = for a formula
        if as_text(value) != value:
            cell.quotePrefix = True  # and Excel would, once the cell was edited
    elif number_format and not isinstance(value, date):
        cell.number_format = number_format
    for name, style in styles.items():
        setattr(cell, name, style)
    return cell
