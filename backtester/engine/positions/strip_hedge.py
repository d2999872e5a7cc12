"""A trade's hedge in one series: the options and the underlying held, beside the ideal ones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backtester.engine.positions.strip_quantities import Options, StripQuantities
from backtester.hedging.replicator import Claims, Replica
from backtester.instruments.observation import Move
from backtester.market.quotes import Series
from backtester.market.slices import CALL, PUT, Marks, Slice, out_of_the_money
from backtester.models.claims import SyntheticSwap
from backtester.models.expiry_slice import ExpirySlice
from backtester.quant.arrays import Array, union
from backtester.register import stored_as
from backtester.sharing import cached_property


class ReplicaValues(NamedTuple):
    """On one day's smile: the claims' payoff, and the wings that its strip lacks."""

    payoff: float = 0.0
    missing_wings: float = 0.0

    @classmethod
    def of(cls, replica: Replica | None, expiry_slice: ExpirySlice) -> "ReplicaValues":
        if replica is None:
            return cls()
        smile = expiry_slice.smile
        return cls(replica.payoff_value(smile), replica.missing_wings(smile))


class MarkChanges(NamedTuple):
    """Overnight and undiscounted: of the options held beyond the ideal strip, and of that strip,
    at the marks and on the smile."""

    excess: float
    ideal: float
    on_smile: float


class LateOrder(NamedTuple):
    """Decided at one close for the next: two rows of options to buy, and the futures to hold."""

    strikes: Array
    purchases: Array
    futures: float

    def with_purchases(self, strikes: Array, purchases: Array) -> "LateOrder":
        grid = union(self.strikes, strikes)
        both = at_strikes(self.purchases, self.strikes, grid) + at_strikes(purchases, strikes, grid)
        return LateOrder(grid, both, self.futures)


def at_strikes(quantities: Array, strikes: Array, grid: Array) -> Array:
    """Two rows of quantities, laid out on a grid that has all their strikes."""
    laid_out = np.zeros((2, len(grid)))
    laid_out[:, grid.searchsorted(strikes)] = quantities
    return laid_out


@stored_as("Leg", expiry_slice="outlook")
@dataclass(frozen=True, eq=False)
class StripHedge:
    """Quantities are in units of the underlying; `held` and `ideal` have a row each for puts
    and calls, and `wanted` is what the last rebalance asked for at each strike, of either.

    `futures` is the underlying held, whose gains are paid at once. `ideal_shares` counts
    forwards, so the ideal number of futures is that times the discount factor. Where the delta is
    held in listed futures or shares, `futures` is as many as have their value, and `rounding`
    is the part of that which the hedge did not ask for.

    `multiplier` is one lot in the trade's own shares, and `lot` the same in the exchange's if it
    has been set apart. `former` is the series' old name, if only the chain showed that it moved.
    """

    series: Series
    carry: float
    multiplier: float
    expiry_slice: ExpirySlice
    strikes: Array
    marks: Marks
    held: Array
    ideal: Array
    wanted: Array
    replica: Replica | None = None
    values: ReplicaValues = ReplicaValues()  # noqa: RUF009
    futures: float = 0.0
    ideal_shares: float = 0.0
    late: LateOrder | None = None
    lot: float | None = None
    former: Series | None = None
    rounding: float = 0.0

    @classmethod
    def empty(cls, listed: Slice, carry: float, expiry_slice: ExpirySlice) -> "StripHedge":
        strikes, nothing = np.empty(0), np.empty((2, 0))
        marks = Marks(nothing, nothing, strikes, nothing > 0)
        terms = listed.series, carry, listed.multiplier, expiry_slice
        return cls(*terms, strikes, marks, held=nothing, ideal=nothing, wanted=strikes)

    @property
    def listed_lot(self) -> float:
        return self.lot or self.multiplier

    @property
    def claims(self) -> Claims:
        return self.replica.claims if self.replica else ()

    @cached_property
    def quantities(self) -> StripQuantities:
        return StripQuantities(self.strikes, self.held, self.ideal, self.wanted)

    @cached_property
    def options_value(self) -> float:
        return self.value_of(self.held)

    def value_of(self, quantities: Array) -> float:
        return self.expiry_slice.discount * float(quantities.ravel().dot(self.marks.marks.ravel()))

    @property
    def parity_forwards(self) -> float:
        """The forwards by which the ideal strip exceeds its payoff, through put-call parity."""
        return -self.quantities.ideal_puts - (self.replica.left_slope if self.replica else 0.0)

    def delta_of(self, quantities: Array) -> float:
        return Options(quantities).delta(self.marks)

    @property
    def held_delta(self) -> float:
        return self.quantities.held.delta(self.marks)

    @property
    def excess_delta(self) -> float:
        """Of what is held beyond the ideal strip."""
        return self.quantities.excess.delta(self.marks)

    def changes_to(self, after: "StripHedge") -> MarkChanges:
        changes, ideal = (after.marks.marks - self.marks.marks).ravel(), self.ideal.ravel()
        return MarkChanges(
            float(self.quantities.excess.quantities.ravel().dot(changes)),
            float(ideal.dot(changes)),
            float(ideal.dot((after.marks.on_smile - self.marks.on_smile).ravel())),
        )

    def marked(self, listed: Slice, expiry_slice: ExpirySlice) -> "StripHedge":
        """The same holdings at another close."""
        marks = listed.marks(self.strikes) if self.strikes.size else self.marks
        values = ReplicaValues.of(self.replica, expiry_slice)
        strip = self.with_same_options(expiry_slice=expiry_slice, marks=marks, values=values)
        vars(strip)["options_value"] = strip.value_of(self.held)
        return strip

    def with_delta(self, futures: float, ideal_shares: float) -> "StripHedge":
        return self.with_same_options(futures=futures, ideal_shares=ideal_shares)

    def changed(self, **changes: object) -> "StripHedge":
        """As `replace`, in a fifth of the time."""
        strip = object.__new__(StripHedge)
        vars(strip).update(vars(self), **changes)
        for worked_out in "quantities", "options_value":
            vars(strip).pop(worked_out, None)
        return strip

    def with_same_options(self, **changes: object) -> "StripHedge":
        """Unlike `replace`, it keeps all that has been worked out."""
        strip, changes["quantities"] = object.__new__(StripHedge), self.quantities
        object.__setattr__(strip, "__dict__", self.__dict__ | changes)
        return strip

    def with_purchase(
        self, strike: float, row: int, quantity: float, listed: Slice
    ) -> "StripHedge":
        """With options bought that no rebalance asked for."""
        strip = self.widened(np.array([strike]), listed)
        held = strip.held.copy()
        held[row, strip.strikes.searchsorted(strike)] += quantity
        held[np.abs(held) < 1e-9 * self.multiplier] = 0
        return replace(strip, held=held)

    def with_purchases(
        self, strikes: Array, bought: Array, listed: Slice
    ) -> tuple["StripHedge", Array]:
        """With two rows of options bought; and those rows again, at the strip's own strikes."""
        traded = bought.any(axis=0)
        if not traded.any():
            return self, np.zeros_like(self.held)
        strip = self.widened(strikes[traded], listed)
        purchases = np.zeros_like(strip.held)
        purchases[:, strip.strikes.searchsorted(strikes[traded])] = bought[:, traded]
        return strip.holding(strip.held + purchases, strip.ideal.sum(axis=0)), purchases

    def holding(self, held: Array, weights: Array) -> "StripHedge":
        """The ideal strip has `weights` in all. Its puts and calls are those held, as far as they
        go, and the rest are out of the money."""
        shortfall = weights - (held[PUT] + held[CALL])
        ideal = held + out_of_the_money(self.strikes, self.expiry_slice.forward) * shortfall
        return self.changed(held=held, ideal=ideal)

    def widened(self, strikes: Array, listed: Slice) -> "StripHedge":
        """With room for these strikes too."""
        grid = union(self.strikes, strikes)
        if len(grid) == len(self.strikes):
            return self
        held, ideal, wanted = (
            np.zeros((2, len(grid))),
            np.zeros((2, len(grid))),
            np.zeros(len(grid)),
        )
        old = grid.searchsorted(self.strikes)
        held[:, old], ideal[:, old], wanted[old] = self.held, self.ideal, self.wanted
        return replace(
            self, strikes=grid, marks=listed.marks(grid), held=held, ideal=ideal, wanted=wanted
        )

    def with_strikes(self, strikes: Array, listed: Slice) -> "StripHedge":
        """With room for these strikes, and for no others but those held."""
        if strikes.tobytes() == self.strikes.tobytes():
            return self
        kept = self.held.any(axis=0)
        grid = union(strikes, self.strikes[kept])
        if np.array_equal(grid, self.strikes):
            return self
        held = np.zeros((2, len(grid)))
        held[:, grid.searchsorted(self.strikes[kept])] = self.held[:, kept]
        return replace(
            self,
            strikes=grid,
            marks=listed.marks(grid),
            held=held,
            ideal=held,
            wanted=held.sum(axis=0),
        )


class StripDay(NamedTuple):
    """A strip's P&L by cause, in money. What is left is its claims' own change, in `swaps`.

    `swaps` is undiscounted, by claim, for the quantity held.
    """

    causes: dict[str, float]
    swaps: dict[SyntheticSwap, float]
    underlying_pnl: float


def explain_strip(before: StripHedge, after: StripHedge, move: Move, gap_cause: str) -> StripDay:
    """Steps from the options held to the swaps they stand for, with a cause for each step."""
    discount, hedge_gain = (
        before.expiry_slice.discount,
        after.expiry_slice.hedge_gain_since(before.expiry_slice),
    )
    changes = before.changes_to(after)
    forward_change = after.expiry_slice.forward - before.expiry_slice.forward
    parity_forwards = before.parity_forwards
    wings = after.values.missing_wings - before.values.missing_wings
    within_range = (
        after.values.payoff - before.values.payoff + parity_forwards * forward_change + wings
    )
    causes = {
        "sizing": changes.excess + (before.futures / discount - before.ideal_shares) * hedge_gain,
        "quotes": changes.ideal - changes.on_smile,
        "strike_spacing": changes.on_smile - within_range,
        "strike_range": wings,
        "basis": parity_forwards * (forward_change - hedge_gain),
        gap_cause: 0.0,
        "model": 0.0,
    }
    swaps = {}
    for size, claim in before.claims:
        day = claim.explain(before.expiry_slice, after.expiry_slice, move)
        swaps[claim] = size * day.swap
        causes[gap_cause] += size * day.gap
        causes["basis"] += size * day.basis
        causes["model"] += size * day.model
    causes = {cause: discount * amount for cause, amount in causes.items()}
    causes["interest"] = after.options_value * (1 - discount / after.expiry_slice.discount)
    return StripDay(causes, swaps, before.futures * hedge_gain)
