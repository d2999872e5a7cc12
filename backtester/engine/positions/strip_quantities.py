"""What follows from a strip's quantities alone, and so lasts until they change."""

import numpy as np

from backtester.market.slices import CALL, PUT, Marks
from backtester.quant.arrays import Array
from backtester.sharing import cached_property

MARK, QUOTED = 3, 4
"""The columns of a strip's `ledger_rows` that change from day to day."""


class Options:
    """Two rows of quantities by strike, in units of the underlying."""

    def __init__(self, quantities: Array) -> None:
        self.quantities = quantities
        self.at_strikes = quantities[PUT] + quantities[CALL]
        self.calls = float(quantities[CALL].sum())

    def delta(self, marks: Marks) -> float:
        """A call's is a put's plus one."""
        return float(self.at_strikes.dot(marks.put_deltas)) + self.calls


class StripQuantities:
    """The arrays are those of a `StripHedge`, which hands this on from close to close."""

    def __init__(self, strikes: Array, held: Array, ideal: Array, wanted: Array) -> None:
        self._strikes, self._held, self._ideal, self._wanted = strikes, held, ideal, wanted
        self._rows: dict[tuple[float, float], Array] = {}

    @cached_property
    def held(self) -> Options:
        return Options(self._held)

    @cached_property
    def excess(self) -> Options:
        """What is held beyond the ideal strip."""
        return Options(self._held - self._ideal)

    @cached_property
    def is_filled(self) -> bool:
        """Whether just the ideal strip is held."""
        return not np.count_nonzero(self.excess.quantities)

    @cached_property
    def ideal_puts(self) -> float:
        return float(self._ideal[PUT].sum())

    @cached_property
    def missing(self) -> Array:
        """What is wanted at each strike and not held."""
        return np.asarray(self._wanted - (self._held[PUT] + self._held[CALL]))

    @cached_property
    def most_missing(self) -> float:
        return float(np.abs(self.missing).max(initial=0.0))

    @cached_property
    def places(self) -> np.ndarray:
        """Of the options held, by strike and then puts first, as `take` counts two rows."""
        columns, rows = np.nonzero(self._held.T)
        return np.asarray(rows * len(self._strikes) + columns)

    def unmarked_rows(self, split: float, lot: float) -> Array:
        """`ledger_rows` with no marks yet, and every option quoted. Do not change them."""
        if (rows := self._rows.get((split, lot))) is None:
            is_call, columns = np.divmod(self.places, len(self._strikes))
            strikes = self._strikes[columns]
            rows = self._rows[split, lot] = np.ones((len(strikes), 5))
            rows[:, 0] = strikes if split == 1 else (strikes / split).round(2)
            rows[:, 1] = is_call
            rows[:, 2] = self._held.take(self.places) * (split / lot)
        return rows

    def ledger_rows(self, marks: Marks, discount: float, split: float, lot: float) -> Array:
        """Those of `OptionPositions`, in the exchange's own terms."""
        rows = self.unmarked_rows(split, lot).copy()
        rows[:, MARK] = marks.marks.take(self.places) * (discount / split)
        if not marks.are_all_quoted:
            rows[:, QUOTED] = marks.quoted.take(self.places)
        return rows
