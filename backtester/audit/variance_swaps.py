"""What holds of a plain variance swap with no model at all: its causes, and its hedge's shape."""

import math
from typing import NamedTuple

import numpy as np

from backtester.audit.booked import BookedDay, money
from backtester.audit.contract import ContractAudit
from backtester.audit.findings import Check
from backtester.audit.hedges import EXCUSES
from backtester.audit.linear import LinearAudit
from backtester.audit.linear_prices import Linear
from backtester.audit.options import OptionAudit
from backtester.audit.term_sheet import Keys, TermSheet
from backtester.market.quotes import Series

# The keys of [hedge] under which the whole strip is bought at once, and delta is hedged daily.
_PLAIN_HEDGE = {
    "method": "replicate",
    "weights": "chords",
    "every_sessions": 1,
    "day_late": False,
}
_HARMLESS_KEYS = {"ratio", "delta", "whole_lots", "lowest_strike", "highest_strike", "repair_tails"}
_HARMLESS_KEYS |= {"swaps", "swap_start", "law", "model", "target", "risk_aversion"}
_OTHER_STRIPS = {"between_expiries", "beyond_expiries", "expiry_moved", "special_dividend"}

_ROUNDING_LOTS = 2.0
_SLOPE_LIMIT = 2e-4  # as a move in the price
_FEWEST_DAYS_OFF = 2


class _LastClose(NamedTuple):
    """`size` is discounted, and from the side of the contract that the hedge is for."""

    size: float
    implied_vol: float | None
    slack: float


class VarianceSwapAudit:
    """For an uncapped swap that starts at once, and expires with its options."""

    def __init__(
        self, terms: TermSheet, contract: ContractAudit, options: OptionAudit, linear: LinearAudit
    ) -> None:
        self._terms, self._contract, self._options, self._linear = terms, contract, options, linear
        self._applies = (
            terms.is_known
            and terms.kind == "variance_swap"
            and not terms.keys.get("cap")
            and terms.keys.get("mean", "zero") == "zero"
            and terms.observation_start == terms.opening.start
        )
        self._last: _LastClose | None = None
        self._days_off = 0

    def day(self, today: BookedDay, strike_rounding: float) -> None:
        terms, close = self._terms, today.close
        is_on_smile = today.hedge.get("swaps", "synthetic") == "synthetic"
        is_on_smile &= today.hedge.get("model", "carr_lee") == "carr_lee"
        if not self._applies:
            return
        self._applies = is_on_smile and not today.codes & _OTHER_STRIPS
        if self._applies and not self._last:
            self._applies = bool(close.chain(Series(terms.opening.root, today.row.expiry)))
        if not self._applies:
            for check in Check.formulas, Check.strip:
                today.at.note(check, "swaps not tested, since no one listed strip marks them")
            return
        if self._last:
            self._check_formulas(self._last, today)
        if today.ending:
            self._applies = False
            return
        sign = -terms.sign if terms.opening.synthetic else terms.sign
        size = sign * terms.variance_size(self._contract.notional)
        discount = close.discount(today.row.expiry)
        self._last = _LastClose(size * discount, today.row.implied_vol, close.discount_slack)
        if _is_plain(today.hedge) and not today.codes & EXCUSES:
            self._check_strip(
                -size * today.hedge.get("ratio", 1.0), discount, strike_rounding, today
            )

    def _check_formulas(self, last: _LastClose, today: BookedDay) -> None:
        variance, at = self._contract.variance, today.at
        square, move = variance.observed**2, variance.log_return
        if today.hedge.get("method", "replicate") == "replicate":
            captured = 2 * (math.expm1(move) - move)
            missed = -last.size * today.hedge.get("ratio", 1.0) * (captured - square)
            booked = sum(c.units for c in today.records.causes if c.cause in ("jump", "sampling"))
            gross, slack = abs(last.size) * square, abs(missed) * last.slack
            at.money(Check.formulas, "jump and sampling", money(booked), missed, gross, slack)
        if last.implied_vol and self._terms.holds_contract:
            priced = (last.implied_vol / 100) ** 2 / self._terms.annualisation
            surprise, booked = last.size * (square - priced), today.row.pnl_realised
            gross, slack = abs(last.size) * priced, abs(surprise) * last.slack
            at.money(Check.formulas, "pnl_realised", money(booked), surprise, gross, slack)

    def _check_strip(
        self, size: float, discount: float, strike_rounding: float, today: BookedDay
    ) -> None:
        """At expiry the hedge pays size x 2[S/G - ln S] and a constant, where G is today's price.

        Between the strikes K and L on either side of G, its slope is that of the chord:
        size x 2[1/G - ln(L/K)/(L - K)]. A day or so adrift is an order that went unfilled.
        """
        expiry, hedge = today.row.expiry, today.hedge
        strip = self._options.held.get(Series(self._terms.opening.root, expiry))
        if not (strip and size):
            return
        delta = self._linear.held.get(Linear("forward", today.close.underlying.symbol, expiry))
        price = delta.price if delta else today.close.fixing.level
        strikes, at_strike = np.unique(np.abs(strip.options), return_inverse=True)
        if not 0 < (above := int(strikes.searchsorted(price))) < len(strikes):
            return
        low, high = strikes[above - 1 : above + 1]
        is_in_the_money = np.sign(strip.options) * (low + high) / 2 > strip.options
        slope = (strip.units * np.sign(strip.options)) @ is_in_the_money
        slope += (delta.quantity if delta else 0.0) / discount
        wanted = 2 * size * (1 / price - math.log(high / low) / (high - low))
        rounding = _ROUNDING_LOTS * strip.multiplier if hedge.get("whole_lots", True) else 0.0
        allowed = rounding + (_SLOPE_LIMIT + strike_rounding / price) * 2 * abs(size) / price
        against = -(np.bincount(at_strike, strip.units) * math.copysign(1.0, size)).min()
        self._days_off += abs(slope - wanted) > allowed or against > allowed
        if self._days_off != _FEWEST_DAYS_OFF:
            return
        self._days_off += 1  # so that it is said once
        if against > allowed:
            message = f"{against / strip.multiplier:,.1f} lots of one strike are on the wrong side"
        else:
            message = (
                f"between {low:g} and {high:g} the hedge pays as {slope:,.0f} units of the "
                f"underlying would, and should pay as {wanted:,.0f}"
            )
        today.at.warn(Check.strip, message)


def _is_plain(hedge: Keys) -> bool:
    return all(key in _HARMLESS_KEYS or _PLAIN_HEDGE.get(key) == hedge[key] for key in hedge)
