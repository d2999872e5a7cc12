"""Days that have been replayed and not yet written, and which of them keep their state."""

from collections import defaultdict

from backtester.engine.state import State
from backtester.engine.state_codec import encode_state
from backtester.ledger.records import DayRecords
from backtester.store.ledger.day_rows import DayRows, RowMaker


class PendingDays:
    """The first day of each month keeps its state. So a past close is never more than a month's
    replay away, and a chart of risk over years needs none."""

    def __init__(self) -> None:
        self.cause_units: defaultdict[str, int] = defaultdict(int)  # of all that was ever added
        self._maker = RowMaker()
        self._days: list[DayRows] = []
        self._month: int | None = None
        self._last_state: State | None = None

    def __bool__(self) -> bool:
        return bool(self._days)

    @property
    def ends_with_state(self) -> bool:
        """Whether writing them now would store no state beyond the monthly ones."""
        return bool(self._days and self._days[-1].state)

    def add(self, records: DayRecords, state: State) -> None:
        kept = None if records.day.month == self._month else encode_state(state)
        self._month, self._last_state = records.day.month, state
        self._days.append(self._maker.rows(records, kept))
        totals = self.cause_units
        for each in records.causes:
            totals[each.cause] += each.units

    def take(self) -> list[DayRows]:
        """The last has its state, whatever its date. The caller must write them."""
        days, self._days = self._days, []
        if days and self._last_state and not days[-1].state:
            days[-1] = days[-1]._replace(state=encode_state(self._last_state))
        return days
