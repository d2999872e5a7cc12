"""What moved a contract's own value. docs/explanation/ledger.md gives each driver's formula."""

from typing import NamedTuple

DRIVERS = {
    "carry": "Time passing: the variance that was priced in, and discounting",
    "realised": "The price's ordinary moves, up or down",
    "jumps": "The price's gaps, up or down",
    "implied": "Changes in implied volatility",
    "direction": "Delta times the price's move",
    "other": "A remainder, with any trade away from the mark",
}


class Drivers(NamedTuple):
    """A day's five, in money, each from its own formula."""

    carry: float = 0.0
    realised: float = 0.0
    jumps: float = 0.0
    implied: float = 0.0
    direction: float = 0.0
