"""Exchange rates at one close, from stored series such as EURUSD: dollars for a euro."""

from datetime import date, timedelta
from typing import NamedTuple

from backtester.errors import AwaitedDataError, DataError
from backtester.market.day import MarketDay

HOLIDAY_DAYS = 5
"""How far back a rate is sought on a day when one of a book's markets is shut."""

_VEHICLE = "USD"


class FxRate(NamedTuple):
    rate: float
    day: date


class FxRates:
    """Into the `home` currency. A rate may be up to `stale_days` old, and is never assumed."""

    def __init__(self, close: MarketDay, home: str, stale_days: int = 0) -> None:
        self.home, self._close, self._stale_days = home, close, stale_days
        self.day = close.day
        self._found = {home: FxRate(1.0, close.day)}

    def __getitem__(self, currency: str) -> FxRate:
        """What a unit of `currency` adds to a total."""
        if currency not in self._found:
            self._found[currency] = self._latest(currency)
        return self._found[currency]

    def into(self, home: str) -> "FxRates":
        return FxRates(self._close, home, self._stale_days)

    def _latest(self, currency: str) -> FxRate:
        today, home = self._close.day, self.home
        for age in range(self._stale_days + 1):
            day = today - timedelta(days=age)
            if rate := self._quoted(currency, home, day) or self._crossed(currency, day):
                return FxRate(rate, day)
        raise AwaitedDataError(
            today,
            f"the FX rate {currency}{home} or {home}{currency}",
            "let an earlier one stand in, with stale_fx_days at the top of the programme",
        )

    def _crossed(self, currency: str, day: date) -> float | None:
        if _VEHICLE in (currency, self.home) or not (into := self._quoted(currency, _VEHICLE, day)):
            return None
        out_of = self._quoted(_VEHICLE, self.home, day)
        return out_of and into * out_of

    def _quoted(self, base: str, terms: str, day: date) -> float | None:
        for pair, power in ((base + terms, 1), (terms + base, -1)):
            if (rate := self._close.series_value(pair, day)) is not None:
                if not rate > 0:
                    raise DataError(f"{pair} is {rate:g} on {day}, which is no FX rate.")
                return rate**power
        return None
