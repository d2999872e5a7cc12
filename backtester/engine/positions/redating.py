"""Following options that the exchange has re-dated, with or without the contract."""

import math
from dataclasses import replace

from backtester.engine.positions.trade_market import (
    TradeMarket,
    anchor_among,
    horizon_between,
    horizon_beyond,
    note_extrapolation,
)
from backtester.engine.state import ExpiryWeights, Position
from backtester.errors import DataError
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.listings import Listings
from backtester.market.quotes import Series
from backtester.models.cautions import TOLERABLE_GAP


def follow_moved_expiries(position: Position, market: MarketDay, book: TradeBook) -> None:
    """A contract that settles with its options goes with them, unless it keeps its dates.
    Its expected returns stay."""
    for old in list(position.strips):
        strip = position.strips[old]
        if settles := market.moved_expiries.get(old):
            new, former = Series(old.root, settles), None
            message = f"The exchange has moved {old} to {settles}."
        elif strip.former and Listings(market).has(strip.former):
            new, former = strip.former, None
            message = f"{new} is listed again, so the options held go back to it."
        elif twin := _twin(old, market):
            new, former = twin, old
            message = (
                f"{old} has left the chain as {twin.expiry} has come with the same strikes, so "
                "it is taken to have been moved there."
            )
        else:
            continue
        if new != old and new in position.strips:
            raise DataError(
                f"On {market.day} {old} moves to {new.expiry}, and the trade {position.trade!r} "
                "is hedged with both. Give it one of those dates as its expiry."
            )
        book.notify("expiry_moved", message, abs((new.expiry - old.expiry).days))
        position.strips = {
            new if series == old else series: other for series, other in position.strips.items()
        }
        position.strips[new] = replace(strip, series=new, former=former)
        _move_horizons(position, old, new, market)


def cover_horizons(
    position: Position, market: MarketDay, prices: TradeMarket, book: TradeBook
) -> None:
    """Adds a later series for a date that all of its own now expire before.

    While none reaches the date, an extrapolated horizon moves on to the longest that is sound.
    """
    for role, horizon in position.horizons.items():
        near, _ = max(horizon.shares)
        if not position.is_open or near.expiry >= horizon.day:
            continue
        later = [s for s in market.listed if s.root == near.root and s > near]
        reaching = (series for series in later if series.expiry >= horizon.day)
        is_running_out = near.expiry <= market.day < horizon.day
        may_move = is_running_out or (horizon.extrapolated and market.day < horizon.day)
        if listed := market.first_slice(reaching):
            covered = horizon_between(market, horizon.day, near, listed.series)
        elif may_move and (listed := anchor_among(market, later, or_best=is_running_out)):
            covered = horizon_beyond(horizon.day, listed.series)
            note_extrapolation(covered, market, book)
        elif is_running_out:
            raise DataError(
                f"The trade {position.trade!r} runs to {horizon.day}, but its options expire on "
                f"{near.expiry}, and no later {near.root} series is quoted on {market.day} to "
                "mark it. Load one with `backtester ingest`, or give the trade an `unwind`."
            )
        else:
            if may_move:
                _note_weak_anchor(near, market, book)
            continue
        if horizon.extrapolated or covered.extrapolated:
            _note_new_anchor(position, role, covered, market, book)
        if listed.series not in position.strips:
            position.strips[listed.series] = prices.new_strip(listed)
        position.horizons = position.horizons | {role: covered}


def _note_weak_anchor(anchor: Series, market: MarketDay, book: TradeBook) -> None:
    """It is kept, since going back to a shorter series would trade the whole hedge to and fro."""
    if (listed := market.slice(anchor)) and listed.quotes and listed.weakness:  # not in a stress
        message = f"The mark is extrapolated from {anchor}, in which today {listed.weakness}."
        book.notify("weak_anchor", message, listed.wing_share)


def _note_new_anchor(
    position: Position, role: str, new: ExpiryWeights, market: MarketDay, book: TradeBook
) -> None:
    """Both series are read today if they can be, so that the market's own move is left out."""
    old, overnight = position.horizons[role], position.expiry_slices[role]
    before = _session_variance(old, market)
    before = before or overnight.smile.fair_variance / max(overnight.returns_left, 1)
    after = _session_variance(new, market)
    if not after or abs(math.sqrt(after / before) - 1) <= TOLERABLE_GAP:
        return
    observation, mark = position.contract.observation, position.mark
    points = observation.scale * observation.expected_returns
    money = abs(mark.discount * mark.variance_slope * (after - before))
    money *= market.returns_left(new.day)
    book.notify(
        "anchor_changed",
        f"The mark now rests on {new.shares[-1][0]} in place of {old.shares[-1][0]}, which takes "
        f"the volatility to {new.day} from {math.sqrt(points * before):.2f} to "
        f"{math.sqrt(points * after):.2f}. About {money:,.0f} {market.underlying.currency} of the "
        "contract's P&L today is that change, and no move of the market.",
        money,
    )


def _session_variance(horizon: ExpiryWeights, market: MarketDay) -> float | None:
    live = [(market.slice(s), share) for s, share in horizon.shares if s.expiry > market.day]
    quoted = [(listed, share) for listed, share in live if listed]
    if not quoted or len(quoted) < len(live):
        return None
    variance = sum(share * listed.smile.fair_variance for listed, share in quoted)
    sessions = sum(share * market.returns_left(listed.series.expiry) for listed, share in quoted)
    return variance / sessions if sessions else None


def _twin(series: Series, market: MarketDay) -> Series | None:
    if series.expiry <= market.day or market.slice(series):
        return None
    return Listings(market).twin_of(series)


def _move_horizons(position: Position, old: Series, new: Series, market: MarketDay) -> None:
    horizons: dict[str, ExpiryWeights] = {}
    for role, horizon in position.horizons.items():
        horizons[role] = horizon
        if old not in dict(horizon.shares):
            continue
        shares = tuple((new if series == old else series, part) for series, part in horizon.shares)
        observation, is_term = position.contract.observation, role in ("start", "expiry")
        if is_term and observation.keeps_dates:
            # Even an agreed date is put off if the market is shut that day.
            day = market.calendar.session_on_or_after(horizon.day)
        else:
            day = new.expiry if len(shares) == 1 and not horizon.extrapolated else horizon.day
        listed = horizon.listed and day == new.expiry
        horizons[role] = horizon._replace(day=day, shares=shares, listed=listed)
        if is_term and day != horizon.day:
            observation = replace(observation, **{role: day})  # type: ignore[arg-type]
            position.contract = replace(position.contract, observation=observation)
    position.horizons = horizons
