"""A trade's delta in listed futures or shares, in place of the ideal forwards.

The hedge decides on forwards as usual, and these are bought to the same value. At the close each
strip's forwards are restated to match what is really held, so that rounding falls in `sizing`,
and margin and risk need know nothing of lots. What the lots gain beyond those forwards is `basis`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta

from backtester.engine.execution.orders import Order
from backtester.engine.positions.trade_market import TradeMarket
from backtester.engine.state import DeltaHolding, Position
from backtester.errors import AwaitedDataError, ProgrammeError
from backtester.hedging.settings import DELTA_HEDGE
from backtester.instruments.instrument import Forward, Future, Instrument, Spot
from backtester.instruments.listed_options import ListedOptions, is_on_futures
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.delta_prices import (
    BY_CARRY,
    BY_PARITY,
    STORED,
    DeltaPrice,
    DeltaPrices,
    delta_spec,
)
from backtester.market.quotes import Series
from backtester.market.shocked import ShockedDay
from backtester.market.slices import Slice
from backtester.market.underlyings import FutureSpec, ShareSpec, Underlying
from backtester.models.expiry_slice import ExpirySlice
from backtester.strategies.programme import StrategyConfig

_ROLL_SESSIONS = 5
_PRICE_GAP, _CARRY_DOUBT = 0.01, 0.03  # of the price; and a year, on top of that
_COARSE_MOVE = 0.02
_DIVIDEND_INTERVAL = timedelta(days=100)
_NEGLIGIBLE_LOTS = 1e-9


def instrument_of(held: DeltaHolding, underlying: Underlying) -> Future | Spot:
    if held.expiry:
        return Future(held.symbol, underlying.currency, held.expiry)
    return Spot(held.symbol, underlying.currency)


class ListedDelta:
    """For one position on one day."""

    def __init__(
        self,
        position: Position,
        name: str,
        config: StrategyConfig,
        market: MarketDay,
        book: TradeBook,
    ) -> None:
        self._position, self._config, self._market, self._book = position, config, market, book
        self._symbol, self._spec = delta_spec(market.underlying, name)
        self._prices = DeltaPrices(market, self._symbol, self._spec, config.market.carry)
        self._on_futures = is_on_futures(position.contract, market.underlying)
        self._has_expired = False
        self._overnight = {series: strip.futures for series, strip in position.strips.items()}

    @classmethod
    def of(
        cls, position: Position, config: StrategyConfig, market: MarketDay, book: TradeBook
    ) -> "ListedDelta | None":
        """None if the delta is held in ideal forwards."""
        underlying, name, costs = market.underlying, config.hedge.delta_in, config.costs
        if is_on_futures(position.contract, underlying):
            if config.hedge.method != DELTA_HEDGE:
                return None
            name = name or next(iter(underlying.futures), underlying.symbol)
        elif name and underlying.volatility_index:
            raise ProgrammeError(f"[hedge]: on {underlying.symbol}, delta_in is for listed options")
        if name:
            return cls(position, name, config, market, book)
        if (costs.underlying_ticks or costs.underlying_commission) and _has_delta(position, config):
            raise ProgrammeError(
                "[costs]: underlying_ticks and underlying_commission are for futures or shares. "
                'Name one under [hedge], such as delta_in = "ES", or use underlying_bp'
            )
        return None

    def revalue(
        self, prices: TradeMarket, views: Mapping[Series, tuple[Slice, ExpirySlice]], last_day: date
    ) -> None:
        """Call before the strips are marked. An expired future is settled in cash."""
        position, book, day = self._position, self._book, self._market.day
        years, kept = (day - last_day).days / 365, []
        for held in position.delta_holdings:
            is_expired = held.expiry is not None and held.expiry <= day
            if isinstance(self._market, ShockedDay):
                now = self._shocked(held, prices.close / position.fixing, years)
            else:
                now = self._final(held, prices) if is_expired else self._price(held.expiry, views)
            units = held.quantity * held.multiplier
            gain = units * ((now.price + now.dividend) * now.split - held.price)
            financing = held.exposure * math.expm1(held.financing * years)
            book.earn("underlying", gain, "variation margin" if held.expiry else "share gains")
            book.earn("underlying", -financing, "share financing")
            book.explain("basis" if position.strips else "sizing", gain - financing)
            self._has_expired |= is_expired
            if not is_expired:
                kept.append(self._holding(held.expiry, held.quantity * now.split, now))
        position.delta_holdings = tuple(kept)
        if kept:
            self._note_late_exit(prices.close, views)

    def in_lots(self, orders: Sequence[Order]) -> list[Order]:
        """The orders, with futures or shares for any forwards. The position moves to match."""
        position, strips = self._position, self._position.strips.values()
        others = [order for order in orders if not isinstance(order.instrument, Forward)]
        exposure = sum(strip.futures * strip.expiry_slice.hedge_price for strip in strips)
        held = {each.expiry: each for each in position.delta_holdings}
        wanted = {}
        if exposure:
            expiry = self._expiry()
            if len(others) == len(orders) and not self._has_expired and held.keys() <= {expiry}:
                return others  # the rules have left the delta alone
            one = held.get(expiry) or self._holding(expiry, 0.0, self._price(expiry))
            lots = self._rounded(exposure / (one.price * one.multiplier))
            wanted[expiry] = one._replace(quantity=lots)
            self._note_coarse_lot(one)
            if rolled := [str(each) for each in held if each != expiry and lots]:
                message = f"The {self._symbol} futures go from {', '.join(rolled)} to {expiry}."
                self._book.notify("futures_rolled", message)
        position.delta_holdings = tuple(each for each in wanted.values() if each.quantity)
        for expiry, each in (held | wanted).items():
            bought = wanted[expiry].quantity if expiry in wanted else 0.0
            bought -= held[expiry].quantity if expiry in held else 0.0
            if abs(bought) > _NEGLIGIBLE_LOTS:
                others.append(self._order(each, bought))
        return others

    def restate_strips(self) -> None:
        """Call once the fills are in. The last strip to expire takes the difference."""
        position = self._position
        if not position.strips:
            return
        *earlier, last = sorted(position.strips.values(), key=lambda strip: strip.series.expiry)
        exposure = sum(held.exposure for held in position.delta_holdings)
        exposure -= sum(strip.futures * strip.expiry_slice.hedge_price for strip in earlier)
        futures = exposure / last.expiry_slice.hedge_price
        is_left_alone = last.futures == self._overnight.get(last.series)
        wanted = last.futures - last.rounding if is_left_alone else last.futures
        position.strips[last.series] = replace(last, futures=futures, rounding=futures - wanted)

    def _can_hold(self, instrument: Instrument) -> bool:
        if isinstance(self._spec, ShareSpec):
            return instrument.expiry is None and str(instrument) == self._symbol
        return isinstance(instrument, Future) and instrument.underlying == self._symbol

    def add(self, expiry: date | None, quantity: float) -> None:
        """What the desk bought beyond its order."""
        held = {each.expiry: each for each in self._position.delta_holdings}
        one = held.get(expiry) or self._holding(expiry, 0.0, self._price(expiry))
        held[expiry] = one._replace(quantity=one.quantity + quantity)
        self._position.delta_holdings = tuple(
            each for each in held.values() if abs(each.quantity) > _NEGLIGIBLE_LOTS
        )

    def empty_orders(self, filled: Instrument) -> Iterator[Order]:
        """An order for nothing, if the trade can take a fill that it did not order."""
        expiry, strips = filled.expiry, self._position.strips
        if not self._can_hold(filled) or (expiry and expiry <= self._market.day):
            return
        if not self._on_futures or any(series.expiry == expiry for series in strips):
            yield self._order(self._holding(expiry, 0.0, self._price(expiry)), 0.0)

    def _expiry(self) -> date | None:
        """The front future, unless it is due to be rolled and would not see the options out."""
        market, spec = self._market, self._spec
        if isinstance(spec, ShareSpec):
            return None
        last = max(self._position.strips, key=lambda series: series.expiry)
        if self._on_futures:
            return last.expiry
        sessions = self._config.hedge.roll_sessions or _ROLL_SESSIONS
        settles_first = spec.morning and not market.underlying.settles_in_morning(last.root)
        for expiry in self._prices.expiries():
            lasts = expiry > last.expiry or (expiry == last.expiry and not settles_first)
            if lasts or market.returns_left(expiry) > sessions:
                return expiry
        raise AwaitedDataError(
            market.day,
            f"the price of a later {self._symbol} future",
            "say when it `expires` in the market settings",
        )

    def _rounded(self, lots: float) -> float:
        if not self._config.hedge.whole_lots:
            return lots
        step = self._spec.lot if isinstance(self._spec, ShareSpec) else 1.0
        return round(lots / step) * step

    def _holding(self, expiry: date | None, quantity: float, now: DeltaPrice) -> DeltaHolding:
        multiplier = self._spec.multiplier if isinstance(self._spec, FutureSpec) else 1.0
        terms = self._symbol, expiry, multiplier
        return DeltaHolding(*terms, quantity, now.price, now.source, now.financing)

    def _order(self, held: DeltaHolding, quantity: float) -> Order:
        costs = self._config.costs
        spread = (costs.underlying_ticks or 0.0) * self._spec.tick
        spread += held.price * costs.underlying_bp / 10_000
        return Order(
            self._position.trade,
            instrument_of(held, self._market.underlying),
            held.multiplier,
            quantity,
            held.price,
            spread * held.multiplier + (costs.underlying_commission or 0.0),
            spread,
            is_listed_delta=True,
        )

    def _price(
        self,
        expiry: date | None,
        views: Mapping[Series, tuple[Slice, ExpirySlice]] | None = None,
    ) -> DeltaPrice:
        if expiry and self._on_futures:
            [strip] = self._position.strips.values()
            options = views[strip.series][1] if views else strip.expiry_slice
            return self._volatility_future(expiry, options)
        now = self._prices.future(expiry) if expiry else self._prices.share()
        self._note_price(now, expiry)
        return now

    def _volatility_future(self, expiry: date, options: ExpirySlice) -> DeltaPrice:
        if price := self._prices.stored_future(expiry):
            return DeltaPrice(price, STORED)
        self._say_once(
            "delta_by_carry",
            f"No price is stored for the {self._symbol} future {expiry}, so it is priced at its "
            "options' parity forward.",
        )
        return DeltaPrice(options.forward, BY_PARITY)

    def _final(self, held: DeltaHolding, prices: TradeMarket) -> DeltaPrice:
        """The special quotation or the close; a vendor's last price may be a trade before it."""
        assert held.expiry and isinstance(self._spec, FutureSpec)
        level = prices.close
        if self._spec.morning:
            is_stored = self._market.settlement_value is not None
            if not is_stored and (price := self._prices.stored_future(held.expiry)):
                return DeltaPrice(price, STORED)
            level = prices.special_quotation(self._symbol)
        return DeltaPrice(level / self._position.split, STORED)

    def _shocked(self, held: DeltaHolding, growth: float, years: float) -> DeltaPrice:
        """It moves with the fixing, and a future loses the carry of the days that pass."""
        carry = 0.0
        if held.expiry and not self._on_futures:
            carry = self._prices.carry(self._market.years_to(held.expiry))
        price = held.price * growth * math.exp(-carry * years)
        return DeltaPrice(price, held.price_source, financing=held.financing)

    def _note_price(self, now: DeltaPrice, expiry: date | None) -> None:
        market, symbol = self._market, self._symbol
        name = f"{symbol} future {expiry}" if expiry else symbol
        years = market.years_to(expiry) if expiry else 0.0
        if now.source == BY_CARRY:
            self._say_once(
                "delta_by_carry",
                f"No price is stored for {name}, so it is priced from the fixing, at a carry of "
                f"{self._prices.carry(years or 1 / 365):.2%} a year and any basis stored in the "
                "last few sessions. Load its prices, or set `carry` under [market].",
            )
        elif abs(now.gap) > _PRICE_GAP + _CARRY_DOUBT * years:
            self._book.notify(
                "delta_price_off",
                f"{name} is {math.expm1(now.gap):+.2%} from what the fixing suggests: it was "
                "taken at another time, or one of the two is wrong. Expect `basis`.",
                abs(now.gap),
            )
        is_fund = now.source == STORED and not expiry and market.underlying.dividend_yield
        if is_fund and "no_share_dividends" not in self._position.said_once:
            last = market.source.last_dividend(market.day, symbol) or date.min
            if market.day - last > _DIVIDEND_INTERVAL:
                self._say_once(
                    "no_share_dividends",
                    f"No {symbol} dividend is stored for the last {_DIVIDEND_INTERVAL.days} days. "
                    "One that is not loaded is neither received nor paid on the shares held.",
                )

    def _note_late_exit(
        self, close: float, views: Mapping[Series, tuple[Slice, ExpirySlice]]
    ) -> None:
        for series, (_, today) in views.items():
            forwards = self._position.strips[series].futures
            if series.expiry <= self._market.day and (gain := forwards * (close - today.fixing)):
                self._book.notify(
                    "delta_after_settlement",
                    f"{series} settled in the morning at {today.fixing:,.2f}. The {self._symbol} "
                    f"held does not settle with it, and is traded at the close, {close:,.2f}. "
                    f"That move makes {gain:+,.0f} of `basis`. "
                    f"To avoid it, {self._evening_root()}.",
                    abs(gain),
                )

    def _evening_root(self) -> str:
        market = self._market
        roots = sorted({series.root for series in market.source.listed(market.day)})
        root = next((r for r in roots if not market.underlying.settles_in_morning(r)), None)
        mend = "use options that settle on the close"
        return (
            f'{mend}: put root = "{root}" beside `underlying`' if root else f"{mend}, with `root`"
        )

    def _note_coarse_lot(self, one: DeltaHolding) -> None:
        position = self._position
        if not (self._config.hedge.whole_lots and position.is_open):
            return
        if isinstance(position.contract, ListedOptions):
            [strip] = position.strips.values()
            scale = position.size * strip.multiplier * strip.expiry_slice.hedge_price / 2
        else:  # what a variance swap of its size trades after a large move
            scale = 2 * position.swap_size * _COARSE_MOVE
        if (lot := one.price * one.multiplier) > scale:
            self._say_once(
                "coarse_delta",
                f"One lot of {self._symbol} is worth {lot:,.0f}, which is too much to follow this "
                "trade's delta. Expect `sizing`, or hold a smaller future or shares.",
            )

    def _say_once(self, code: str, message: str) -> None:
        if self._position.is_first_time(code):
            self._book.notify(code, message)


def _has_delta(position: Position, config: StrategyConfig) -> bool:
    method = config.hedge.method
    return (
        method == DELTA_HEDGE if isinstance(position.contract, ListedOptions) else method != "none"
    )
