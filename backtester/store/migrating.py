"""Telling whose database this is and how old, and upgrading it. Alembic loads only to upgrade."""

from pathlib import Path

from sqlalchemy import Connection

from backtester.errors import StoreError
from backtester.store.location import Location

_PACKAGE = Path(__file__).parent.parent
_IN_WHEEL = _PACKAGE / "migrations"
FOLDER = _IN_WHEEL if _IN_WHEEL.is_dir() else _PACKAGE.parent / "migrations"

# Other applications use Alembic too; only ours has both of these.
_OUR_MARK = {"alembic_version", "market_settings"}
_TABLES = {
    "sqlite": "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')",
    "postgresql": "SELECT relname FROM pg_class WHERE relkind IN ('r', 'p', 'v')"
    " AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())",
}


def _revisions() -> list[str]:
    return sorted(path.name[:4] for path in (FOLDER / "versions").glob("[0-9]*_*.py"))


def head() -> str:
    return _revisions()[-1]


def stored_revision(connection: Connection, location: Location) -> str | None:
    """None for an empty database. One that this version must not touch is refused."""
    tables = set(connection.exec_driver_sql(_TABLES[connection.dialect.name]).scalars())
    if not tables:
        return None
    if not tables >= _OUR_MARK:
        raise StoreError(
            f"The database {location} belongs to something else (it holds "
            f"{', '.join(sorted(tables)[:3])}), and was left untouched. Name another with --db."
        )
    revision = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if revision not in _revisions():
        raise StoreError(
            f"The database {location} comes from a newer version of backtester (schema {revision}; "
            f"this version knows up to {head()}), and was left untouched. Upgrade backtester."
        )
    return str(revision)


def upgrade(connection: Connection) -> None:
    """Apply every outstanding migration inside the caller's transaction."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(FOLDER).replace("%", "%%"))
    if connection.dialect.name != "sqlite":
        command.upgrade(config, "head")
        return
    # SQLite alters a table by rebuilding it, which can lose triggers and parents in silence.
    triggers = _triggers(connection)
    command.upgrade(config, "head")
    if lost := triggers - _triggers(connection):
        raise StoreError(f"The upgrade was undone: it would drop {', '.join(sorted(lost))}.")
    if orphan := connection.exec_driver_sql("PRAGMA foreign_key_check").first():
        raise StoreError(f"The upgrade was undone: rows of {orphan[0]} would have no parent.")


def _triggers(connection: Connection) -> set[str]:
    names = connection.exec_driver_sql("SELECT name FROM sqlite_master WHERE type = 'trigger'")
    return set(names.scalars())
