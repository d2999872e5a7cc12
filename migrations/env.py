"""Runs migrations on the connection, and in the transaction, that `Database.open` provides."""

from alembic import context

from backtester.store.schema import metadata

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=metadata,
    transactional_ddl=True,
)
with context.begin_transaction():
    context.run_migrations()
