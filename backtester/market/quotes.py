"""Plain records of what the market showed at one close."""

from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, Literal, NamedTuple

from backtester.market.disputes import Dispute
from backtester.quant.arrays import Array

if TYPE_CHECKING:  # it loads scipy, which a query of the ledger does not need
    from backtester.quant.smile import Smile


class Series(NamedTuple):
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
    `digest` changes whenever any of the content does. Quotes that others contradict are missing
    too, and `set_aside` names them. `undiscounted` prices are in money of the expiry.
    Quotes that were made from a `smile` carry it, and need no fit.
    """

    strikes: Array
    call_bid: Array
    call_ask: Array
    put_bid: Array
    put_ask: Array
    multiplier: float
    digest: str = ""
    indicative: bool = False
    undiscounted: bool = False
    set_aside: tuple[Dispute, ...] = ()
    smile: "Smile | None" = None

    def present_values(self, discount: float) -> "Quotes":
        if not self.undiscounted:
            return self
        return replace(
            self,
            call_bid=discount * self.call_bid,
            call_ask=discount * self.call_ask,
            put_bid=discount * self.put_bid,
            put_ask=discount * self.put_ask,
            undiscounted=False,
        )


@dataclass(frozen=True)
class Fixing:
    """The underlying's level in one session.

    `dividend` went ex that day, per share after any split. `split` is new shares per old share.
    `disputes` are about any of the three, or about that session's settlement value.
    """

    level: float
    source: Literal["close", "chain", "settlement"] = "close"
    dividend: float = 0.0
    split: float = 1.0
    disputes: tuple[Dispute, ...] = field(default=(), compare=False)


@dataclass(frozen=True)
class SwapQuote:
    """Fair strikes, in volatility points, of genuine swaps over one period.

    A period that has begun includes what has been realised. None is a swap with no quote.
    """

    variance_swap: float | None
    volatility_swap: float | None
