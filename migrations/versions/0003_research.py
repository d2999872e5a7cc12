"""The results of simulations and sweeps."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_TEXT, _DATE, _REAL, _INT = sa.Text, sa.Date, sa.Double, sa.Integer
_PATH = {"simulation": _TEXT, "path": _INT}
_VARIANT = {"sweep": _TEXT, "variant": _TEXT}

# Table -> its key, and its other columns.
_TABLES = {
    "simulations": (
        {"simulation": _TEXT},
        dict.fromkeys(("underlying", "currency", "programme", "scenario"), _TEXT)
        | {"seed": sa.BigInteger, "paths": _INT, "version": _TEXT},
    ),
    "simulated_trades": (
        _PATH | {"trade": _TEXT},
        {"contract": _TEXT, "side": _TEXT, "start": _DATE, "expiry": _DATE}
        | dict.fromkeys(("strike", "vega_notional", "premium", "realised_vol"), _REAL)
        | dict.fromkeys(("payoff", "costs", "total"), _REAL),
    ),
    "simulated_causes": (_PATH | {"trade": _TEXT, "cause": _TEXT}, {"amount": _REAL}),
    "simulated_notices": (_PATH | {"code": _TEXT}, {"message": _TEXT}),
    "sweep_variants": (
        _VARIANT,
        {"settings": _TEXT, "last_day": _DATE, "data_revision": _INT, "trades": _INT}
        | {"notices": _TEXT, "state": _TEXT},
    ),
    "sweep_days": (_VARIANT | {"date": _DATE}, {"costs": _REAL, "total": _REAL}),
}


def upgrade() -> None:
    for name, (key, values) in _TABLES.items():
        op.create_table(
            name,
            *(sa.Column(n, kind, primary_key=True, autoincrement=False) for n, kind in key.items()),
            *(sa.Column(n, kind, nullable=n == "realised_vol") for n, kind in values.items()),
        )
