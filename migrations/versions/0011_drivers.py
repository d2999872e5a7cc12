"""What drove each contract's own P&L. Days booked before now have no drivers, and no rows."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

_DRIVERS = "carry", "realised", "jumps", "implied", "direction", "other"


def upgrade() -> None:
    for name in _DRIVERS:
        op.add_column("ledger_trade_days", sa.Column(name, sa.BigInteger))
    names = " UNION ALL ".join(f"SELECT CAST('{name}' AS TEXT) AS driver" for name in _DRIVERS)
    units = " ".join(f"WHEN '{name}' THEN t.{name}" for name in _DRIVERS)
    op.execute(
        f"""CREATE VIEW drivers AS
        SELECT r.name AS run, t.trade, b.date, d.driver,
            CAST(CASE d.driver {units} END AS DOUBLE PRECISION) / 1000000 AS amount,
            COALESCE(k.strategy, r.name) AS strategy, COALESCE(k.currency, r.currency) AS currency
        FROM ledger_runs r JOIN ledger_bookings b ON b.run_id = r.id
        JOIN ledger_trade_days t ON t.run_id = b.run_id AND t.booking = b.booking
        LEFT JOIN ledger_trades k ON k.run_id = t.run_id AND k.trade = t.trade
        CROSS JOIN ({names}) d
        WHERE t.other IS NOT NULL AND NOT EXISTS (
            SELECT 1 FROM ledger_reversals v WHERE v.run_id = b.run_id AND v.booking = b.booking)"""
    )
