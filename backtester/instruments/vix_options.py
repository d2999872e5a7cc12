"""Calls and puts on the VIX, which settle with the future of the same expiry."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import ClassVar

from backtester.errors import AwaitedDataError, DataError, ProgrammeError
from backtester.instruments.contract import Contract, register_contract
from backtester.instruments.observation import Accrual
from backtester.market.day import MarketDay

FUTURES = "VIX"
_INDEX_TENOR = timedelta(days=30)


def future_price(market: MarketDay, expiry: date) -> float:
    """The day's settlement, which on the last day is VRO."""
    price = market.future(FUTURES, expiry)
    if price is None and market.day >= expiry:
        price = market.series_value("VRO")
    if price is None:
        raise AwaitedDataError(market.day, f"the settlement of the VIX future {expiry}")
    return price


@dataclass(frozen=True, kw_only=True)
class VixOption(Contract):
    """Pays `vega_notional` a point. The VIX is taken never to settle below `displacement`."""

    displacement: float = 0.0
    """The level, in points, below which the model lets the VIX never fall."""

    has_premium = True
    is_call: ClassVar[bool]

    def __post_init__(self) -> None:
        if not self.displacement >= 0:
            raise ProgrammeError(f"displacement cannot be negative, as {self.displacement:g} is")

    def intrinsic(self, level: float) -> float:
        return self.vega_notional * max((level - self.strike) * (1 if self.is_call else -1), 0.0)

    @classmethod
    def expiries(cls, market: MarketDay, root: str) -> list[date]:
        return [expiry for expiry in market.future_expiries(FUTURES) if expiry > market.day]

    def horizons(self, market: MarketDay, root: str) -> dict[str, date]:
        """The ends of the VIX's 30 days, as nearly as two listed expiries allow.

        A series that expires just before the option cannot mark it to the end, so then the
        period starts with the option's own expiry, between that series and the next.
        """
        expiry = self.observation.expiry
        if market.future(FUTURES, expiry) is None:
            stored = ", ".join(map(str, market.future_expiries(FUTURES))) or "none"
            raise DataError(
                f"no VIX future expiring on {expiry} is priced on {market.day} (expiries stored "
                f"for that day: {stored}). Load its settlements with `backtester ingest`"
            )
        listed = [series.expiry for series in market.listed if series.root == root]
        near = max(min(listed, key=lambda day: abs(day - expiry), default=expiry), expiry)
        later = [day for day in listed if day > near]
        if not later:
            raise DataError(
                f"forward variance needs {root} expiries near both {expiry} and "
                f"{expiry + _INDEX_TENOR}, and {market.day} lists none after {near}"
            )
        return {"near": near, "far": min(later, key=lambda day: abs(day - expiry - _INDEX_TENOR))}

    def final_payment(self, accrual: Accrual, market: MarketDay) -> float:
        return self.intrinsic(future_price(market, self.observation.expiry))

    def realised(self, accrual: Accrual, returns: float, market: MarketDay) -> float | None:
        return future_price(market, self.observation.expiry)


@register_contract("vix_call")
class VixCall(VixOption):
    is_call = True


@register_contract("vix_put")
class VixPut(VixOption):
    is_call = False
