"""Listed puts, calls and spreads as trades. What is held is the options themselves."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from pydantic import ConfigDict

from backtester.errors import ProgrammeError
from backtester.instruments.contract import Contract, register_contract
from backtester.market.underlyings import Underlying
from backtester.quant.arrays import Array

_LEAST_MONEYNESS, _MOST_MONEYNESS = 0.05, 10.0
_MOST_LOTS, _MOST_RATIO = 1e9, 1000


@dataclass(frozen=True, kw_only=True)
class OptionLeg:
    """One option for each lot of the trade, times `ratio`. A buyer sells a negative ratio."""

    type: Literal["put", "call"]
    """The kind of option."""
    moneyness: float | None = None
    """Take the quoted strike nearest this multiple of the close. Give this, `delta` or `strike`."""
    delta: float | None = None
    """Take the quoted strike nearest this Black delta, such as 0.25."""
    strike: float | None = None
    """Take exactly this strike."""
    ratio: float = 1.0
    """Options for each lot of the spread. A negative number sells them."""
    round_strike: Literal["up", "down"] | None = None
    """With `moneyness`, take the first strike on that side, and not the nearest."""

    __pydantic_config__ = ConfigDict(extra="forbid")

    def __post_init__(self) -> None:
        given = [key for key in ("moneyness", "delta", "strike") if getattr(self, key) is not None]
        if len(given) != 1:
            raise ProgrammeError(
                f"a {self.type} needs one of `moneyness`, `delta` and `strike`"
                + (f", not {' and '.join(given)}" if given else "")
            )
        if self.moneyness is not None and not _LEAST_MONEYNESS <= self.moneyness <= _MOST_MONEYNESS:
            raise ProgrammeError(
                "moneyness is the strike over the fixing, so 5% below is 0.95, not "
                f"{self.moneyness:g}"
            )
        if self.round_strike and self.moneyness is None:
            raise ProgrammeError("round_strike goes with `moneyness`")
        if self.delta is not None and not 0 < abs(self.delta) < 1:
            raise ProgrammeError(f"delta is between 0 and 1, such as 0.25, not {self.delta:g}")
        if self.delta and self.delta < 0 and self.is_call:
            raise ProgrammeError(f"a call's delta is positive, not {self.delta:g}")
        if self.strike is not None and self.strike <= 0:
            raise ProgrammeError(f"strike must be above 0, not {self.strike:g}")
        if not 0 < abs(self.ratio) <= _MOST_RATIO:
            raise ProgrammeError(f"a leg's ratio is such as 1 or -2, not {self.ratio:g}")

    @property
    def is_call(self) -> bool:
        return self.type == "call"


@dataclass(frozen=True, kw_only=True)
class ListedOptions(Contract):
    """`strike` is a price, and the first leg's. `vega_notional` is that leg's vega at entry."""

    lots: float = 1.0
    """The size of a trade in listed options, in contracts. Give this or another size."""

    has_premium = True

    def __post_init__(self) -> None:
        if not 0 < self.lots <= _MOST_LOTS:
            raise ProgrammeError(f"lots must be above 0, not {self.lots:g}: `side` gives the sign")

    def payoff(self, variance: Array) -> Array:
        """Nothing beyond what the options held pay."""
        return 0 * variance

    def legs_to_find(self, strike: float | None) -> tuple[OptionLeg, ...]:
        """`strike` is the trade's key of that name."""
        raise NotImplementedError


def is_on_futures(contract: Contract, underlying: Underlying) -> bool:
    """As VIX options are: the index cannot be held, so it has no carry and hedges nothing."""
    return underlying.volatility_index and isinstance(contract, ListedOptions)


@dataclass(frozen=True, kw_only=True)
class SingleOption(ListedOptions):
    moneyness: float | None = None
    """Take the quoted strike nearest this multiple of the close: 0.95 is 5% below it. Of two that
    are equally near, the lower is taken."""
    delta: float | None = None
    """Take the quoted strike nearest this Black delta, on the forward and at the option's own
    implied volatility. A put's may be written 0.25 or -0.25."""
    round_strike: Literal["up", "down"] | None = None
    """With `moneyness`, take the first strike on that side, as Cboe's indices do, and not the
    nearest."""

    type: ClassVar[Literal["put", "call"]]

    def legs_to_find(self, strike: float | None) -> tuple[OptionLeg, ...]:
        leg = OptionLeg(
            type=self.type,
            moneyness=self.moneyness,
            delta=self.delta,
            strike=strike,
            round_strike=self.round_strike,
        )
        return (leg,)


@register_contract("put")
class Put(SingleOption):
    type = "put"


@register_contract("call")
class Call(SingleOption):
    type = "call"


@register_contract("spread")
@dataclass(frozen=True, kw_only=True)
class Spread(ListedOptions):
    """Any options of one expiry: a vertical, a collar, a straddle, a ratio."""

    legs: tuple[OptionLeg, ...] = ()
    """The spread's options, all of one expiry."""

    def legs_to_find(self, strike: float | None) -> tuple[OptionLeg, ...]:
        if strike is not None:
            raise ProgrammeError("a spread's strikes go in its `legs`")
        if not self.legs:
            raise ProgrammeError(
                'a spread needs its `legs`, such as [{ type = "put", moneyness = 0.95 }, '
                '{ type = "put", moneyness = 0.85, ratio = -1 }]'
            )
        return self.legs
