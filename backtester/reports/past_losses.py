"""Held trades under the moves of the sessions up to a date, if enough of those are stored."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError, ProgrammeError
from backtester.ledger.journal import money_places
from backtester.market.past_moves import past_moves
from backtester.quant.arrays import Array
from backtester.risk.next_session import HeldTrade
from backtester.risk.past_pnl import curve_of, past_pnl
from backtester.risk.value_at_risk import History, Tail
from backtester.store.database import Database
from backtester.store.ledger.ledger_queries import Query, query_view
from backtester.store.ledger.run_ledger import StoredRun
from backtester.strategies.risk_limits import least_scenarios, require_tail

_FEW_IN_THE_TAIL = 2.5  # as in a year of sessions at 99%
_MOSTLY_STORED = 0.9
_LEFT_OUT = "basis", "quotes"
_MATERIAL_SHARE = 0.25


class ShortHistoryError(DataError):
    """Too few past moves are stored to show a loss at that confidence."""


class PastLosses(NamedTuple):
    """`pnl` has a row for each trade, and a column for each of `days`."""

    days: list[date]
    pnl: Array
    confidence: float
    warnings: list[str]

    def tail(self, trades: Iterable[int] | None = None) -> Tail:
        """Of those trades together, by their numbers; by default of all."""
        rows = self.pnl if trades is None else self.pnl[list(trades)]
        return Tail.of(rows.sum(axis=0), self.confidence) if rows.size else Tail(0.0, 0.0)


def require_terms(confidence: float, sessions: int) -> None:
    try:
        require_tail(confidence, sessions)
    except ValueError as error:
        raise ProgrammeError(f"Value at risk cannot be worked out: {error}.") from None


def past_losses(
    trades: Sequence[HeldTrade],
    day: date,
    confidence: float,
    sessions: int,
    history: History | None = None,
) -> PastLosses:
    """A `history` that is given must reach back so many `sessions` from the `day`."""
    require_terms(confidence, sessions)
    if not (sources := {trade.symbol: trade.source for trade in trades}):
        return PastLosses([], np.empty((0, 0)), confidence, [])
    if history is None:
        history = History({s: past_moves(sources[s], day, sessions) for s in sources}, sources)
    moves = history.up_to(day, sessions, list(sources))
    days, least = next(iter(moves.values())).days, least_scenarios(confidence)
    found = (
        f"{len(days):,} of the {sessions:,} sessions to {day} have a stored move in both the price "
        f"and the implied volatility of {' and '.join(sources)}"
    )
    if len(days) < least:
        raise ShortHistoryError(
            f"Only {found}, and value at risk at {confidence:g}% takes {least:,}. Load earlier "
            "closes with their chains or a volatility index, or lower the confidence."
        )
    warnings = []
    if len(days) < _FEW_IN_THE_TAIL * least:
        warnings.append(f"Value at risk at {confidence:g}% rests on one or two days: {found}.")
    elif len(days) < _MOSTLY_STORED * sessions:
        warnings.append(f"Only {found}. Value at risk leaves out the others.")
    for symbol, each in moves.items():
        if still := np.count_nonzero(~each.is_complete):
            moves[symbol] = replace(each, vol_ratios=np.nan_to_num(each.vol_ratios, nan=1.0))
            warnings.append(
                f"Value at risk holds the implied volatility of {symbol} options still on "
                f"{still:,} of its {len(days):,} past moves, for want of stored chains. Their "
                "futures move on them all."
            )
    curves = {s: curve_of(trade for trade in trades if trade.symbol == s) for s in sources}
    pnl = np.array([past_pnl(t, moves[t.symbol], curves[t.symbol]) for t in trades])
    if not np.isfinite(pnl).all():
        row, column = np.argwhere(~np.isfinite(pnl))[0]
        raise DataError(f"{trades[row].trade!r} has no value under the move of {days[column]}.")
    return PastLosses(days, pnl, confidence, warnings)


def left_out(db: Database, run: StoredRun, losses: PastLosses, forecast: float) -> list[str]:
    """A warning, if the causes that no scenario has would matter beside the run's `forecast`.

    They are measured on its own ledger, over the days of the scenarios.
    """
    if not losses.days:
        return []
    first, last = losses.days[0], losses.days[-1]
    query = Query(
        first=first, last=last, causes=_LEFT_OUT, by=["day"], columns=["amount"], converted=True
    )
    amounts = np.array([row[0] for row in query_view(db, "attribution", run.name, query).rows])
    loss = Tail.of(amounts, losses.confidence).value_at_risk if amounts.size else 0.0
    if loss <= _MATERIAL_SHARE * abs(forecast):
        return []
    places = money_places([loss])
    return [
        f"Value at risk understates the risk of {run.name!r}: it leaves out `basis` and `quotes`. "
        f"On {len(amounts):,} sessions of the run's own ledger, those alone have a value at risk "
        f"of {loss:,.{places}f} {run.currency}."
    ]
