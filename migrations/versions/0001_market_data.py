"""Market data: loads, chains, series, rates, futures and swap quotes, with their revisions."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = "0000"

_DAILY = ("closes", "adjusted_closes", "chain_spots", "settlement_values", "dividends", "splits")
_SIDES = ("call", "put")


def _create_revised(name: str, key: dict[str, type], *values: sa.Column) -> None:
    op.create_table(
        name,
        *(sa.Column(column, kind, nullable=False) for column, kind in key.items()),
        *values,
        sa.Column("load_id", sa.Integer, sa.ForeignKey("loads.id"), nullable=False),
        sa.Column("replaced_by", sa.Integer, sa.ForeignKey("loads.id")),
    )
    op.create_index(f"{name}_by_key", name, [*key, "load_id"], unique=True)
    op.create_index(f"{name}_by_load", name, ["load_id"])


def upgrade() -> None:
    op.create_table(
        "loads",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("file_name", sa.Text, nullable=False),
        sa.Column("content_hash", sa.Text, nullable=False),
        sa.Column("options", sa.Text, nullable=False),
        sa.Column("layout", sa.Text, nullable=False),
        sa.Column("loaded_at", sa.DateTime, nullable=False),
        sa.Column("rows_read", sa.Integer, nullable=False),
        sa.Column("set_aside", sa.Text, nullable=False),
    )
    op.create_index("loads_by_hash", "loads", ["content_hash"])
    op.create_table(
        "idle_files",
        sa.Column("content_hash", sa.Text, nullable=False),
        sa.Column("options", sa.Text, nullable=False),
    )
    op.create_index("idle_files_by_hash", "idle_files", ["content_hash"])
    _create_revised(
        "slices",
        {"underlying": sa.Text, "date": sa.Date, "root": sa.Text, "expiry": sa.Date},
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("multiplier", sa.Double),
        sa.Column("indicative", sa.Boolean, nullable=False),
        sa.Column("strikes", sa.Integer, nullable=False),
        sa.Column("calls", sa.Integer),
        sa.Column("puts", sa.Integer),
        sa.Column("minutes_after_close", sa.Double),
    )
    op.create_table(
        "slice_quotes",
        sa.Column("slice_id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("strike", sa.Double, primary_key=True),
        *(sa.Column(f"{side}_{price}", sa.Double) for side in _SIDES for price in ("bid", "ask")),
        *(sa.Column(f"{side}_open_interest", sa.Double) for side in _SIDES),
        *(sa.Column(f"{side}_volume", sa.Double) for side in _SIDES),
        sqlite_with_rowid=False,
    )
    for name in _DAILY:
        _create_revised(
            name,
            {"symbol": sa.Text, "date": sa.Date},
            sa.Column("value", sa.Double, nullable=False),
        )
    _create_revised(
        "rates",
        {"currency": sa.Text, "date": sa.Date, "tenor_days": sa.Integer},
        sa.Column("rate", sa.Double, nullable=False),
    )
    _create_revised(
        "futures",
        {"symbol": sa.Text, "date": sa.Date, "expiry": sa.Date},
        sa.Column("settle", sa.Double, nullable=False),
    )
    _create_revised(
        "swap_quotes",
        {"underlying": sa.Text, "date": sa.Date, "start": sa.Date, "expiry": sa.Date},
        sa.Column("variance_swap", sa.Double),
        sa.Column("volatility_swap", sa.Double),
    )
    op.create_table(
        "quarantined_days",
        sa.Column("underlying", sa.Text, primary_key=True),
        sa.Column("date", sa.Date, primary_key=True),
        sa.Column("reason", sa.Text, primary_key=True),
        sa.Column("load_id", sa.Integer, sa.ForeignKey("loads.id"), nullable=False),
    )
    op.execute(
        """
        CREATE VIEW quotes AS
        SELECT s.underlying, s.date, s.root, s.expiry, q.strike,
               q.call_bid, q.call_ask, q.put_bid, q.put_ask,
               q.call_open_interest, q.put_open_interest, q.call_volume, q.put_volume,
               s.multiplier, s.indicative, s.load_id
        FROM slices s JOIN slice_quotes q ON q.slice_id = s.id
        WHERE s.replaced_by IS NULL
        """
    )
