"""Live runs: the desk's fills, restatements, and the evening batch's own records."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_TEXT, _DATE, _TIME, _REAL, _INT = sa.Text, sa.Date, sa.DateTime, sa.Double, sa.Integer

# Table -> its key, its required columns, and the rest.
_TABLES = {
    "ledger_desk_fills": (
        {"run_id": _INT, "import_id": _INT, "line": _INT},
        {"date": _DATE, "instrument": _TEXT, "quantity": _REAL, "price": _REAL}
        | {"file_name": _TEXT, "imported_at": _TIME},
        {"fees": _REAL},
    ),
    "ledger_restatements": (
        {"run_id": _INT, "number": _INT},
        {"restated_at": _TIME, "first_day": _DATE, "last_day": _DATE, "reason": _TEXT}
        | {"last_reversing_entry": sa.BigInteger},
        {},
    ),
    "batch_attempts": (
        {"run": _TEXT, "attempt": _INT},
        {"started_at": _TIME, "outcome": _TEXT, "message": _TEXT},
        {"finished_at": _TIME, "session": _DATE, "booked_to": _DATE},
    ),
    "batch_told": ({"run": _TEXT}, {}, {"run_id": _INT, "booking": _INT, "news": _TEXT}),
    "batch_inbox_files": ({"path": _TEXT}, {"stamp": _TEXT}, {}),
}
_VIEWS = {
    "desk_fills": """
        SELECT r.name AS run, f.date, f.instrument, f.quantity, f.price, f.fees, f.file_name,
            f.imported_at
        FROM ledger_runs r JOIN ledger_desk_fills f ON f.run_id = r.id
        WHERE NOT EXISTS (SELECT 1 FROM ledger_desk_fills later
            WHERE later.run_id = f.run_id AND later.date = f.date
                AND later.instrument = f.instrument AND later.import_id > f.import_id)""",
    "restatements": """
        SELECT r.name AS run, s.number, s.restated_at, s.first_day, s.last_day, s.reason
        FROM ledger_runs r JOIN ledger_restatements s ON s.run_id = r.id""",
    "attempts": """
        SELECT run, attempt, started_at, finished_at, outcome, session, booked_to, message
        FROM batch_attempts""",
}


def upgrade() -> None:
    for name, (key, required, optional) in _TABLES.items():
        is_booked = name.startswith("ledger_")
        op.create_table(
            name,
            *(sa.Column(c, kind, primary_key=True, autoincrement=False) for c, kind in key.items()),
            *(sa.Column(c, kind, nullable=False) for c, kind in required.items()),
            *(sa.Column(c, kind) for c, kind in optional.items()),
            *([sa.ForeignKeyConstraint(["run_id"], ["ledger_runs.id"])] if is_booked else []),
        )
        if is_booked:
            _forbid_edits(name)
    op.create_index(
        "ledger_desk_fills_by_date",
        "ledger_desk_fills",
        ["run_id", "date", "instrument", "import_id"],
    )
    for name, query in _VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")


def _forbid_edits(table: str) -> None:
    if op.get_bind().dialect.name != "sqlite":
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
