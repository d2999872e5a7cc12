"""The tables behind the ledger's views. Triggers keep every booked row as it was written.

A booking is one day of one run. A restatement reverses bookings and makes new ones; the views
show those that stand, and the journal shows all. Integer money is in `UNITS_PER_CURRENCY`.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Date,
    DateTime,
    Double,
    ForeignKey,
    Index,
    Integer,
    Table,
    Text,
)

from backtester.ledger.drivers import DRIVERS
from backtester.store.schema import metadata

runs = Table(
    "ledger_runs",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False, unique=True),
    Column("underlying", Text, nullable=False),
    Column("currency", Text, nullable=False),
    Column("first_day", Date, nullable=False),
    Column("programme", Text, nullable=False),  # JSON, as last amended
    Column("data_revision", Integer, nullable=False),  # the last one known to agree with the run
    Column("awaited_day", Date),
    Column("awaited", Text),
    Column("discarding", Boolean, nullable=False),  # lets `--replace` past the triggers
)


def _booked(
    name: str, key: dict[str, Any], *values: Column[Any] | Index, wide: bool = False
) -> Table:
    return Table(
        f"ledger_{name}",
        metadata,
        Column("run_id", Integer, ForeignKey("ledger_runs.id"), primary_key=True),
        Column("booking", Integer, primary_key=True, autoincrement=False),
        *(Column(column, kind, primary_key=True) for column, kind in key.items()),
        *values,
        sqlite_with_rowid=wide,
    )


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


_TRADE = {"trade": Text}
_SERIES = {"trade": Text, "root": Text, "expiry": Date}

bookings = _booked(
    "bookings",
    {},
    Column("date", Date, nullable=False),
    Column("booked_at", DateTime, nullable=False),  # UTC
    *_required(Text, "version", "inputs", "fingerprint"),  # the fingerprint covers earlier days too
    Index("ledger_bookings_by_date", "run_id", "date"),
)
reversals = _booked(
    "reversals", {}, Column("reversed_at", DateTime, nullable=False), *_required(Text, "reason")
)
programmes = _booked("programmes", {}, *_required(Text, "programme"))  # in force from this booking
states = _booked("states", {}, *_required(Text, "state"), wide=True)
openings = _booked(
    "openings",
    _TRADE,
    *_required(Text, "contract", "side", "root"),
    *_required(Date, "start", "expiry"),
    *_required(Double, "strike", "fair_strike", "vega_notional"),
    *_required(Integer, "expected_returns"),
    *_required(BigInteger, "premium"),
    Column("lots", Double),
    Column("synthetic", Integer),
    Column("counterparty", Text),
    Column("tags", Text),
    Column("opening_balance", BigInteger),
)
# Not booked: a trade has one row however often it is restated, so that the views can join it.
trade_owners = Table(
    "ledger_trades",
    metadata,
    Column("run_id", Integer, ForeignKey("ledger_runs.id"), primary_key=True),
    Column("trade", Text, primary_key=True),
    Column("strategy", Text),
    *_required(Text, "underlying", "currency"),
    sqlite_with_rowid=False,
)
endings = _booked(
    "endings",
    _TRADE,
    *_required(Text, "status"),
    *_required(Date, "expiry"),
    Column("realised_vol", Double),
    *_required(BigInteger, "payoff"),
    Index("ledger_endings_by_trade", "run_id", "trade"),
)
returns = _booked(
    "returns",
    {"trade": Text, "date": Date},
    *_required(Double, "previous_fixing", "fixing", "log_return", "accrued_variance"),
    *_required(Integer, "is_jump"),
)
trade_days = _booked(
    "trade_days",
    _TRADE,
    *_required(Date, "expiry"),
    *_required(BigInteger, "value"),
    Column("implied_vol", Double),
    *_required(Double, "vega", "delta", "net_delta"),
    *_required(BigInteger, "pnl_realised", "contract", "options", "swaps", "underlying"),
    *_required(BigInteger, "costs", "interest"),
    Column("ideal", BigInteger),
    *(Column(driver, BigInteger) for driver in DRIVERS),
)
strategy_totals = _booked(
    "strategy_totals",
    {"strategy": Text},
    *_required(Text, "currency"),
    *_required(Double, "fx_rate"),
    *_required(BigInteger, "local", "trading", "fx_effect"),
)
causes = _booked("causes", {"trade": Text, "cause": Text}, *_required(BigInteger, "units"))
# A strip is hundreds of options a day, so each is one row of JSON arrays, which the views unpack.
# One with a `strip` has its options in the next two tables, so read them by `stored_strips`.
option_positions = _booked(
    "option_positions",
    _SERIES,
    *_required(Double, "multiplier"),
    *_required(Text, "options"),
    Column("strip", BigInteger),
    wide=True,
)
series_marks = _booked(
    "series_marks", {"root": Text, "expiry": Date}, *_required(Text, "options"), wide=True
)
strip_lots = Table(
    "ledger_strip_lots",
    metadata,
    Column("run_id", Integer, ForeignKey("ledger_runs.id"), primary_key=True),
    Column("strip", BigInteger, primary_key=True, autoincrement=False),
    Column("option_key", BigInteger, primary_key=True, autoincrement=False),
    *_required(Double, "lots"),
    sqlite_with_rowid=False,
)
option_fills = _booked(
    "option_fills",
    _SERIES | {"crossed": Integer},
    *_required(Double, "multiplier"),
    *_required(Text, "options"),
    wide=True,
)
margined_positions = _booked(
    "margined_positions",
    {"trade": Text, "instrument": Text},
    *_required(Text, "kind"),
    *_required(Double, "quantity", "price"),
    *_required(Text, "price_source"),
    Column("multiplier", Double),
)
margined_fills = _booked(
    "margined_fills",
    {"trade": Text, "instrument": Text, "crossed": Integer},
    *_required(Text, "kind"),
    *_required(Double, "quantity", "price", "cost"),
    Column("multiplier", Double),
)
journal_lines = _booked(
    "journal_lines",
    {"entry": BigInteger, "account": Text},
    *_required(Text, "trade", "memo"),
    *_required(BigInteger, "units"),
)
notices = _booked(
    "notices",
    {"number": Integer},
    Column("trade", Text),
    *_required(Text, "code", "message"),
    Column("size", Double),
    Column("strategy", Text),
)
capital = _booked(
    "capital",
    {},
    *_required(BigInteger, "amount", "equity", "pnl", "margin"),
    Column("worst_gap", Double),
    Column("worst_vol_shift", Double),
    Column("investment_pnl", BigInteger),
    Column("benchmark", BigInteger),
)

BOOKED_TABLES = (
    bookings, reversals, programmes, states, openings, endings, returns, trade_days, causes,
    option_positions, option_fills, margined_positions, margined_fills, journal_lines, notices,
    capital, strategy_totals, series_marks, strip_lots,
)  # fmt: skip
