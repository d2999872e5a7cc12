"""The SPX chains of the first half of 2019."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from backtester.pricing import stored
from backtester.store.database import Database
from backtester.store.stored_market import StoredMarket
from tests.pricing.test_commands import run

SERIES = ("SPX_History", "VIX_History", "DGS1MO", "DGS3MO", "DGS6MO", "DGS1")


@pytest.fixture(scope="module")
def location(real_data, tmp_path_factory):
    path = tmp_path_factory.mktemp("spx") / "spx.db"
    series = [real_data / "series" / f"{name}.csv" for name in SERIES]
    assert run("ingest", "--db", path, real_data / "spx-2019h1", *series).exit_code == 0
    return path


def test_the_index_is_within_15_cents_of_the_published_vix_on_average(location):
    with Database.open(location) as db:
        rows, source = stored.index(db, "SPX"), StoredMarket(db, "SPX")
        misses = [row.vix - source.series_value(row.date, "VIX") for row in rows]
    assert len(rows) == 124
    assert np.abs(misses).mean() < 0.15
    assert all(row.volatility_swap < row.variance_swap and not row.warning for row in rows)


def test_bounds_are_ordered_and_no_bad_price_is_quiet_on_the_first_days_monthly_slices(location):
    script = Path(__file__).parents[2] / "scripts" / "survey_prices.py"
    command = [sys.executable, script, "--db", location, "--every", "200"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "bounds crossed: 0" in report
    assert "bad without a warning: 0" in report
    assert "refused" not in report
