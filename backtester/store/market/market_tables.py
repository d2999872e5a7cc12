"""The tables of market data. Nothing in them is ever deleted.

Every datum carries `load_id`, the load that brought it, and `replaced_by`, the load that corrected
it. Load ids only grow, so:

- the current revision of a datum is the row `WHERE replaced_by IS NULL` (there is at most one);
- what was known after load N is `load_id <= N AND (replaced_by IS NULL OR replaced_by > N)`;
- the dates that changed since load N are those of the rows `WHERE load_id > N`, in each of
  `REVISED_TABLES`. A file that brings nothing new makes no load.

Symbols are canonical (SPX, not ^GSPC), and money is in the underlying's currency.
"""

from typing import Any

from sqlalchemy import (
    Boolean,
    Column,
    Date,
    DateTime,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
)

from backtester.store.schema import metadata

loads = Table(
    "loads",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("file_name", Text, nullable=False),
    Column("content_hash", Text, nullable=False),
    Column("options", Text, nullable=False),  # JSON: what the user or the file's name supplied
    Column("layout", Text, nullable=False),
    Column("loaded_at", DateTime, nullable=False),  # UTC
    Column("rows_read", Integer, nullable=False),
    Column("set_aside", Text, nullable=False),  # JSON: reason -> count of rows
    Index("loads_by_hash", "content_hash"),
)

# Files that brought nothing new. Met again, such a file must not undo a later correction.
idle_files = Table(
    "idle_files",
    metadata,
    Column("content_hash", Text, nullable=False),
    Column("options", Text, nullable=False),
    Index("idle_files_by_hash", "content_hash"),
)


def _revised(name: str, key: dict[str, Any], *values: Column[Any]) -> Table:
    """A table with one current row per key, and that row's earlier revisions."""
    return Table(
        name,
        metadata,
        *(Column(column, kind, nullable=False) for column, kind in key.items()),
        *values,
        Column("load_id", Integer, ForeignKey("loads.id"), nullable=False),
        Column("replaced_by", Integer, ForeignKey("loads.id")),
        Index(f"{name}_by_key", *key, "load_id", unique=True),
        Index(f"{name}_by_load", "load_id"),
        info={"key": tuple(key)},
    )


def _daily(name: str) -> Table:
    return _revised(name, {"symbol": Text, "date": Date}, Column("value", Double, nullable=False))


# One series on one day. `expiry` is the session it settles in; `root` is the market's own root.
# Only usable slices are stored: a quarantined day's quotes never get here.
slices = _revised(
    "slices",
    {"underlying": Text, "date": Date, "root": Text, "expiry": Date},
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("digest", Text, nullable=False),  # of the strikes, quotes and terms, not of the key
    Column("multiplier", Double),  # that day's lot size; NULL is the market's
    Column("indicative", Boolean, nullable=False),  # bid = ask = a settlement price
    Column("strikes", Integer, nullable=False),  # its rows in slice_quotes
    Column("calls", Integer),
    Column("puts", Integer),
    Column("minutes_after_close", Double),  # when it was taken; 0 for an end-of-day file
)

# The rows of one revision of a slice; they never change. NULL is missing, or untraded if the slice
# is indicative. Open interest and volume are in contracts.
slice_quotes = Table(
    "slice_quotes",
    metadata,
    Column("slice_id", Integer, primary_key=True, autoincrement=False),
    Column("strike", Double, primary_key=True),
    Column("call_bid", Double),
    Column("call_ask", Double),
    Column("put_bid", Double),
    Column("put_ask", Double),
    Column("call_open_interest", Double),
    Column("put_open_interest", Double),
    Column("call_volume", Double),
    Column("put_volume", Double),
    sqlite_with_rowid=False,
)

# What a slice's quotes show of themselves, by one version of the tests: see `testimony`.
slice_testimony = Table(
    "slice_testimony",
    metadata,
    Column("slice_id", Integer, primary_key=True, autoincrement=False),
    Column("version", Integer, primary_key=True, autoincrement=False),
    Column("bad_quotes", Text),  # JSON
    *(Column(name, Double) for name in ("forward", "forward_error", "deviation")),
    *(Column(name, Double) for name in ("least_discount", "most_discount")),
    sqlite_with_rowid=False,
)

# A copy of most slices' strikes and prices, written with their testimony: see `packed_prices`.
packed_prices = Table(
    "packed_prices",
    metadata,
    Column("slice_id", Integer, primary_key=True, autoincrement=False),
    Column("prices", LargeBinary, nullable=False),
)

# Official closes, and any other series such as VIX or a user's signal, which may be negative.
# Rows on holidays are stored as given: the calendar decides what is a fixing.
closes = _daily("closes")
# A stock's closes restated for later dividends and splits. Never a fixing: strikes are raw.
adjusted_closes = _daily("adjusted_closes")
# The underlying's level as printed in that day's chain.
chain_spots = _daily("chain_spots")
# Special quotations, under the underlying's symbol: SET under SPX, VRO under VIX, delivery prices.
settlement_values = _daily("settlement_values")
# Cash per share on the ex-date, after any split of that day.
dividends = _daily("dividends")
# New shares per old share, on the ex-date.
splits = _daily("splits")

rates = _revised(
    "rates",
    {"currency": Text, "date": Date, "tenor_days": Integer},
    Column("rate", Double, nullable=False),  # continuously compounded, as a decimal
)

# Under the underlying's symbol (VX futures are VIX's). On its expiry, the final settlement.
futures = _revised(
    "futures",
    {"symbol": Text, "date": Date, "expiry": Date},
    Column("settle", Double, nullable=False),
)

# Fair strikes in volatility points. At least one of the two is given.
swap_quotes = _revised(
    "swap_quotes",
    {"underlying": Text, "date": Date, "start": Date, "expiry": Date},
    Column("variance_swap", Double),
    Column("volatility_swap", Double),
)

REVISED_TABLES = (
    slices, closes, adjusted_closes, chain_spots, settlement_values, dividends, splits, rates,
    futures, swap_quotes,
)  # fmt: skip

# Junk chains that were turned away. Such a day is quarantined for as long as it has no slices.
quarantined_days = Table(
    "quarantined_days",
    metadata,
    Column("underlying", Text, primary_key=True),
    Column("date", Date, primary_key=True),
    Column("reason", Text, primary_key=True),
    Column("load_id", Integer, ForeignKey("loads.id"), nullable=False),
)

# A user's word on a disputed value: 'confirmed' or 'discarded'. It holds for that value alone.
# `owner` is a symbol or a currency. The `value` of a whole file of closes is its load's id.
rulings = Table(
    "rulings",
    metadata,
    Column("owner", Text, nullable=False),
    Column("date", Date, nullable=False),
    Column("subject", Text, nullable=False),
    Column("value", Double, nullable=False),
    Column("ruling", Text, nullable=False),
    Column("evidence", Text, nullable=False),
    Column("load_id", Integer, ForeignKey("loads.id"), nullable=False),
    Index("rulings_by_owner", "owner"),
)
