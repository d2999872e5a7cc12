"""Users' market settings, kept with the data so that everyone who opens it sees the same."""

from sqlalchemy import Column, Connection, Integer, Table, Text, func, select

from backtester.market.calendar import Calendar
from backtester.market.markets import Markets
from backtester.market.settings import parse_settings
from backtester.market.underlyings import Underlying
from backtester.store.database import Database
from backtester.store.schema import metadata

market_settings = Table(
    "market_settings",
    metadata,
    Column("revision", Integer, primary_key=True, autoincrement=False),
    Column("file_name", Text, nullable=False),
    Column("text", Text, nullable=False),
)


def save_settings(db: Database, text: str, file_name: str) -> bool:
    """Store a settings file in place of any earlier one of that name. False if nothing changed."""
    parse_settings(text, file_name)
    with db.transaction() as connection:
        texts = _texts(connection)
        if texts.pop(file_name, None) == text:
            return False
        _markets(texts | {file_name: text}).validate()
        revision = connection.execute(select(func.max(market_settings.c.revision))).scalar() or 0
        connection.execute(
            market_settings.insert().values(revision=revision + 1, file_name=file_name, text=text)
        )
    return True


def load_markets(db: Database) -> Markets:
    with db.reading() as connection:
        return _markets(_texts(connection))


def load_market(db: Database, symbol: str) -> tuple[Underlying, Calendar]:
    markets = load_markets(db)
    underlying = markets.underlying(symbol)
    return underlying, markets.calendar(underlying.calendar)


def _texts(connection: Connection) -> dict[str, str]:
    """Each file's latest text, with the most recently saved last."""
    texts: dict[str, str] = {}
    for row in connection.execute(select(market_settings).order_by(market_settings.c.revision)):
        texts.pop(row.file_name, None)
        texts[row.file_name] = row.text
    return texts


def _markets(texts: dict[str, str]) -> Markets:
    return Markets(parse_settings(text, file_name) for file_name, text in texts.items())
