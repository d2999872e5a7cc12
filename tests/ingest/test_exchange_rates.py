"""An exchange rate follows no exchange's calendar."""

import pandas as pd
import pytest

from tests.command import backtester


@pytest.mark.parametrize(("symbol", "is_told"), [("USDINR", False), ("ACMECO", True)])
def test_a_holiday_in_new_york_is_nothing_to_an_exchange_rate(symbol, is_told, tmp_path):
    days = pd.bdate_range("2019-01-02", "2019-01-31")  # New York was shut on the 21st
    closes = pd.DataFrame({"date": days, "close": [70 + n / 4 for n in range(len(days))]})
    closes.to_csv(path := tmp_path / "closes.csv", index=False)
    outcome = backtester("ingest", path, "--symbol", symbol, "--db", tmp_path / "x.db")
    assert outcome.status == 0
    assert ("was shut on" in outcome.out + outcome.err) == is_told
