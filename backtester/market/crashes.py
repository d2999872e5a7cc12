"""Five of the S&P 500's worst sessions, kept here so that they need no stored history.

The figures are the official closes of that session and the one before: the index's from S&P, and
the volatility indices' from Cboe. For 1987 there is only VXO, on the S&P 100. The futures'
settlements have not been checked against Cboe's own files.
"""

from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

from backtester.market.replayed_move import Closes


class Crash(NamedTuple):
    """`indices` are by their maturity in days: VIX9D, VIX, VIX3M and VIX6M, as far as they go.

    `futures` are VIX futures' settlements, by their days to expiry on the eve. They are given where
    a squeeze took them far above the forward volatility, which they otherwise follow.
    """

    name: str
    nickname: str
    day: date
    spx: Closes
    indices: Mapping[float, Closes]
    vvix: Closes | None = None
    index_name: str = "VIX"
    futures: Mapping[float, Closes] | None = None


CRASHES = (
    Crash(
        "October 1987",
        "Black Monday",
        date(1987, 10, 19),
        (282.70, 224.84),
        # A rise so far beyond all others is not extrapolated to shorter maturities.
        dict.fromkeys((9, 30), (36.37, 150.19)),
        index_name="VXO",
    ),
    Crash(
        "October 2008",
        "Lehman",
        date(2008, 10, 15),
        (998.01, 907.84),
        {30: (55.13, 69.25), 184: (38.65, 44.59)},
        (105.64, 114.93),
    ),
    Crash(
        "February 2018",
        "Volmageddon",
        date(2018, 2, 5),
        (2762.13, 2648.94),
        {9: (18.86, 59.34), 30: (17.31, 37.32), 93: (17.03, 28.13), 184: (17.49, 24.55)},
        (125.51, 177.34),
        futures={12: (15.625, 33.225), 47: (14.975, 27.975)},
    ),
    Crash(
        "March 2020",
        "Covid",
        date(2020, 3, 16),
        (2711.02, 2386.13),
        {9: (69.87, 106.66), 30: (57.83, 82.69), 93: (48.31, 67.70), 184: (41.23, 55.40)},
        (171.28, 207.59),
    ),
    Crash(
        "August 2024",
        "Yen carry",
        date(2024, 8, 5),
        (5346.56, 5186.33),
        {9: (23.31, 42.79), 30: (23.39, 38.57), 93: (23.34, 33.71), 184: (22.98, 30.28)},
        (136.81, 173.32),
    ),
)
