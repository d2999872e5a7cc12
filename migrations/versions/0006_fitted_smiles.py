"""Smiles kept from one run for the next."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "fitted_smiles",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("components", sa.LargeBinary, nullable=False),
    )
