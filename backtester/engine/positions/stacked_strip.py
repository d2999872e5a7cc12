"""A cohort's strips, which stand where a manager expects one trade's `StripHedge`.

Strips that were bought together are of one vintage. They have the same strikes, marks and carry,
and differ only in their quantities. Each sum over strikes is still a strip's own, since one over
a wider grid would add in another order.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np

from backtester.engine.positions.columns import (
    Column,
    stacked,
    stacked_record,
    unstacked,
    unstacked_records,
)
from backtester.engine.positions.strip_hedge import MarkChanges, ReplicaValues, StripHedge
from backtester.engine.positions.strip_quantities import MARK, QUOTED, Options
from backtester.hedging.replicator import Claims, Replica, payoff_worth, wing_prices_of
from backtester.market.quotes import Series
from backtester.market.slices import Marks, Slice
from backtester.models.claims import VarianceClaim
from backtester.models.expiry_slice import ExpirySlice
from backtester.quant.arrays import Array, Mask
from backtester.quant.smile import Smile

_Value = TypeVar("_Value")


class StackedQuantities:
    """What lasts from close to close while the same strips stand. `examples` has a strip of each
    vintage, as it once was, and every other list has an item for each strip."""

    def __init__(self, strips: Sequence[StripHedge]) -> None:
        numbers: dict[Hashable, int] = {}
        self.vintages = [numbers.setdefault(_vintage(strip), len(numbers)) for strip in strips]
        self.examples = list(dict(zip(self.vintages, strips, strict=True)).values())
        self.replicas = [cast(Replica, strip.replica) for strip in strips]
        lows, highs = np.array([replica.edges for replica in self.replicas]).T
        self._low_edge, self._high_edge = float(lows.max()), float(highs.min())
        self.parity_forwards = stacked([strip.parity_forwards for strip in strips])
        self.wing_weights = [replica.wing_weights for replica in self.replicas]
        self.ideal = [strip.ideal.ravel() for strip in strips]
        self.held = _StackedOptions([strip.quantities.held for strip in strips])
        self.excess = _StackedOptions([strip.quantities.excess for strip in strips])

        # The options held, end to end, each with its place among all the vintages' marks.
        self.unmarked_rows = [s.quantities.unmarked_rows(1.0, s.listed_lot) for s in strips]
        counts = list(map(len, self.unmarked_rows))
        self.bounds = list(pairwise(np.cumsum([0, *counts]).tolist()))
        starts = np.cumsum([0, *(strip.held.size for strip in self.examples)])
        self.places = np.concatenate([strip.quantities.places for strip in strips])
        self.places += starts[self.vintages].repeat(counts)

    def reach(self, forward: float) -> bool:
        """Whether every strip has strikes on both sides of it."""
        return self._low_edge < forward < self._high_edge

    def by_strip(self, by_vintage: Sequence[_Value]) -> list[_Value]:
        return [by_vintage[number] for number in self.vintages]

    def dots(self, by_strip: Iterable[Array], by_vintage: Sequence[Array]) -> Column:
        products = map(np.ndarray.dot, by_strip, self.by_strip(by_vintage))
        return Column(np.fromiter(products, float, len(self.vintages)))


class _StackedOptions:
    def __init__(self, each: Sequence[Options]) -> None:
        self.flat = [options.quantities.ravel() for options in each]
        self.at_strikes = [options.at_strikes for options in each]
        self.calls = Column([options.calls for options in each])


def _vintage(strip: StripHedge) -> Hashable:
    replica = cast(Replica, strip.replica)
    [(_, claim)] = replica.claims
    return strip.carry, claim, strip.strikes.tobytes(), replica.wing_strikes.tobytes()


@dataclass(frozen=True, eq=False)
class StackedStrip:
    """Strips of one series, each for one variance claim. `marks` are by vintage."""

    series: Series
    quantities: StackedQuantities
    claims: Claims
    expiry_slice: ExpirySlice
    marks: list[Marks]
    values: ReplicaValues
    options_value: Any
    futures: Any
    ideal_shares: Any

    @classmethod
    def of(cls, strips: Sequence[StripHedge], claim: VarianceClaim) -> "StackedStrip":
        quantities, expiry_slices = StackedQuantities(strips), [s.expiry_slice for s in strips]
        return cls(
            strips[0].series,
            quantities,
            ((stacked([strip.claims[0][0] for strip in strips]), claim),),
            stacked_record(expiry_slices, smile=expiry_slices[0].smile),
            [strip.marks for strip in quantities.examples],
            stacked_record([strip.values for strip in strips]),
            stacked([strip.options_value for strip in strips]),
            stacked([strip.futures for strip in strips]),
            stacked([strip.ideal_shares for strip in strips]),
        )

    @property
    def parity_forwards(self) -> Any:
        return self.quantities.parity_forwards

    @property
    def held_delta(self) -> Column:
        return self._delta_of(self.quantities.held)

    @property
    def excess_delta(self) -> Column:
        return self._delta_of(self.quantities.excess)

    def _delta_of(self, options: _StackedOptions) -> Column:
        put_deltas = [marks.put_deltas for marks in self.marks]
        return self.quantities.dots(options.at_strikes, put_deltas) + options.calls

    def marked(self, listed: Slice, expiry_slice: ExpirySlice) -> "StackedStrip":
        quantities = self.quantities
        marks = [listed.marks(strip.strikes) for strip in quantities.examples]
        value = quantities.dots(quantities.held.flat, [each.marks.ravel() for each in marks])
        return replace(
            self,
            expiry_slice=expiry_slice,
            marks=marks,
            values=self._values_on(expiry_slice.smile),
            options_value=expiry_slice.discount * value,
        )

    def _values_on(self, smile: Smile) -> ReplicaValues:
        quantities, [(size, _)] = self.quantities, self.claims
        examples = [cast(Replica, strip.replica) for strip in quantities.examples]
        worths = [payoff_worth(each.payoff.terms[0][1], smile) for each in examples]
        prices = wing_prices_of(examples, smile)
        if quantities.reach(smile.forward):
            wings = -quantities.dots(quantities.wing_weights, prices)
        else:
            pairs = zip(quantities.replicas, quantities.by_strip(prices), strict=True)
            wings = Column([replica.missing_wings(smile, own) for replica, own in pairs])
        return ReplicaValues(size * Column(quantities.by_strip(worths)), cast(float, wings))

    def changes_to(self, after: "StackedStrip") -> MarkChanges:
        quantities, pairs = self.quantities, list(zip(self.marks, after.marks, strict=True))
        changes = [(new.marks - old.marks).ravel() for old, new in pairs]
        on_smile = [(new.on_smile - old.on_smile).ravel() for old, new in pairs]
        columns: tuple[Any, ...] = (
            quantities.dots(quantities.excess.flat, changes),
            quantities.dots(quantities.ideal, changes),
            quantities.dots(quantities.ideal, on_smile),
        )
        return MarkChanges(*columns)

    def with_delta(self, futures: Any, ideal_shares: Any) -> "StackedStrip":
        return replace(self, futures=futures, ideal_shares=ideal_shares)

    @cached_property
    def quoted(self) -> Mask:
        """Of the options held, end to end."""
        quoted = np.concatenate([marks.quoted for marks in self.marks], axis=None)
        return quoted.take(self.quantities.places)

    def ledger_rows(self) -> list[Array]:
        """Each strip's, for `OptionPositions`."""
        quantities = self.quantities
        marks = np.concatenate([each.marks for each in self.marks], axis=None)
        rows = np.concatenate(quantities.unmarked_rows)
        rows[:, MARK] = (marks * self.expiry_slice.discount).take(quantities.places)
        if not self.quoted.all():
            rows[:, QUOTED] = self.quoted
        return [rows[start:end] for start, end in quantities.bounds]

    def unstacked(
        self, overnight: Sequence[StripHedge], expiry_slices: Sequence[ExpirySlice]
    ) -> Iterator[StripHedge]:
        """The `overnight` strips as they are now, each with its own of the `expiry_slices`."""
        count = len(overnight)
        for strip, expiry_slice, marks, values, options_value, futures, ideal_shares in zip(
            overnight,
            expiry_slices,
            self.quantities.by_strip(self.marks),
            unstacked_records(self.values, count),
            unstacked(self.options_value, count),
            unstacked(self.futures, count),
            unstacked(self.ideal_shares, count),
            strict=True,
        ):
            yield strip.with_same_options(
                expiry_slice=expiry_slice,
                marks=marks,
                values=values,
                options_value=options_value,
                futures=futures,
                ideal_shares=ideal_shares,
            )
