"""Each slice's strikes and prices in one cell, which is quick to read."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.create_table(
        "packed_prices",
        sa.Column("slice_id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("prices", sa.LargeBinary, nullable=False),
    )
