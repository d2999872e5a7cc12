"""What kept synthetic trades from following the contracts that they stand for."""

import math
from collections.abc import Iterable

import numpy as np

from backtester.ledger.causes import CAUSES
from backtester.quant.daily_risk import daily_deviation
from backtester.reports.page import Number, Table, in_words
from backtester.reports.run_result import SYNTHETIC, RunResult

_MEANINGS = CAUSES | {"unhedged": "The share of the contract left unreplicated on purpose"}


def tracking_table(result: RunResult) -> Table:
    days = result.rows("tracking", by=["day"])
    causes = result.rows("attribution", trades=result.ids(SYNTHETIC), by=["day", "cause"])
    amounts = {(row["date"], row["cause"]): row["amount"] for row in causes}
    for day in days:
        unhedged = day["date"], "unhedged"
        amounts[unhedged] = amounts.get(unhedged, 0.0) - day["ideal"]
    errors = {cause: [amounts.get((day["date"], cause), 0.0) for day in days] for cause in CAUSES}

    def cells(daily: list[float]) -> tuple[Number, Number]:
        return Number(math.fsum(daily)), tracking_error(daily, result)

    rows = [
        (in_words(cause), *cells(daily), _MEANINGS[cause])
        for cause, daily in errors.items()
        if any(abs(amount) >= 0.005 for amount in daily)
    ]
    columns = "Cause", result.run.currency, "Volatility", "Meaning"
    total = "Held less ideal", *cells([day["difference"] for day in days]), None
    return Table("tracking", "Tracking error by cause", columns, rows, total, ["Meaning"])


def tracking_error(daily: Iterable[float], result: RunResult) -> Number:
    """Annualised."""
    deviation = daily_deviation(np.fromiter(daily, np.float64))
    return Number(deviation and deviation * math.sqrt(result.days_a_year))
