"""The ledger: runs, their bookings, the triggers that keep those unchanged, and the views."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_TEXT, _DATE, _REAL, _INT, _UNITS = sa.Text, sa.Date, sa.Double, sa.Integer, sa.BigInteger
_NULLABLE = {"realised_vol", "implied_vol"}
_SERIES = {"trade": _TEXT, "root": _TEXT, "expiry": _DATE}
_PACKED = {"multiplier": _REAL, "options": _TEXT}
_PNL = ("contract", "options", "swaps", "underlying", "costs", "interest")

# Table -> its key after (run_id, booking), and its other columns.
_BOOKED = {
    "bookings": (
        {},
        {"date": _DATE, "booked_at": sa.DateTime}
        | dict.fromkeys(("version", "inputs", "fingerprint"), _TEXT),
    ),
    "reversals": ({}, {"reversed_at": sa.DateTime, "reason": _TEXT}),
    "programmes": ({}, {"programme": _TEXT}),
    "states": ({}, {"state": _TEXT}),
    "openings": (
        {"trade": _TEXT},
        dict.fromkeys(("contract", "side", "root"), _TEXT)
        | dict.fromkeys(("start", "expiry"), _DATE)
        | dict.fromkeys(("strike", "fair_strike", "vega_notional"), _REAL)
        | {"expected_returns": _INT, "premium": _UNITS},
    ),
    "endings": (
        {"trade": _TEXT},
        {"status": _TEXT, "expiry": _DATE, "realised_vol": _REAL, "payoff": _UNITS},
    ),
    "returns": (
        {"trade": _TEXT, "date": _DATE},
        dict.fromkeys(("previous_fixing", "fixing", "log_return", "accrued_variance"), _REAL)
        | {"is_jump": _INT},
    ),
    "trade_days": (
        {"trade": _TEXT},
        {"expiry": _DATE, "value": _UNITS}
        | dict.fromkeys(("implied_vol", "vega", "delta", "net_delta"), _REAL)
        | dict.fromkeys(("pnl_realised", *_PNL), _UNITS),
    ),
    "causes": ({"trade": _TEXT, "cause": _TEXT}, {"units": _UNITS}),
    "option_positions": (_SERIES, _PACKED),
    "option_fills": (_SERIES | {"crossed": _INT}, _PACKED),
    "margined_positions": (
        {"trade": _TEXT, "instrument": _TEXT},
        {"kind": _TEXT, "quantity": _REAL, "price": _REAL, "price_source": _TEXT},
    ),
    "margined_fills": (
        {"trade": _TEXT, "instrument": _TEXT, "crossed": _INT},
        {"kind": _TEXT, "quantity": _REAL, "price": _REAL, "cost": _REAL},
    ),
    "journal_lines": (
        {"entry": _UNITS, "account": _TEXT},
        {"trade": _TEXT, "memo": _TEXT, "units": _UNITS},
    ),
    "notices": ({"number": _INT}, {"trade": _TEXT, "code": _TEXT, "message": _TEXT}),
}
_WIDE = {"states", "option_positions", "option_fills"}
_REFUSAL = "booked history is never edited"


def upgrade() -> None:
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    _create_tables()
    _forbid_edits(is_sqlite)
    for name, query in _views(is_sqlite).items():
        op.get_bind().execute(sa.text(f"CREATE VIEW {name} AS {query}"))


def _create_tables() -> None:
    op.create_table(
        "ledger_runs",
        sa.Column("id", _INT, primary_key=True, autoincrement=False),
        sa.Column("name", _TEXT, nullable=False, unique=True),
        sa.Column("underlying", _TEXT, nullable=False),
        sa.Column("currency", _TEXT, nullable=False),
        sa.Column("first_day", _DATE, nullable=False),
        sa.Column("programme", _TEXT, nullable=False),
        sa.Column("data_revision", _INT, nullable=False),
        sa.Column("awaited_day", _DATE),
        sa.Column("awaited", _TEXT),
        sa.Column("discarding", sa.Boolean, nullable=False),
    )
    for name, (key, values) in _BOOKED.items():
        nullable = _NULLABLE | ({"trade"} if name == "notices" else set())
        op.create_table(
            f"ledger_{name}",
            sa.Column("run_id", _INT, sa.ForeignKey("ledger_runs.id"), primary_key=True),
            sa.Column("booking", _INT, primary_key=True, autoincrement=False),
            *(sa.Column(column, kind, primary_key=True) for column, kind in key.items()),
            *(sa.Column(c, kind, nullable=c in nullable) for c, kind in values.items()),
            sqlite_with_rowid=name in _WIDE,
        )
    op.create_index("ledger_bookings_by_date", "ledger_bookings", ["run_id", "date"])
    op.create_index("ledger_endings_by_trade", "ledger_endings", ["run_id", "trade"])


def _forbid_edits(is_sqlite: bool) -> None:
    discarding = "(SELECT discarding FROM ledger_runs WHERE id = OLD.run_id)"
    if not is_sqlite:
        op.execute(
            "CREATE FUNCTION ledger_refuse_edit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN"
            f" IF TG_OP = 'DELETE' AND {discarding} THEN RETURN OLD; END IF;"
            f" RAISE EXCEPTION '{_REFUSAL}'; END $$"
        )
    for table in (f"ledger_{name}" for name in _BOOKED):
        if is_sqlite:
            refuse = f"BEGIN SELECT RAISE(ABORT, '{_REFUSAL}'); END"
            op.execute(f"CREATE TRIGGER {table}_no_update BEFORE UPDATE ON {table} {refuse}")
            op.execute(
                f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table}"
                f" WHEN NOT {discarding} {refuse}"
            )
        else:
            op.execute(
                f"CREATE TRIGGER {table}_no_edit BEFORE UPDATE OR DELETE ON {table}"
                " FOR EACH ROW EXECUTE FUNCTION ledger_refuse_edit()"
            )


def _money(units: str) -> str:
    return f"CAST({units} AS DOUBLE PRECISION) / 1000000"


def _stands(alias: str) -> str:
    return (
        "NOT EXISTS (SELECT 1 FROM ledger_reversals v"
        f" WHERE v.run_id = {alias}.run_id AND v.booking = {alias}.booking)"
    )


def _standing(table: str) -> str:
    return (
        f"ledger_standing b JOIN ledger_{table} t ON t.run_id = b.run_id AND t.booking = b.booking"
    )


def _views(is_sqlite: bool) -> dict[str, str]:
    def cell(index: int) -> str:
        if is_sqlite:
            return f"json_extract(o.value, '$[{index}]')"
        return f"CAST(o.value ->> {index} AS DOUBLE PRECISION)"

    if is_sqlite:
        unpacked, strike = "json_each(t.options) o", f"printf('%.10g', {cell(0)})"
    else:
        unpacked, strike = "LATERAL json_array_elements(CAST(t.options AS JSON)) o", cell(0)
    option_type = f"CASE WHEN {cell(1)} = 1 THEN 'call' ELSE 'put' END"
    option = (
        f"t.root || ' ' || t.expiry || ' ' || {strike} || ' ' || {option_type} AS instrument,"
        f" {cell(2)} AS quantity, {cell(3)} AS price"
    )
    terms = f"{option_type} AS kind, t.root, t.expiry, {cell(0)} AS strike, t.multiplier"
    day = "b.run, t.trade, b.date"
    latest = "ledger_standing b WHERE b.run_id = r.id ORDER BY b.booking DESC LIMIT 1"

    def fills(crossed: int) -> str:
        return f"""
            SELECT {day}, {option}, {cell(4)} AS cost, {terms}, {cell(5)} AS bid, {cell(6)} AS ask
            FROM {_standing("option_fills")} CROSS JOIN {unpacked} WHERE t.crossed = {crossed}
            UNION ALL
            SELECT {day}, t.instrument, t.quantity, t.price, t.cost, t.kind,
                NULL, NULL, NULL, NULL, NULL, NULL
            FROM {_standing("margined_fills")} WHERE t.crossed = {crossed}"""

    return {
        "ledger_standing": f"""
            SELECT r.name AS run, b.run_id, b.booking, b.date, b.version, b.inputs, b.fingerprint
            FROM ledger_runs r JOIN ledger_bookings b ON b.run_id = r.id WHERE {_stands("b")}""",
        "runs": f"""
            SELECT r.name AS run, r.underlying, r.currency, r.first_day,
                (SELECT b.date FROM {latest}) AS last_day, r.awaited,
                (SELECT b.version FROM {latest}) AS version,
                (SELECT b.fingerprint FROM {latest}) AS data_fingerprint, r.programme
            FROM ledger_runs r""",
        "trades": f"""
            SELECT b.run, t.trade, t.contract, t.side, t.start,
                COALESCE(e.expiry, (
                    SELECT d.expiry FROM ledger_trade_days d
                    WHERE d.run_id = t.run_id AND d.trade = t.trade AND {_stands("d")}
                    ORDER BY d.booking DESC LIMIT 1)) AS expiry,
                t.strike, t.vega_notional, t.expected_returns,
                COALESCE(e.status, 'open') AS status, {_money("t.premium")} AS premium,
                e.realised_vol, {_money("e.payoff")} AS payoff, t.root, t.fair_strike,
                (SELECT x.date FROM ledger_bookings x
                    WHERE x.run_id = e.run_id AND x.booking = e.booking) AS ended
            FROM {_standing("openings")} LEFT JOIN ledger_endings e
                ON e.run_id = t.run_id AND e.trade = t.trade AND {_stands("e")}""",
        "realised_variance": f"""
            SELECT b.run, t.trade, t.date, t.fixing, t.log_return, t.accrued_variance, t.is_jump,
                t.previous_fixing
            FROM {_standing("returns")}""",
        "marks": f"""
            SELECT {day}, {_money("t.value")} AS value, t.implied_vol, t.vega, t.delta,
                {_money("t.pnl_realised")} AS pnl_realised,
                {_money("t.contract - t.pnl_realised")} AS pnl_implied, t.net_delta
            FROM {_standing("trade_days")}""",
        "pnl": f"""
            SELECT {day}, {", ".join(f"{_money(f't.{c}')} AS {c}" for c in _PNL)},
                {_money(" + ".join(f"t.{c}" for c in _PNL))} AS total
            FROM {_standing("trade_days")}""",
        "attribution": f"""
            SELECT {day}, t.cause, {_money("t.units")} AS amount FROM {_standing("causes")}""",
        "positions": f"""
            SELECT {day}, {option}, {cell(2)} * {cell(3)} * t.multiplier AS value,
                CASE WHEN {cell(4)} = 1 THEN 'quote' ELSE 'model' END AS price_source, {terms}
            FROM {_standing("option_positions")} CROSS JOIN {unpacked}
            UNION ALL
            SELECT {day}, t.instrument, t.quantity, t.price, 0.0, t.price_source, t.kind,
                NULL, NULL, NULL, NULL
            FROM {_standing("margined_positions")}""",
        "fills": fills(0),
        "crossings": fills(1),
        "journal": f"""
            SELECT r.name AS run, t.entry, b.date, t.trade, t.account,
                {_money("t.units")} AS amount, t.memo
            FROM ledger_runs r JOIN ledger_bookings b ON b.run_id = r.id
            JOIN ledger_journal_lines t ON t.run_id = b.run_id AND t.booking = b.booking""",
        "notices": f"""
            SELECT b.run, b.date, t.trade, t.code, t.message FROM {_standing("notices")}
            UNION ALL
            SELECT name, awaited_day, NULL, 'pending', awaited FROM ledger_runs
            WHERE awaited IS NOT NULL""",
    }
