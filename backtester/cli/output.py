"""Tables to standard output; progress and warnings to standard error."""

import csv
import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

from backtester.cli.options import Format
from backtester.cli.progress import clear_of_progress
from backtester.reports.table_values import decimals_for
from backtester.spreadsheet_text import as_text

if TYPE_CHECKING:
    from backtester.reports.page import Table

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def warn(message: str) -> None:
    with clear_of_progress():
        print(_CONTROL_CHARACTERS.sub("?", message), file=sys.stderr)


def print_table(
    columns: Sequence[str],
    rows: Iterable[Sequence[Any]],
    style: Format,
    decimals: Sequence[int | None] | None = None,
) -> None:
    """CSV and JSON keep every digit; the table rounds for the eye and never cuts a cell short."""
    cells = ([None if _is_missing(cell) else cell for cell in row] for row in rows)
    if style is Format.csv:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(as_text, columns))
        writer.writerows(map(as_text, row) for row in cells)
    elif style is Format.json:
        records = [dict(zip(columns, row, strict=True)) for row in cells]
        print(json.dumps(records, indent=1, default=str, ensure_ascii=False))
    else:
        _print_aligned(columns, list(cells), decimals or [None] * len(columns))


def print_titled(tables: Iterable["Table"], remarks: Iterable[str] = ()) -> None:
    """A page's tables, as they are shown there."""
    for table in tables:
        print(f"\n{_cell_text(table.title, 0)}")
        headings, *rows = table.as_text()
        print_table(headings, rows, Format.table)
    for remark in remarks:
        print(f"\n{fill(remark, 100)}")


def _is_missing(cell: Any) -> bool:
    return isinstance(cell, float) and not math.isfinite(cell)


def _print_aligned(
    columns: Sequence[str], rows: list[list[Any]], decimals: Sequence[int | None]
) -> None:
    # Rich's tables take seconds over a year of positions, and wrap numbers to fit a terminal.
    laid_out = [
        _column(name, [row[i] for row in rows], decimals[i]) for i, name in enumerate(columns)
    ]
    for line in zip(*laid_out, strict=True):
        print("  ".join(line).rstrip())


def _column(name: str, cells: list[Any], places: int | None) -> list[str]:
    present = [cell for cell in cells if cell is not None]
    if places is None:
        places = decimals_for(present)
    texts = [_cell_text(cell, places) for cell in cells]
    width = max(map(len, [name, *texts]))
    numeric = bool(present) and all(isinstance(cell, int | float) for cell in present)
    align = str.rjust if numeric else str.ljust
    return [align(text, width) for text in (name, "-" * width, *texts)]


def _cell_text(cell: Any, places: int) -> str:
    if isinstance(cell, float):
        return f"{cell:z,.{places}f}"
    return "" if cell is None else _CONTROL_CHARACTERS.sub("?", str(cell).replace("\n", " "))
