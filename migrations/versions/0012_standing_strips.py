"""Strips that did not trade keep their lots once, and share each day's marks with their series.

`trades` gives the same rows as before, in a time that grows only as the book does.
"""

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
    for name, query in (("positions", _positions(is_sqlite)), ("trades", _trades())):
        # PostgreSQL replaces a view in place, which keeps any that a user has built on it.
        if is_sqlite:
            op.execute(f"DROP VIEW {name}")
        create = "CREATE" if is_sqlite else "CREATE OR REPLACE"
        op.get_bind().execute(sa.text(f"{create} VIEW {name} AS {query}"))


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


def _stands(alias: str) -> str:
    return (
        "NOT EXISTS (SELECT 1 FROM ledger_reversals v"
        f" WHERE v.run_id = {alias}.run_id AND v.booking = {alias}.booking)"
    )


def _booked(table: str) -> str:
    return f"""ledger_runs r JOIN ledger_bookings b ON b.run_id = r.id
        JOIN ledger_{table} t ON t.run_id = b.run_id AND t.booking = b.booking
        LEFT JOIN ledger_trades k ON k.run_id = t.run_id AND k.trade = t.trade"""


def _trades() -> str:
    def money(units: str) -> str:
        return f"CAST({units} AS DOUBLE PRECISION) / 1000000"

    # The cross join makes SQLite seek the trade in each day, latest first, and not read the day.
    latest_expiry = f"""SELECT d.expiry FROM ledger_bookings x CROSS JOIN ledger_trade_days d
        WHERE x.run_id = t.run_id AND {_stands("x")}
            AND d.run_id = x.run_id AND d.booking = x.booking AND d.trade = t.trade
        ORDER BY x.booking DESC LIMIT 1"""
    return f"""
        SELECT r.name AS run, t.trade, t.contract, t.side, t.start,
            COALESCE(e.expiry, ({latest_expiry})) AS expiry,
            t.strike, t.vega_notional, t.expected_returns,
            COALESCE(e.status, 'open') AS status, {money("t.premium")} AS premium,
            e.realised_vol, {money("e.payoff")} AS payoff, t.root, t.fair_strike,
            (SELECT x.date FROM ledger_bookings x
                WHERE x.run_id = e.run_id AND x.booking = e.booking) AS ended,
            COALESCE(k.strategy, r.name) AS strategy,
            COALESCE(k.underlying, r.underlying) AS underlying,
            COALESCE(k.currency, r.currency) AS currency,
            t.lots, COALESCE(t.synthetic, 0) AS synthetic, t.counterparty, t.tags,
            {money("COALESCE(t.opening_balance, 0)")} AS opening_balance
        FROM {_booked("openings")} LEFT JOIN ledger_endings e
            ON e.run_id = t.run_id AND e.trade = t.trade AND {_stands("e")}
        WHERE {_stands("b")}"""


def _held(columns: str, table: str, joins: str = "", only: str = "") -> str:
    return f"""
        SELECT r.name AS run, t.trade, b.date, {columns}, {_OWNER}
        FROM {_booked(table)} {joins} WHERE {only and f"{only} AND"} {_stands("b")}"""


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
