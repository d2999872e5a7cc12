"""Moving a SQLite database into PostgreSQL."""

from collections.abc import Callable

from sqlalchemy import Connection, MetaData, Table, func, select, text

from backtester.errors import StoreError
from backtester.store.database import Database, driver_connection, insert_rows
from backtester.store.location import Location


def require_copyable(source: Location, target: Location) -> None:
    """Needs neither to be open, so that a mistyped target is never created as a file."""
    if not source.path:
        raise StoreError(f"`copy` reads a SQLite file. Copy {source} with pg_dump.")
    if target.path:
        raise StoreError(
            "`copy` writes to PostgreSQL: give --to a URL such as postgresql://user@host/name. "
            "To copy into another file, use `backtester backup`."
        )


def copy_database(
    source: Database, target: Database, on_table: Callable[[str], None] = lambda name: None
) -> dict[str, int]:
    """Copy one snapshot into an empty database, all or nothing. Returns the rows by table."""
    require_copyable(source.location, target.location)
    counts = {}
    with source.reading() as reader, target.transaction() as writer:
        tables = _parents_first(reader)
        _require_empty(writer, tables, target)
        for table in tables:
            on_table(table.name)
            # The driver's own values are already what COPY wants: ISO dates, 0 and 1, JSON text.
            rows = driver_connection(reader).execute(str(select(table).compile(reader)))
            with target.explaining_errors():
                insert_rows(writer, table, rows)
            counts[table.name] = _count(reader, table)
            if (arrived := _count(writer, table)) != counts[table.name]:
                raise StoreError(
                    f"{table.name} has {counts[table.name]} rows but {arrived} arrived, so nothing "
                    "was copied. Check the target for triggers or rules that are not ours."
                )
            _prepare_for_use(writer, table)
    return counts


def _parents_first(connection: Connection) -> list[Table]:
    found = MetaData()
    found.reflect(connection)
    return [table for table in found.sorted_tables if table.name != "alembic_version"]


def _require_empty(connection: Connection, tables: list[Table], target: Database) -> None:
    present = {table.name for table in _parents_first(connection)}
    for table in tables:
        if table.name not in present:
            raise StoreError(
                f"The table {table.name} is not one of ours, so nothing was copied. "
                "Make a backup, drop the table from that, and copy the backup."
            )
        if connection.execute(select(text("1")).select_from(table).limit(1)).first():
            raise StoreError(
                f"{target.location} already holds data (in {table.name}), and was left untouched. "
                "Copy into a new, empty database."
            )


def _count(connection: Connection, table: Table) -> int:
    return connection.execute(select(func.count()).select_from(table)).scalar_one()


def _prepare_for_use(connection: Connection, table: Table) -> None:
    """Move sequences past the copied keys, and give the planner its statistics."""
    name = connection.dialect.identifier_preparer.quote(table.name)
    for column in table.primary_key:
        if sequence := connection.scalar(select(func.pg_get_serial_sequence(name, column.name))):
            connection.execute(select(func.setval(sequence, func.max(column))))
    connection.exec_driver_sql(f"ANALYZE {name}")
