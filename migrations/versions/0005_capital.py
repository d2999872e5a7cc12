"""Equity and margin, for programmes that have capital."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_TABLE = "ledger_capital"


def upgrade() -> None:
    op.create_table(
        _TABLE,
        sa.Column("run_id", sa.Integer, sa.ForeignKey("ledger_runs.id"), primary_key=True),
        sa.Column("booking", sa.Integer, primary_key=True, autoincrement=False),
        *(
            sa.Column(name, sa.BigInteger, nullable=False)
            for name in ("amount", "equity", "pnl", "margin")
        ),
        sa.Column("worst_gap", sa.Double),
        sa.Column("worst_vol_shift", sa.Double),
        sqlite_with_rowid=False,
    )
    _forbid_edits()
    op.execute(
        f"""CREATE VIEW capital AS
        SELECT b.run, b.date, {_real("t.equity")} / 1000000 AS equity,
            {_real("t.pnl")} / 1000000 AS pnl, {_real("t.margin")} / 1000000 AS margin,
            CASE WHEN t.equity > 0 THEN {_real("t.margin")} / t.equity END AS margin_share,
            CASE WHEN t.equity > t.pnl THEN {_real("t.pnl")} / (t.equity - t.pnl) END
                AS daily_return,
            {_real("t.equity - t.amount")} / t.amount AS total_return,
            t.worst_gap, t.worst_vol_shift
        FROM ledger_standing b JOIN {_TABLE} t ON t.run_id = b.run_id AND t.booking = b.booking"""
    )


def _real(units: str) -> str:
    return f"CAST({units} AS DOUBLE PRECISION)"


def _forbid_edits() -> None:
    if op.get_bind().dialect.name != "sqlite":
        op.execute(
            f"CREATE TRIGGER {_TABLE}_no_edit BEFORE UPDATE OR DELETE ON {_TABLE}"
            " FOR EACH ROW EXECUTE FUNCTION ledger_refuse_edit()"
        )
        return
    refuse = "BEGIN SELECT RAISE(ABORT, 'booked history is never edited'); END"
    op.execute(f"CREATE TRIGGER {_TABLE}_no_update BEFORE UPDATE ON {_TABLE} {refuse}")
    op.execute(
        f"CREATE TRIGGER {_TABLE}_no_delete BEFORE DELETE ON {_TABLE}"
        f" WHEN NOT (SELECT discarding FROM ledger_runs WHERE id = OLD.run_id) {refuse}"
    )
