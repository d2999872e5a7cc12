"""Strips that did not trade keep their lots once, and share each day's marks with their series."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"

_MARKS, _LOTS = "ledger_series_marks", "ledger_strip_lots"
_OWNER = "COALESCE(k.strategy, r.name) AS strategy, COALESCE(k.currency, r.currency) AS currency"


def upgrade() -> None:
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    op.add_column("ledger_option_positions", sa.Column("strip", sa.BigInteger))
    op.create_table(
        _MARKS,
        sa.Column("run_id", sa.Integer, sa.ForeignKey("ledger_runs.id"), primary_key=True),
        sa.Column("booking", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("root", sa.Text, primary_key=True),
        sa.Column("expiry", sa.Date, primary_key=True),
        sa.Column("options", sa.Text, nullable=False),
    )
    op.create_table(
        _LOTS,
        sa.Column("run_id", sa.Integer, sa.ForeignKey("ledger_runs.id"), primary_key=True),
        sa.Column("strip", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("option_key", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("lots", sa.Double, nullable=False),
        sqlite_with_rowid=False,
    )
    for table in (_MARKS, _LOTS):
        _forbid_edits(table, is_sqlite)
    # PostgreSQL replaces a view in place, which keeps any that a user has built on it.
    if is_sqlite:
        op.execute("DROP VIEW positions")
    create = "CREATE" if is_sqlite else "CREATE OR REPLACE"
    op.get_bind().execute(sa.text(f"{create} VIEW positions AS {_positions(is_sqlite)}"))


def _forbid_edits(table: str, is_sqlite: bool) -> None:
    if not is_sqlite:
        op.execute(
            f"CREATE TRIGGER {table}_no_edit BEFORE UPDATE OR DELETE ON {table}"
            " FOR EACH ROW EXECUTE FUNCTION ledger_refuse_edit()"
        )
        return
    refuse = "BEGIN SELECT RAISE(ABORT, 'booked history is never edited'); END"
    op.execute(f"CREATE TRIGGER {table}_no_update BEFORE UPDATE ON {table} {refuse}")
    op.execute(
        f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table}"
        f" WHEN NOT (SELECT discarding FROM ledger_runs WHERE id = OLD.run_id) {refuse}"
    )


def _held(columns: str, table: str, joins: str = "", only: str = "") -> str:
    return f"""
        SELECT r.name AS run, t.trade, b.date, {columns}, {_OWNER}
        FROM ledger_runs r JOIN ledger_bookings b ON b.run_id = r.id
        JOIN ledger_{table} t ON t.run_id = b.run_id AND t.booking = b.booking
        LEFT JOIN ledger_trades k ON k.run_id = t.run_id AND k.trade = t.trade {joins}
        WHERE {only and f"{only} AND"} NOT EXISTS (SELECT 1 FROM ledger_reversals v
            WHERE v.run_id = b.run_id AND v.booking = b.booking)"""


def _positions(is_sqlite: bool) -> str:
    def cell(index: int) -> str:
        if is_sqlite:
            return f"json_extract(o.value, '$[{index}]')"
        return f"CAST(o.value ->> {index} AS DOUBLE PRECISION)"

    def unpacked(options: str) -> str:
        if is_sqlite:
            return f"CROSS JOIN json_each({options}) o"
        return f"CROSS JOIN LATERAL json_array_elements(CAST({options} AS JSON)) o"

    def options(lots: str) -> str:
        kind = f"CASE WHEN {cell(1)} = 1 THEN 'call' ELSE 'put' END"
        strike = f"printf('%.10g', {cell(0)})" if is_sqlite else cell(0)
        return f"""t.root || ' ' || t.expiry || ' ' || {strike} || ' ' || {kind} AS instrument,
            {lots} AS quantity, {cell(3)} AS price, {lots} * {cell(3)} * t.multiplier AS value,
            CASE WHEN {cell(4)} = 1 THEN 'quote' ELSE 'model' END AS price_source,
            {kind} AS kind, t.root, t.expiry, {cell(0)} AS strike, t.multiplier"""

    # Each join is spelled so that the planner must seek the lots of one option at a time.
    of_series = " AND ".join(
        f"m.{key} = t.{key}" for key in ("run_id", "booking", "root", "expiry")
    )
    of_option = (
        f"q.run_id = t.run_id AND q.strip = t.strip AND q.option_key = CAST({cell(2)} AS BIGINT)"
    )
    if is_sqlite:
        marks = f"CROSS JOIN {_MARKS} m ON {of_series}"
        lots = f"CROSS JOIN {_LOTS} q ON {of_option}"
    else:
        marks = f"JOIN {_MARKS} m ON {of_series}"
        lots = f"CROSS JOIN LATERAL (SELECT q.lots FROM {_LOTS} q WHERE {of_option} LIMIT 1) q"
    shared = f"{marks} {unpacked('m.options')} {lots}"
    others = (
        "t.instrument, t.quantity, t.price, 0.0, t.price_source, t.kind,"
        " NULL, NULL, NULL, t.multiplier"
    )
    return f"""{_held(options(cell(2)), "option_positions", unpacked("t.options"))}
        UNION ALL {_held(options("q.lots"), "option_positions", shared, "t.strip IS NOT NULL")}
        UNION ALL {_held(others, "margined_positions")}"""
