"""Plain records of what the market showed at one close."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

from backtester.quant.arrays import Array


@dataclass(frozen=True, order=True)
class Series:
    """The options of one root that settle together. `expiry` is the session they settle in."""

    root: str
    expiry: date

    def __str__(self) -> str:
        return f"{self.root} {self.expiry}"

    def option_name(self, strike: float, is_call: bool) -> str:
        """As the ledger's views spell it."""
        return f"{self} {strike:.10g} {'call' if is_call else 'put'}"


@dataclass(frozen=True, eq=False)
class Quotes:
    """One series on one day, by ascending strike, in the underlying's currency per unit.

    NaN is a price that is missing; a bid of zero is a quote with no buyer. A chain that has only
    settlement prices is `indicative`: bid and ask both hold that price, or NaN if nothing traded.
    `digest` changes whenever any of the content does.
    """

    strikes: Array
    call_bid: Array
    call_ask: Array
    put_bid: Array
    put_ask: Array
    multiplier: float
    digest: str = ""
    indicative: bool = False


@dataclass(frozen=True)
class Fixing:
    """The underlying's level in one session.

    `dividend` went ex that day, per share after any split. `split` is new shares per old share.
    """

    level: float
    source: Literal["close", "chain", "settlement"] = "close"
    dividend: float = 0.0
    split: float = 1.0


@dataclass(frozen=True)
class SwapQuote:
    """Fair strikes, in volatility points, of genuine swaps over one period.

    A period that has begun includes what has been realised. None is a swap with no quote.
    """

    variance_swap: float | None
    volatility_swap: float | None
