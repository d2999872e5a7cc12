import pytest

from backtester.store.database import Database
from tests.pricing.markets import FLAT, store
from tests.quant.markets import heston


def _market(*terms):
    @pytest.fixture(scope="session")
    def stored(tmp_path_factory):
        with Database.open(tmp_path_factory.mktemp("market") / "market.db") as db:
            store(db, *terms)
            yield db

    return stored


flat = _market(FLAT, 0.05, 0.02)
symmetric = _market(heston(0.0))
skewed = _market(heston(-0.64), 0.03, 0.03)


@pytest.fixture
def db(tmp_path):
    with Database.open(tmp_path / "market.db") as database:
        yield database
