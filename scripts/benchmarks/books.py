"""Books of many variance swaps on the real chains of 2019, in CPU time."""

import random
from datetime import date, timedelta

EXPIRIES = date(2019, 3, 15), date(2019, 4, 18), date(2019, 6, 21)
_FIRST_DAY, _HOLIDAYS = date(2019, 1, 2), {date(2019, 1, 21), date(2019, 2, 18)}


def book_of(trades: int, sessions: int) -> str:
    """A programme whose trades start on the first so many sessions, each with terms of its own."""
    draw = random.Random(trades)
    days = (_FIRST_DAY + timedelta(days=n) for n in range(2 * sessions + 7))
    starts = [day for day in days if day.weekday() < 5 and day not in _HOLIDAYS][:sessions]
    tables = [
        f"""
[[trades]]
id = "swap-{number}"
contract = "variance_swap"
side = "{draw.choice(("short", "short", "long"))}"
vega_notional = {draw.randrange(25_000, 500_000, 1_000)}
strike = {draw.uniform(16, 24):.2f}
start = {draw.choice(starts)}
expiry = {EXPIRIES[number % len(EXPIRIES)]}
"""
        for number in range(trades)
    ]
    return "".join(['underlying = "SPX"\nroot = "SPX"\n', *tables])
