"""One series at one close: its parity forward, its smile, and the marks of its options."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backtester.market.early_exercise import european_quotes
from backtester.market.quotes import Quotes, Series
from backtester.quant.arrays import Array, Mask, median
from backtester.quant.smile import Smile
from backtester.quant.smile_fit import fit_smile
from backtester.quant.weighted_variance import CorridorPayoff
from backtester.sharing import cached_property, shared
from backtester.turns import end_turn

SmileFitter = Callable[[float, Array, Array, Array], Smile]

PUT, CALL = 0, 1
"""The rows of every two-row array of prices or quantities by strike."""

MATERIAL_WING_SHARE = 0.05
"""A `wing_share` above this is reported. It is half a point of a fair strike of 20."""

_HOLE_WIDTHS, _MATERIAL_HOLE = 3.5, 0.02
_PARITY_STRIKES = 10
_FEWEST_BIDS = 3
_STUB_RATIO, _STUB_WIDTH = 4.0, 0.0005  # an ask this many bids, and this share of the forward
_SETTLEMENT_NOISE = 0.01  # settlement prices are not simultaneous: trust each to this share
_LEAST_TICK = 1e-7  # of the highest strike: a smaller price is a model's
_STALE_TICKS, _TICK_ROUNDING, _SEVERAL = 5, 0.01, 3
_SIGNS = np.array([[-1.0], [1.0]])
_IS_CALL = _SIGNS > 0


class Marks(NamedTuple):
    """Undiscounted prices by strike. `quoted` is false where only the smile gives a price."""

    on_smile: Array
    marks: Array
    put_deltas: Array
    quoted: Mask

    @property
    def are_all_quoted(self) -> bool:
        return bool(np.count_nonzero(self.quoted) == self.quoted.size)  # quicker than `all`


@dataclass(frozen=True, eq=False)
class Slice:
    """`bid` and `ask` are European and NaN where there is no quote; `quotes` is as listed.

    A slice with no `quotes` has a model smile and nothing to trade.
    """

    series: Series
    years: float
    discount: float
    smile: Smile
    multiplier: float
    strikes: Array
    bid: Array
    ask: Array
    quotes: Quotes | None = None
    has_parity: bool = True

    @classmethod
    def unquoted(
        cls, series: Series, years: float, discount: float, smile: Smile, multiplier: float
    ) -> "Slice":
        nothing = np.empty((2, 0))
        return cls(series, years, discount, smile, multiplier, np.empty(0), nothing, nothing)

    @property
    def forward(self) -> float:
        return self.smile.forward

    @cached_property
    def as_listed(self) -> tuple[Array, Array]:
        """`bid` and `ask`, but with any early exercise, and in the exchange's own terms."""
        assert self.quotes
        return two_sided(self.quotes)

    @cached_property
    def tradable(self) -> Mask:
        """The out-of-the-money options with a bid, but for stubs, whose mids mean nothing."""
        return out_of_the_money(self.strikes, self.forward) & self.dealable(is_sale=True)

    def dealable(self, is_sale: bool) -> Mask:
        """Two rows: the options in which a position can be opened. A stub is no quote."""
        is_stub = self.ask > _STUB_RATIO * self.bid + _STUB_WIDTH * self.forward
        return ((self.bid if is_sale else self.ask) > 0) & ~is_stub

    @cached_property
    def wing_share(self) -> float:
        """The share of the fair variance that lies beyond the outermost tradable strikes."""
        strikes = self.strikes[self.tradable.any(axis=0)].tolist()
        if len(strikes) < 2:
            return 1.0
        inside = self.smile.expect(CorridorPayoff(self.forward, strikes[0], strikes[-1]))
        return 1 - inside / self.smile.fair_variance

    @cached_property
    def hole(self) -> tuple[float, float] | None:
        """The tradable strikes on either side of a gap, near the money, that a strip cannot span.

        Joining them by a chord misprices the log payoff, where the price is likely to end, by
        about width^2 / 6 in variance. It counts if that is a material share of the fair variance.
        """
        strikes = self.strikes[self.tradable.any(axis=0)]
        if len(strikes) < _FEWEST_BIDS:
            return None
        widths = np.diff(np.log(strikes))
        errors = np.diff(self.smile.probability_below(strikes)) * widths**2 / 6
        at = int(errors.argmax())
        is_material = errors[at] > _MATERIAL_HOLE * self.smile.fair_variance
        if is_material and widths[at] > _HOLE_WIDTHS * np.median(widths):
            return float(strikes[at]), float(strikes[at + 1])
        return None

    @property
    def weakness(self) -> str:
        """Why its fair variance is too doubtful to extrapolate from; empty if it is sound."""
        if not self.has_parity:
            return "no strike has both a call and a put"
        if (count := int(self.tradable.any(axis=0).sum())) < _PARITY_STRIKES:
            return f"only {count} strikes have a bid"
        if self.wing_share > MATERIAL_WING_SHARE:
            return f"{self.wing_share:.0%} of its variance lies beyond its last bids"
        return "its strikes have a hole near the money" if self.hole else ""

    @shared
    def is_quoted(self, strikes: Array) -> Mask:
        """Two rows: whether each option has a quote today. None is traded without one."""
        index, listed = self.locate(strikes)
        if not self.strikes.size:
            return np.zeros((2, len(strikes)), bool)
        return np.asarray(listed & (self.ask.take(index, 1) > 0))

    @shared
    def locate(self, strikes: Array) -> tuple[np.ndarray, Mask]:
        """Where each strike is among those listed, and whether it is there at all."""
        if not self.strikes.size:
            return np.zeros(len(strikes), int), np.zeros(len(strikes), bool)
        index = np.minimum(self.strikes.searchsorted(strikes), len(self.strikes) - 1)
        return index, self.strikes[index] == strikes

    @shared
    def lists_all(self, strikes: Array) -> bool:
        return bool(np.count_nonzero(self.locate(strikes)[1]) == len(strikes))

    @shared
    def marks(self, strikes: Array) -> Marks:
        """The smile's prices, and the same clipped into the day's bids and asks.

        Strips with over a quarter of the listed strikes are cut from one pricing of them all.
        """
        if len(self.strikes) / 4 < len(strikes) < len(self.strikes) and self.lists_all(strikes):
            index, _ = self.locate(strikes)
            return Marks._make([whole.take(index, -1) for whole in self.marks(self.strikes)])
        end_turn()
        time_values, put_deltas = self.smile.quick_values_and_deltas(strikes)
        on_smile = np.maximum(_SIGNS * (self.forward - strikes), 0) + time_values
        if not self.strikes.size:
            return Marks(on_smile, on_smile, put_deltas, np.zeros(on_smile.shape, bool))
        index, _ = self.locate(strikes)
        bid, ask, quoted = self.bid.take(index, 1), self.ask.take(index, 1), self.is_quoted(strikes)
        clipped = np.minimum(np.maximum(on_smile, bid / self.discount), ask / self.discount)
        return Marks(on_smile, np.where(quoted, clipped, on_smile), put_deltas, quoted)

    def before_split(self, ratio: float) -> "Slice":
        """In terms of the old share, of which each has become `ratio` new ones."""
        strikes = self.strikes * ratio
        # The exchange rounds adjusted strikes to the cent.
        rounded = np.round(strikes * 2) / 2
        return replace(
            self,
            smile=self.smile.moved_to(self.forward * ratio),
            multiplier=self.multiplier / ratio,
            strikes=np.where(np.abs(strikes - rounded) <= 0.0051 * ratio, rounded, strikes),
            bid=self.bid * ratio,
            ask=self.ask * ratio,
        )


def out_of_the_money(strikes: Array, forward: float) -> Mask:
    """Two rows: the puts struck below the forward, and the calls from it upwards."""
    return (strikes >= forward) == _IS_CALL


def parity_forward(strikes: Array, bid: Array, ask: Array, discount: float) -> float | None:
    """The median of K + (C - P)/D over the ten strikes nearest the money."""
    mid = (bid + ask) / 2
    gaps = mid[CALL] - mid[PUT]
    [paired] = (np.isfinite(gaps) & (bid[PUT] + bid[CALL] > 0)).nonzero()
    nearest = paired[np.abs(gaps[paired]).argsort()[:_PARITY_STRIKES]]
    forwards = (strikes[nearest] + gaps[nearest] / discount).tolist()
    if not forwards:
        return None
    forward = median(forwards)
    return forward if forward > 0 else None


def two_sided(quotes: Quotes) -> tuple[Array, Array]:
    """Bids and asks in two rows, NaN unless there is an ask and a bid no higher than it."""
    bid = np.array([quotes.put_bid, quotes.call_bid])
    ask = np.array([quotes.put_ask, quotes.call_ask])
    unusable = ~((ask > 0) & (bid <= ask))
    bid[unusable] = ask[unusable] = np.nan
    return bid, ask


def without_floor_bids(quotes: Quotes) -> Quotes:
    """Where an option has one price, the minimum tick says only that it is worth no more.

    The least price is that tick if two puts or two calls show it, or if it divides all the others.
    Further out than an option at the tick, a price of a few ticks is stale, and no bid either.
    Further out than several, any price is.
    """
    puts, calls = quotes.put_bid == quotes.put_ask, quotes.call_bid == quotes.call_ask
    if not np.count_nonzero(puts | calls):
        return quotes
    ask = np.array([quotes.put_ask, quotes.call_ask])
    has_one_price = np.array([puts, calls]) & (ask > 0)
    if not has_one_price.any():
        return quotes
    prices = np.where(has_one_price, ask, np.inf)
    least = prices.min()
    if least < _LEAST_TICK * quotes.strikes[-1] or ((ask > 0) & (ask < least)).any():
        return quotes
    ticks = prices / least
    at_floor, known = ticks < 1 + _TICK_ROUNDING, ticks[np.isfinite(ticks)]
    divides_all = (
        known.max() > _STALE_TICKS and np.abs(known - known.round()).max() < _TICK_ROUNDING
    )
    if not (divides_all or at_floor.sum(axis=1).max() > 1):
        return quotes
    floors = np.array([at_floor[PUT, ::-1].cumsum()[::-1], at_floor[CALL].cumsum()])
    is_few_ticks = ticks < _STALE_TICKS + _TICK_ROUNDING
    no_bid = ((floors > 0) & is_few_ticks) | ((floors >= _SEVERAL) & has_one_price)
    return replace(
        quotes,
        put_bid=np.where(no_bid[PUT], 0.0, quotes.put_bid),
        call_bid=np.where(no_bid[CALL], 0.0, quotes.call_bid),
    )


def fit_slice(
    series: Series,
    quotes: Quotes,
    years: float,
    rate: float,
    assumed_forward: float | None = None,
    american_spot: float | None = None,
    fit: SmileFitter = fit_smile,
) -> Slice | None:
    """None if the quotes are too few to show a smile.

    `assumed_forward` serves only where no strike has both a call and a put.
    """
    discount = math.exp(-rate * years)
    if smile := quotes.smile:
        bid, ask = two_sided(quotes)
        return Slice(
            series, years, discount, smile, quotes.multiplier, quotes.strikes, bid, ask, quotes
        )
    quotes = without_floor_bids(quotes)
    european = european_quotes(quotes, american_spot, rate, years) if american_spot else quotes
    strikes, (bid, ask) = european.strikes, two_sided(european)
    parity = parity_forward(strikes, bid, ask, discount)
    forward = parity or assumed_forward
    if forward is None:
        return None
    puts = strikes.searchsorted(forward)
    otm_bid = np.concatenate([bid[PUT, :puts], bid[CALL, puts:]]) / discount
    otm_ask = np.concatenate([ask[PUT, :puts], ask[CALL, puts:]]) / discount
    usable = otm_bid < np.minimum(strikes, forward)
    fitted, otm_bid, otm_ask = strikes[usable], otm_bid[usable], otm_ask[usable]
    priced = np.count_nonzero(otm_ask if european.indicative else otm_bid)
    if priced < _FEWEST_BIDS or not np.count_nonzero(otm_bid):
        return None
    if not fitted[0] <= forward <= fitted[-1]:
        # One side will do if the price has left the strikes, but not if the other has no european.
        has_left = not strikes[0] <= forward <= strikes[-1]
        if not (parity and has_left):
            return None
    if european.indicative:
        otm_bid, otm_ask = otm_bid * (1 - _SETTLEMENT_NOISE), otm_ask * (1 + _SETTLEMENT_NOISE)
    end_turn()
    try:
        smile = fit(forward, fitted, otm_bid, otm_ask)
    except (np.linalg.LinAlgError, RuntimeError):  # quotes so wild that the solver gives up
        return None
    end_turn()
    return Slice(
        series, years, discount, smile, european.multiplier, strikes, bid, ask, quotes, bool(parity)
    )
