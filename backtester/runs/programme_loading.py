"""A user's programme, with each `trades_file` replaced by its rows.

The rows become ordinary `[[trades]]`, so a stored run never needs the file again.
"""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from backtester.errors import ProgrammeError
from backtester.register import in_scope
from backtester.strategies.defaults import OPEN_ENDED
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import (
    named_plugins,
    parse_programme,
    parse_table,
    written_keys,
)

if TYPE_CHECKING:
    from backtester.runs.sheet_trades import SheetTrade

Keys = dict[str, Any]
ProgrammeSource = str | Path | Mapping[str, Any]
"""A TOML file, or its keys."""

_FILE = "trades_file"
_TRADED = "trades", *OPEN_ENDED


def load_programme(programme: ProgrammeSource, name: str | None = None) -> Programme:
    """This runs its plugins."""
    return parse_programme(*load_keys(programme, name))


def load_keys(programme: ProgrammeSource, name: str | None = None) -> tuple[Keys, str, Path]:
    """The keys as written; what messages call them; and the folder that their paths start from."""
    if isinstance(programme, Mapping):
        keys = {**programme, **({} if name is None else {"name": name})}
        origin, folder = "The programme", Path()
    else:
        path = Path(programme)
        keys, origin, folder = written_keys(path, name), str(path), path.parent
    return with_trade_files(keys, origin, folder), origin, folder


def with_trade_files(written: Mapping[str, Any], origin: str, folder: Path) -> Keys:
    """A file that names underlyings or roots makes a book, with a strategy for each.

    It does so even if it names just one, so that a row on another can be added later.
    """
    tables = written.get("strategy", [])
    is_well_formed = isinstance(tables, list) and all(isinstance(t, dict) for t in tables)
    if not (is_well_formed and any(_FILE in table for table in (written, *tables))):
        return dict(written)
    keys = copy.deepcopy(dict(written))
    with in_scope(named_plugins(keys, origin, folder)):
        for table in [*keys.get("strategy", ())]:
            if _FILE in table:
                _into_strategy(keys, table, _read(table.pop(_FILE), origin, folder))
        if _FILE in keys:
            _into_programme(keys, _read(keys.pop(_FILE), origin, folder))
    return keys


def _read(table: Any, origin: str, folder: Path) -> list["SheetTrade"]:
    from backtester.runs.sheet_trades import trades_of  # these load Arrow
    from backtester.runs.trade_sheet import TradesFile, read_trade_rows

    keys = table if isinstance(table, dict) else {"path": table}
    if isinstance(keys.get("path"), Path):
        keys["path"] = str(keys["path"])
    try:
        file = parse_table(TradesFile, keys)
    except ProgrammeError as error:
        raise ProgrammeError(f"{origin}: [{_FILE}]: {error}.".replace("?.", "?")) from None
    path = folder / file.path
    return trades_of(read_trade_rows(path, file), file.defaults, str(path))


def _into_programme(keys: Keys, trades: list["SheetTrade"]) -> None:
    own = str(keys.get("underlying", "")).upper()
    if "strategy" not in keys:
        if not any(trade.underlying or trade.root for trade in trades):
            for trade in trades:
                _add(keys, trade)
            return
        traded = {key: keys.pop(key) for key in _TRADED if key in keys}
        keys["strategy"] = [{"name": own or keys.get("name")} | traded] if traded else []
    # The programme's own underlying comes first, since totals are in the first one's currency.
    for trade in sorted(trades, key=lambda trade: trade.underlying not in (None, own)):
        if not (underlying := trade.underlying or own):
            raise ProgrammeError(
                f"{trade.keys['place']}: neither it nor the programme has an underlying."
            )
        _add(_strategy(keys, "", {"underlying": underlying}, trade), trade)


def _into_strategy(keys: Keys, table: Keys, trades: list["SheetTrade"]) -> None:
    """Rows on other underlyings go to copies of it."""
    own = str(table.get("underlying", keys.get("underlying", ""))).upper()
    rules = {key: value for key, value in table.items() if key not in (*_TRADED, "root")}
    for trade in trades:
        if trade.underlying in (None, own) and not trade.root:
            _add(table, trade)
        else:
            made = rules | {"underlying": trade.underlying or own}
            _add(_strategy(keys, f"{table.get('name')}-", made, trade), trade)
    if not table.keys() & set(_TRADED):
        keys["strategy"] = [each for each in keys["strategy"] if each is not table]


def _strategy(keys: Keys, prefix: str, made: Keys, trade: "SheetTrade") -> Keys:
    """The `[[strategy]]` named after the row's underlying and root, which is `made` if need be."""
    market = {"underlying": made["underlying"]} | ({"root": trade.root} if trade.root else {})
    name = prefix + "-".join(market.values())
    table = next((t for t in keys["strategy"] if str(t.get("name")).upper() == name.upper()), None)
    if table is None:
        keys["strategy"].append(table := made | {"name": name})
    for key, value in market.items():
        if str(table.setdefault(key, value)).upper() != value:
            raise ProgrammeError(
                f"{trade.keys['place']}: it is on {value}, and the strategy {name!r} is on "
                f"{table[key]}. Rename the strategy."
            )
    return table


def _add(table: Keys, trade: "SheetTrade") -> None:
    if isinstance(trades := table.setdefault("trades", []), list):  # or else it will be refused
        trades.append(trade.keys)
