"""Whether a hedge is doing its job. docs/explanation/validation.md states these limits."""

import math
from collections import defaultdict
from statistics import median
from typing import NamedTuple

from backtester.audit.booked import BookedDay, money
from backtester.audit.findings import Check, Place
from backtester.audit.term_sheet import Keys, TermSheet


class Limits(NamedTuple):
    """`net_delta` is in days' moves. A residual cause may reach `points` of vega notional, and
    `swings` times the root of the sum of the contract's squared daily P&L on top."""

    net_delta: float
    points: float
    swings: float


_FOLLOWING = Limits(net_delta=0.75, points=2.0, swings=0.5)
_OPTIMISED = Limits(net_delta=1.0, points=5.0, swings=1.0)
_FEWEST_DAYS = 3

# On such days the ledger has said that the hedge had no way to work.
EXCUSES = {
    "no_chain",
    "too_few_strikes",
    "outside_strip",
    "forward_off_fixing",
    "degenerate_quotes",
    "special_dividend",
    "delta_price_off",
    "delta_after_settlement",
    "order_capped",
    "no_ticket",
    "as_issued",
}
# With these at its entry, it has said that the strikes or the lots listed are too coarse.
_TOO_COARSE = {"variance_beyond_strikes", "hole_in_strikes", "coarse_delta"}


class HedgeWatch:
    """Gathers a hedged trade's days, and is asked to `judge` them once."""

    def __init__(self, terms: TermSheet) -> None:
        self._terms = terms
        self._moves: list[float] = []
        self._points: defaultdict[str, float] = defaultdict(float)
        self._squared_pnl = 0.0
        self._was_excused = self._is_too_coarse = False
        self._last: tuple[Place, Keys] | None = None

    def day(self, today: BookedDay, notional: float, is_open: bool, units_held: float) -> None:
        """`units_held` are those that its listed options cover."""
        hedge, row = today.hedge, today.row
        method = hedge.get("method", "replicate")
        is_hedged = method == "delta" if self._terms.is_listed else method != "none"
        if not (is_hedged and hedge.get("ratio", 1.0)):
            return
        self._last = today.at, hedge
        is_excused = bool(today.codes & EXCUSES)
        self._is_too_coarse |= bool(today.codes & _TOO_COARSE)
        if is_excused or self._was_excused or self._is_too_coarse:
            today.at.note(Check.residuals, "days left out for what their notices say")
        else:
            for cause in today.records.causes:
                self._points[cause.cause] += money(cause.units) / notional
        self._squared_pnl += (
            money(row.contract if row.ideal is None else row.ideal) / notional
        ) ** 2
        self._was_excused = is_excused
        if is_open and not is_excused and (drift := self._daily_drift(today, notional, units_held)):
            self._moves.append(self._unwanted_delta(today, drift) / drift)

    def judge(self) -> None:
        if not self._last:
            return
        at, hedge = self._last
        limits = _OPTIMISED if hedge.get("method") == "optimised" else _FOLLOWING
        wait = _sessions_between_hedges(hedge)
        allowed = limits.net_delta + 1.5 * math.sqrt(wait)
        if len(self._moves) >= _FEWEST_DAYS and (move := median(self._moves)) > allowed:
            at.warn(
                Check.net_delta,
                f"its median net delta is that of {move:.2f} days' moves left unhedged, and the "
                f"limit is {allowed:.2f}",
            )
        allowed = limits.points + limits.swings * math.sqrt(self._squared_pnl)
        for cause in () if self._terms.is_listed else _residuals(hedge):
            if abs(points := self._points[cause]) > allowed:
                message = (
                    f"`{cause}` has come to {points:+.2f} points, and the limit is {allowed:.2f}"
                )
                at.warn(Check.residuals, message)

    def _daily_drift(self, today: BookedDay, notional: float, units_held: float) -> float:
        """The delta, in units, that a day's usual move adds to a variance swap of this notional;
        or to as many options as are held, were they at the money."""
        terms, row, close = self._terms, today.row, today.close
        if terms.is_listed:
            sessions = close.source.calendar.expected_returns(today.day, row.expiry)
            return units_held / math.sqrt(2 * math.pi * max(sessions, 1))
        volatility = max(terms.strike, row.implied_vol or 0.0) / 100
        move = volatility / math.sqrt(terms.annualisation)
        ratio = max(today.hedge.get("ratio", 1.0), 1.0)
        return 2 * ratio * terms.variance_size(notional) * move / close.fixing.level

    def _unwanted_delta(self, today: BookedDay, drift: float) -> float:
        """What is left beyond the share, the lot and the band that the programme allows."""
        hedge, row, terms = today.hedge, today.row, self._terms
        net_delta = row.net_delta
        if terms.is_listed:
            net_delta -= (1 - hedge.get("ratio", 1.0)) * row.delta
        deviation = (row.implied_vol or terms.strike) / 100 / math.sqrt(terms.annualisation)
        band = drift * hedge.get("delta_band", 0.0) / deviation
        futures = today.close.underlying.futures
        future = futures.get(hedge.get("delta_in", "").strip("/ ").upper())
        lot = future.multiplier if future else hedge.get("underlying_lot", 0.0)
        if terms.is_listed and today.close.underlying.volatility_index:
            lot = max((each.multiplier for each in futures.values()), default=lot)
        return max(abs(net_delta) - band - lot / 2, 0.0)


def _sessions_between_hedges(hedge: Keys) -> int:
    """For which the programme lets delta drift. A minimum-variance delta is open on purpose."""
    every = hedge.get("delta_every_sessions") or hedge.get("every_sessions", 1)
    return every - 1 + bool(hedge.get("day_late")) + bool(hedge.get("minimum_variance"))


def _residuals(hedge: Keys) -> list[str]:
    """Rules that let a hedge drift ask for `sizing`. A method that holds something unlike the
    contract asks for `model`."""
    causes = ["basis", "strike_spacing", "quotes"]
    is_daily = not _sessions_between_hedges(hedge) and hedge.get("every_sessions", 1) == 1
    if is_daily and not (hedge.get("band") or hedge.get("delta_band")):
        causes.append("sizing")
    method = hedge.get("method", "replicate")
    if (hedge.get("target", "replicate") if method == "optimised" else method) == "replicate":
        causes.append("model")
    return causes
