"""Anything that is held or ordered. Its name in the ledger is printed and parsed here alone."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import ClassVar

from backtester.instruments.contract import Contract
from backtester.market.quotes import Series
from backtester.quant.arrays import Array, Mask

_DAY = r"\d{4}-\d\d-\d\d"
_OPTION = re.compile(rf"(.+) ({_DAY}) ([\d.]+(?:e[+-]\d+)?) (call|put)", re.IGNORECASE)
_FORWARD = re.compile(rf"(.+) (forward|future) ({_DAY})", re.IGNORECASE)
_SWAP = re.compile(rf"(variance|volatility) swap ({_DAY}) to ({_DAY})", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Instrument:
    """`str` gives its name. That is all that the ledger, the desk and a broker have in common,
    so instruments of one name are equal. `underlying` is a symbol."""

    underlying: str
    currency: str
    expiry: date | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Instrument) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    @property
    def traded_as(self) -> "Instrument":
        """What stands for it at a broker, and so what its orders net under."""
        return self


@dataclass(frozen=True, eq=False)
class Spot(Instrument):
    """The underlying itself: a share, or whatever the desk holds for an index."""

    expiry: None = None

    kind: ClassVar[str] = "share"

    def __str__(self) -> str:
        return self.underlying


@lru_cache(maxsize=1024)
def forward_name(underlying: str, expiry: date | None) -> str:
    return f"{underlying} forward {expiry}"


class Forward(Instrument):
    def __str__(self) -> str:
        return forward_name(self.underlying, self.expiry)

    @property
    def traded_as(self) -> Spot:
        return Spot(self.underlying, self.currency)


class Future(Instrument):
    kind: ClassVar[str] = "future"

    def __str__(self) -> str:
        return f"{self.underlying} future {self.expiry}"


@dataclass(frozen=True, eq=False)
class DealerSwap(Instrument):
    """A genuine swap of `kind` variance or volatility, held as a hedge."""

    kind: str
    start: date

    def __str__(self) -> str:
        return f"{self.kind} swap {self.start} to {self.expiry}"


@dataclass(frozen=True, eq=False)
class OtcContract(Instrument):
    """A trade's own contract. No other is like it, so it goes by the trade's id."""

    expiry: date
    trade: str
    terms: Contract

    def __str__(self) -> str:
        return self.trade


@dataclass(frozen=True, eq=False)
class Listed(Instrument):
    expiry: date
    root: str

    @property
    def series(self) -> Series:
        return Series(self.root, self.expiry)


@dataclass(frozen=True, eq=False)
class ListedOption(Listed):
    strike: float
    is_call: bool

    def __str__(self) -> str:
        return f"{self.series} {self.strike:.10g} {'call' if self.is_call else 'put'}"


@dataclass(frozen=True, eq=False)
class OptionStrip(Listed):
    """Options of one series, as arrays."""

    strikes: Array
    is_call: Mask

    def __str__(self) -> str:
        return ", ".join(map(str, self.options()))

    def options(self) -> list[ListedOption]:
        return [
            ListedOption(self.underlying, self.currency, self.expiry, self.root, strike, is_call)
            for strike, is_call in zip(self.strikes.tolist(), self.is_call.tolist(), strict=True)
        ]


@dataclass(frozen=True, eq=False)
class OtherInstrument(Instrument):
    """Known only by its name, as are the rest of a broker's account and a plugin's own hedges."""

    name: str

    def __str__(self) -> str:
        return self.name


def parse_instrument(name: str, underlying: str, currency: str) -> Instrument:
    """For text from a file or the store. `underlying` is taken where the name states none.

    Raises ValueError for an option whose date or strike cannot be.
    """
    day = date.fromisoformat
    if found := _OPTION.fullmatch(name):
        root, expiry, strike, side = found.groups()
        is_call = side.lower() == "call"
        return ListedOption(underlying, currency, day(expiry), root, float(strike), is_call)
    if name == underlying:
        return Spot(underlying, currency)
    with suppress(ValueError):
        if found := _FORWARD.fullmatch(name):
            symbol, kind, expiry = found.groups()
            return (Forward if kind.lower() == "forward" else Future)(symbol, currency, day(expiry))
        if found := _SWAP.fullmatch(name):
            kind, start, expiry = found.groups()
            return DealerSwap(underlying, currency, day(expiry), kind.lower(), day(start))
        if days := re.findall(_DAY, name):
            return OtherInstrument(underlying, currency, day(days[-1]), name)
    return OtherInstrument(underlying, currency, None, name)
