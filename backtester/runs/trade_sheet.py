"""A sheet of trades, read with the tolerance that market data gets, into each row's keys."""

import re
from collections.abc import Iterator
from dataclasses import fields
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args, get_origin, get_type_hints

from backtester.errors import DataError, ProgrammeError, unknown
from backtester.hedging.settings import ProgrammeTable
from backtester.ingest.files.cells import CellReader, trimmed
from backtester.ingest.files.containers import sheets_in
from backtester.ingest.files.parsing import CURRENCY_SIGNS, MISSING, DateOrder, DecimalMark
from backtester.ingest.files.sheet import Sheet, cell_text
from backtester.ingest.layout import Header, Layout, Spelling, plain
from backtester.instruments.contract import CONTRACTS, Contract
from backtester.strategies.terms import Trade

FAIR = "fair"
"""In place of a strike, so that a blank is never taken for it."""

_OTHER_HEADINGS = {
    "id": "trade id|trade|trade ref|trade number|trade no|ref|ref no|reference|deal|deal id|deal no"
    "|deal number|deal ref|ticket",
    "underlying": "symbol|ticker|underlier|underlyer|index|und|undl|ul",
    "contract": "product|type|trade type|product type|instrument",
    "side": "buy/sell|b/s|long/short|l/s|direction|dir",
    "start": "start date|trade date|deal date|dealt|effective date",
    "expiry": "expiry date|exp|exp date|expiration|expiration date|maturity|maturity date"
    "|end|end date",
    "strike": "strike vol|vol strike|volatility strike|strike price",
    "vega_notional": "vega|vega amount|vega amt|vega ntl",
    "variance_notional": "var notional|var amount|var units|variance amount|variance units",
    "lots": "contracts|qty|quantity",
    "counterparty": "cpty|cpy|ctpy|client",
    "currency": "ccy",
    "tags": "tag",
    "unwind": "unwind date",
    "observation_start": "observation start date",
}
_SHEET_KEYS = {"underlying": str, "root": str, "variance_notional": float}
_REMARKS = "note", "notes", "comment", "comments", "remark", "remarks", "description", "trader"
_NOT_COLUMNS = "place", "legs", "observation"
_FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "0"), False
)
_TOTAL = re.compile(r"(grand |sub-?)?totals?\b", re.IGNORECASE)
_LEAST_HEADINGS = 3
_LEAST_LIKENESS = 0.75


class TradesFile(ProgrammeTable):
    """The table `trades_file`."""

    path: str
    """The CSV or Excel file, relative to the programme."""
    sheet: str | None = None
    """The sheet of a workbook. By default, the one that has trades."""
    ignore: list[str] = []  # noqa: RUF012
    """Headings of columns to pass over, such as ["Desk", "Status"]. Any other unknown column is
    refused."""
    defaults: dict[str, Any] = {}  # noqa: RUF012
    """Values for blank or absent columns, such as { contract = "variance_swap" }."""
    date_order: DateOrder | None = None
    """How to read a date such as 03/04/2019. It is needed only if no cell shows the order."""
    decimal: DecimalMark | None = None
    """The decimal mark. It is needed only if no cell shows it."""
    columns: dict[str, str] = {}  # noqa: RUF012
    """The key that each of your own headings stands for, such as { "Size" = "vega_notional" }."""


class TradeRow(NamedTuple):
    """`keys` has None for a blank cell, and nothing for one that is among the `faults`."""

    place: str
    keys: dict[str, Any]
    faults: list[str]


def read_trade_rows(path: Path, table: TradesFile) -> list[TradeRow]:
    """A fault of the whole file raises. Those of single cells are handed on."""
    found: dict[str, list[TradeRow]] = {}
    others = []
    try:
        known = _keys_by_heading(table.columns)
        for sheet in sheets_in(path):
            if table.sheet is not None and plain(sheet.member) != plain(table.sheet):
                others.append(sheet.member)
            elif (row := _header_row(sheet, known)) is not None:
                found[sheet.member] = list(_SheetReader(sheet, row, table).rows())
        if len(found) > 1:
            raise DataError(
                f"it has trades in {' and '.join(map(repr, found))}. Name one as the `sheet` of "
                "[trades_file]."
            )
        if others and not found:
            raise DataError(
                f"no trades are in that sheet: {unknown('sheet', table.sheet or '', others)}"
            )
        if not found:
            raise DataError(
                "no row is a header. It needs columns such as contract, side, start, expiry, "
                "strike and vega_notional. If yours have other headings, say what they are under "
                '[trades_file], as in columns = { "My heading" = "vega_notional" }.'
            )
        [rows] = found.values()
        if not rows:
            raise DataError("it has a header, and no trades.")
    except OSError as error:
        raise ProgrammeError(f"{path} cannot be read: {error.strerror}.") from None
    except DataError as error:
        raise ProgrammeError(f"{path}: {error}") from None
    return rows


class _SheetReader:
    def __init__(self, sheet: Sheet, row: int, table: TradesFile) -> None:
        self._sheet, self._row, self._headings = sheet, row, sheet.top[row]
        self._types = _column_types()
        self._columns = _columns(self._headings, table)
        # The cell reader settles the order of dates and the decimal mark from these columns.
        telling = {
            key: position
            for key, position in self._columns.items()
            if key in ("start", "expiry") or self._types[key] in (int, float)
        }
        header = Header(Layout("trades", "chain", {}), sheet, row, telling)
        spelling = Spelling(table.date_order, table.decimal)
        self._cells = CellReader(header, spelling, False, stated_in="under [trades_file]")

    def rows(self) -> Iterator[TradeRow]:
        width = len(self._headings)
        for block in self._sheet.blocks(self._row + 1, width, range(width)):
            columns = (column.to_pylist() for column in block.columns)
            for line, *row in zip(block.lines.tolist(), *columns, strict=True):
                texts = [trimmed(cell_text(cell)) or "" for cell in row]
                if self._is_trade(texts):
                    yield self._typed(line, texts)

    def _is_trade(self, texts: list[str]) -> bool:
        """It is not blank, a remark, a total or the header again."""
        filled = [text for text in texts if text]
        if not filled or texts == [heading.strip() for heading in self._headings]:
            return False
        terms = (texts[self._columns[key]] for key in ("start", "expiry") if key in self._columns)
        if any(text not in ("", filled[0]) for text in terms):
            return True
        is_remark = len(filled) == 1 and (filled[0].startswith("#") or " " in filled[0])
        return not (is_remark or _TOTAL.match(filled[0]))

    def _typed(self, line: int, texts: list[str]) -> TradeRow:
        unit = "line" if self._sheet.delimiter else "row"
        row = TradeRow(f"{self._sheet.name} {unit} {line}", {}, [])
        for key, position in self._columns.items():
            try:
                row.keys[key] = self._value(key, texts[position])
            except (ValueError, OverflowError):
                wanted = {date: "a date like 2019-01-31", bool: "yes or no", int: "a whole number"}
                row.faults.append(
                    f"{texts[position][:60]!r} under {self._headings[position].strip()!r} is not "
                    f"{wanted.get(self._types[key], 'a number')}"
                )
        numbers = (texts[at] for key, at in self._columns.items() if self._types[key] is float)
        signs = sorted({sign for text in numbers for sign in CURRENCY_SIGNS if sign in text})
        if len(signs) > 1:
            row.faults.append(f"its amounts are in both {' and '.join(signs)}")
        elif signs and not row.keys.get("currency"):
            row.keys["currency"] = signs[0]
        return row

    def _value(self, key: str, text: str) -> Any:
        kind = self._types[key]
        if kind is str:  # a counterparty may well be called NA
            return None if text in ("", "-") else text
        if text.lower() in MISSING and not text.startswith("#"):  # #N/A is a formula that failed
            return None
        if kind is list:
            return [tag.strip() for tag in re.split("[,;|]", text) if tag.strip()] or None
        if kind is Literal:
            return text.lower()
        if kind is bool and text.lower() in _FLAGS:
            return _FLAGS[text.lower()]
        if kind is bool or text.startswith("#"):
            raise ValueError(text)
        if kind is date:
            return self._cells.day(text)
        if key == "strike" and text.lower() == FAIR:
            return FAIR
        number = self._cells.number(text.removesuffix("%") if key == "strike" else text)
        if kind is int and not number.is_integer():
            raise ValueError(text)
        return int(number) if kind is int else number


def _header_row(sheet: Sheet, known: dict[str, str]) -> int | None:
    for number, cells in enumerate(sheet.top):
        if (
            len({known[heading] for heading in map(plain, cells) if heading in known})
            >= _LEAST_HEADINGS
        ):
            return number
    return None


def _columns(headings: list[str], table: TradesFile) -> dict[str, int]:
    """Each key's position. A column that is not understood may be a term, so it is refused."""
    known, remarks = _keys_by_heading(table.columns), {*_REMARKS} - {*map(plain, table.columns)}
    passed_over = {"", *remarks, *map(plain, table.ignore)}
    columns: dict[str, int] = {}
    strangers = []
    for position, heading in enumerate(headings):
        if plain(heading) in passed_over:
            continue
        if not (key := known.get(plain(heading))):
            strangers.append(heading.strip())
        elif columns.setdefault(key, position) != position:
            raise DataError(
                f"the columns {headings[columns[key]]!r} and {heading!r} both give `{key}`. "
                "Rename one, or list it in `ignore` under [trades_file]."
            )
    if strangers:
        raise DataError(_unknown_columns(strangers, taken={*columns}))
    if "expiry" not in columns:
        raise DataError("it has no column `expiry`.")
    return columns


def _unknown_columns(strangers: list[str], taken: set[str]) -> str:
    """It suggests only the terms of a deal, and none that another column gives."""
    terms = {"premium", *_OTHER_HEADINGS, *_SHEET_KEYS}.union(
        *map(_contract_types, CONTRACTS.values())
    )
    free = {name: key for name, key in _keys_by_heading({}).items() if key in terms - taken}
    said, example = [], None
    for name in strangers:
        near = [free[match] for match in get_close_matches(plain(name), free, 1, _LEAST_LIKENESS)]
        said.append(f"unknown column {name!r}." + (f" Did you mean {near[0]!r}?" if near else ""))
        example = example or (f'"{name}" = "{near[0]}"' if near else None)
    example = example or '"My heading" = "vega_notional"'
    return (
        f"{' '.join(said)} Under [trades_file], say which key of [[trades]] a column holds, as in "
        f"columns = {{ {example} }}. Only if it is no size or term of the trades, put it in "
        f"ignore = {strangers}."
    )


def _keys_by_heading(own: dict[str, str]) -> dict[str, str]:
    """The user's `own` headings overrule the usual ones."""
    keys = _column_types()
    if strangers := [key for key in own.values() if key not in keys]:
        raise DataError(f"in `columns` under [trades_file], {unknown('key', strangers[0], keys)}")
    others = {plain(h): key for key, text in _OTHER_HEADINGS.items() for h in text.split("|")}
    return others | {plain(key): key for key in keys} | {plain(h): key for h, key in own.items()}


def _column_types() -> dict[str, Any]:
    """Of a trade's keys, and those of every contract in scope."""
    types: dict[str, Any] = {}
    for kind in CONTRACTS.values():
        types |= _contract_types(kind)
    types |= {key: _cell_type(field.annotation) for key, field in Trade.model_fields.items()}
    return {key: kind for key, kind in types.items() if key not in _NOT_COLUMNS} | _SHEET_KEYS


def _contract_types(kind: type[Contract]) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: _cell_type(hints[field.name]) for field in fields(kind)}


def _cell_type(annotation: Any) -> Any:
    """The first plain type within it."""
    if annotation in (bool, int, float, date, str):
        return annotation
    if (origin := get_origin(annotation)) in (list, Literal):
        return origin
    return next(filter(None, map(_cell_type, get_args(annotation))), None)
