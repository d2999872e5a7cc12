"""One day's market as one trade sees it: in its own shares, with gaps filled from yesterday."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

from backtester.engine.positions.strip_hedge import StripHedge
from backtester.engine.state import ExpiryWeights
from backtester.errors import AwaitedDataError, DataError
from backtester.hedging.methods import STANDING_METHODS
from backtester.hedging.settings import DELTA_HEDGE
from backtester.instruments.contract import Contract
from backtester.instruments.listed_options import ListedOptions, is_on_futures
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.quotes import Series
from backtester.market.slices import Slice
from backtester.market.splits import AdjustedFixing
from backtester.market.underlyings import Underlying
from backtester.models.expiry_slice import ExpirySlice, extrapolate, interpolate
from backtester.strategies.programme import StrategyConfig

_FORWARD_GAP, _CARRY_DOUBT = 0.004, 0.03  # of the price; and a year, on top of that
_FUTURE_GAP = 0.03


def hedge_price_source(config: StrategyConfig, contract: Contract, underlying: Underlying) -> str:
    """Where the delta trades. By default, a hedge that trades options daily trades it with them."""
    hedge = config.hedge
    if is_on_futures(contract, underlying):
        return "forward"
    if hedge.delta_in:
        return hedge.delta or "fixing"
    if isinstance(contract, ListedOptions):
        return hedge.delta or ("fixing" if hedge.method == DELTA_HEDGE else "forward")
    return hedge.delta or (
        "fixing" if contract.is_linear or hedge.method in STANDING_METHODS else "forward"
    )


def slice_in_old_shares(market: MarketDay, series: Series, split: float) -> Slice:
    """Of a series that is quoted today."""
    listed = market.slice(series)
    assert listed
    return listed if split == 1 else listed.before_split(split)


class TradeMarket:
    def __init__(
        self,
        market: MarketDay,
        fixing: AdjustedFixing,
        config: StrategyConfig,
        contract: Contract,
        book: TradeBook,
        strike_cut: float = 0.0,
    ) -> None:
        self.close, self.dividend, self._split = fixing
        self._market = market
        self._config = config
        self._book = book
        self._at_fixing = hedge_price_source(config, contract, market.underlying) == "fixing"
        self._on_futures = is_on_futures(contract, market.underlying)
        self._strike_cut = strike_cut * fixing.split

    def final_fixing(self, root: str) -> float:
        """What that root's options pay on, if they expire today."""
        is_morning = self._market.underlying.settles_in_morning(root)
        return self.special_quotation(root) if is_morning else self.close

    def special_quotation(self, root: str) -> float:
        market = self._market
        if market.settlement_value is not None:
            return market.settlement_value * self._split
        name = f"the settlement value ({market.underlying.settlement_series or root})"
        if self._config.market.missing_settlement == "wait":
            raise AwaitedDataError(
                market.day, name, 'set missing_settlement = "close" under [market]'
            )
        self._book.notify("settled_on_close", f"The close stands in for {name}, which is missing.")
        return self.close

    def view(self, strip: StripHedge) -> tuple[Slice, ExpirySlice]:
        market, series = self._market, strip.series
        if series.expiry <= market.day:
            payout = max(self.dividend, self._strike_cut)
            expiry_slice = ExpirySlice.at_expiry(self.final_fixing(series.root), payout)
            return Slice.unquoted(
                series, 0.0, 1.0, expiry_slice.smile, strip.multiplier
            ), expiry_slice
        is_quoted = market.slice(series) is not None
        listed = (
            slice_in_old_shares(market, series, self._split) if is_quoted else self._carried(strip)
        )
        return listed, self._expiry_slice(listed, strip.carry)

    def new_strip(self, listed: Slice) -> StripHedge:
        lot = listed.multiplier
        listed = slice_in_old_shares(self._market, listed.series, self._split)
        carry = self._carry(listed)
        return replace(StripHedge.empty(listed, carry, self._expiry_slice(listed, carry)), lot=lot)

    def fixing_for(self, horizon: ExpiryWeights) -> float:
        """Today's close; but on the horizon's own day, what its options pay on if it has any."""
        if horizon.day <= self._market.day and (horizon.listed or horizon.listed_since):
            return self.final_fixing(horizon.shares[0][0].root)
        return self.close

    def horizon_slice(
        self, horizon: ExpiryWeights, expiry_slices: dict[Series, ExpirySlice]
    ) -> ExpirySlice:
        market = self._market
        if horizon.day <= market.day and not horizon.listed:
            return ExpirySlice.at_expiry(self.fixing_for(horizon), self.dividend)
        first, last = horizon.shares[0][0], horizon.shares[-1][0]
        if first == last and first.expiry == horizon.day:
            return expiry_slices[first]
        if horizon.extrapolated:
            years, carry = market.years_to(horizon.day), self._config.market.carry
            carry = market.typical_carry(years) if carry is None else carry
            growth = math.exp(carry * (years - market.years_to(last.expiry)))
            returns_left, discount = market.returns_left(horizon.day), market.discount(horizon.day)
            return extrapolate(expiry_slices[last], returns_left, discount, growth)
        # After a re-dating the date may have a series on one side only: today is then the other.
        far = first if first.expiry > horizon.day else last
        has_near = first != far and first.expiry > market.day
        return interpolate(
            expiry_slices[first] if has_near else ExpirySlice.at_expiry(self.close),
            expiry_slices[far],
            market.returns_left(horizon.day),
            market.discount(horizon.day),
        )

    def _expiry_slice(self, listed: Slice, carry: float) -> ExpirySlice:
        if not listed.has_parity:
            self._book.notify(
                "assumed_forward",
                f"No strike of {listed.series} has both a call and a put, so its forward is "
                + ("its future." if self._on_futures else "the fixing grown at a typical carry."),
            )
        growth = math.exp(carry * listed.years)
        gap = listed.forward / (self.close * growth) - 1
        if self._on_futures:
            self._hold_against_future(listed)
        elif listed.quotes and abs(gap) > _FORWARD_GAP + _CARRY_DOUBT * listed.years:
            self._book.notify(
                "forward_off_fixing",
                f"The {listed.series} forward is {gap:+.2%} from the fixing with its carry: the "
                "options were quoted at another time, or the carry is wrong. Expect `basis`.",
                abs(gap),
            )
        # A share's holder is paid its dividends. A forward's price allows for the ordinary ones,
        # and is lowered with the strikes for a special one.
        payout = self._strike_cut
        if self._at_fixing and self._market.underlying.american:
            payout = max(self.dividend, payout) * growth
        return ExpirySlice(
            listed.smile,
            listed.discount,
            self.close,
            self.close * growth if self._at_fixing else listed.forward,
            self._market.returns_left(listed.series.expiry),
            payout,
        )

    def _hold_against_future(self, listed: Slice) -> None:
        """A volatility index says little of its forwards, so their witness is the future."""
        future = self._market.own_future(listed.series.expiry) if listed.quotes else None
        if future and abs(gap := listed.forward / future - 1) > _FUTURE_GAP:
            self._book.notify(
                "forward_off_future",
                f"The {listed.series} forward is {listed.forward:.2f} and its future {future:.2f}: "
                "they were taken at different times, or one is wrong.",
                abs(gap),
            )

    def _carried(self, strip: StripHedge) -> Slice:
        """Yesterday's smile, moved with the fixing and shortened by the days that have passed."""
        market, series, before = self._market, strip.series, strip.expiry_slice
        self._book.notify(
            "no_chain",
            f"{series} has no usable quotes. Its marks come from the last smile, and none of its "
            "options trade.",
            abs(math.log(self.close / before.fixing)),
        )
        years = market.years_to(series.expiry)
        time_left = market.returns_left(series.expiry) / before.returns_left
        premium = before.forward / before.fixing
        future = market.own_future(series.expiry) if self._on_futures else None
        smile = before.smile.scaled(time_left).moved_to(future or self.close * premium**time_left)
        return Slice.unquoted(
            series, years, market.discount(series.expiry), smile, strip.multiplier
        )

    def _carry(self, listed: Slice) -> float:
        market = self._market
        if self._on_futures:
            return 0.0
        if self._config.market.carry is not None:
            return self._config.market.carry
        if market.underlying.american:
            return market.rate(listed.years)
        carry = market.implied_carry(listed)
        if carry is None and not self._at_fixing:  # then it serves only to test the forward
            return math.log(listed.forward / self.close) / listed.years
        if carry is None:
            carry = market.typical_carry(listed.years)
            self._book.notify(
                "assumed_carry",
                f"No second expiry shows the carry, so the underlying is financed at {carry:.2%}: "
                f"the rate less a dividend yield of {market.underlying.dividend_yield or 0:.2%}. "
                "Set `carry` under [market] to change it.",
            )
        return carry


def too_few_quotes(market: MarketDay, series: Series) -> DataError:
    why = f". Set aside: {dispute}" if (dispute := market.objection_to(series)) else ""
    return DataError(f"{series} has too few quotes on {market.day} to show a smile{why}")


def horizon_between(market: MarketDay, day: date, near: Series, far: Series) -> ExpiryWeights:
    share = market.calendar.expected_returns(near.expiry, day, market.day)
    share_of_far = share / market.calendar.expected_returns(near.expiry, far.expiry, market.day)
    return ExpiryWeights(day, ((near, 1 - share_of_far), (far, share_of_far)), False)


def horizon_beyond(day: date, longest: Series) -> ExpiryWeights:
    """One strip hedges the returns until it expires. The variance after that is left open."""
    return ExpiryWeights(day, ((longest, 1.0),), False, extrapolated=True)


def anchor_among(market: MarketDay, series: Sequence[Series], or_best: bool) -> Slice | None:
    """The longest that is sound. Failing that, `or_best` takes the one that is best quoted.

    Without `or_best` there is no need to move, and one good day of a thin series is no reason to.
    """
    weak = []
    for listed in filter(None, map(market.slice, reversed(series))):
        if not (listed.weakness or (not or_best and _was_weak(market, listed.series))):
            return listed
        weak.append(listed)
    if not or_best:
        return None
    return min(weak, key=lambda each: (not each.has_parity, each.wing_share), default=None)


def _was_weak(market: MarketDay, series: Series) -> bool:
    past = market.calendar.sessions(market.day - timedelta(days=14), market.day - timedelta(days=1))
    listed = market.earlier(past[-1]).slice(series) if past else None
    return bool(listed and listed.weakness)


def note_extrapolation(horizon: ExpiryWeights, market: MarketDay, book: TradeBook) -> None:
    """The notice's size is the share of the sessions to come that no option covers."""
    [(longest, _)] = horizon.shares
    beyond = 1 - market.returns_left(longest.expiry) / market.returns_left(horizon.day)
    listed, which = market.slice(longest), "It is the longest series that is soundly quoted"
    if listed and listed.weakness:
        which = f"No series is soundly quoted, and in this one {listed.weakness}"
    elif later := market.first_slice(
        series for series in market.listed if series.root == longest.root and series > longest
    ):
        which += f" (in {later.series}, {later.weakness or 'the last close was thinly quoted'})"
    book.notify(
        "beyond_expiries",
        f"No usable {longest.root} options expire as late as {horizon.day}, so the mark assumes "
        f"that the variance of {longest} goes on at the same rate. {which}. Only that series "
        f"hedges it: {beyond:.0%} of the sessions to come lie beyond.",
        beyond,
    )


def find_horizon(
    market: MarketDay,
    root: str,
    role: str,
    day: date,
    keeps_date: bool = False,
    from_today: bool = False,
) -> ExpiryWeights:
    """The series that expires on the day, or else the nearest usable one on either side.

    With `from_today`, a day before the first usable expiry lies between today and that one.
    That is for `price`. Without it, a contract's own date may lie beyond the last usable expiry.
    """
    listed = [series for series in market.listed if series.root == root]
    series = Series(root, day)
    if not (keeps_date and series in market.moved_expiries) and market.slice(series):
        # Observation starts from a close, which is not what morning-settled options pay on.
        same_fixing = role != "start" or not market.underlying.settles_in_morning(root)
        return ExpiryWeights(day, ((series, 1.0),), same_fixing)
    near = next((s for s in reversed(listed) if s.expiry < day and market.slice(s)), None)
    far = next((s for s in listed if s.expiry > day and market.slice(s)), None)
    if near and far:
        return horizon_between(market, day, near, far)
    if far and from_today:
        share = market.returns_left(day) / market.returns_left(far.expiry)
        return ExpiryWeights(day, ((far, share),), False)
    others = [str(s) for s in market.listed if s.expiry == day and s.root != root]
    # If another root lists that very day, it is more likely that the programme's is wrong.
    if near and role in ("start", "expiry") and not (from_today or others):
        anchor = anchor_among(market, [s for s in listed if s <= near], or_best=True)
        assert anchor
        return horizon_beyond(day, anchor.series)
    if series in listed:
        raise too_few_quotes(market, series)
    nearest = sorted(sorted(listed, key=lambda s: abs(s.expiry - day))[:4])
    raise DataError(
        f"on {market.day} no {root} options expire on {day}, nor on both sides of it. The nearest "
        f"expiries listed are: {', '.join([*(str(s.expiry) for s in nearest), *others]) or 'none'}"
    )
