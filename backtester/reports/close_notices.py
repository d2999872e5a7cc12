"""The material notices of one close, in a line for each run."""

from collections import defaultdict
from collections.abc import Iterator

from backtester.ledger.notices import gravity, is_material
from backtester.reports.held_book import HeldBook
from backtester.store.ledger.ledger_views import notices_on

_MOST_TRADES = 3


def close_notices(book: HeldBook) -> Iterator[str]:
    """An extrapolated mark is doubtful at every close, though its notice is booked only once."""
    for held in book.runs:
        if not held.close:
            continue
        found = notices_on(book.db, held.run.name, book.day)
        found += [
            ("beyond_expiries", position.trade)
            for position in held.close.state.positions
            if position.is_open and any(h.extrapolated for h in position.horizons.values())
        ]
        trades: defaultdict[str, set[str]] = defaultdict(set)
        for code, trade in found:
            if is_material(code):
                trades[code].update([trade] if trade else [])
        if trades:
            codes = (_with_trades(code, trades[code]) for code in sorted(trades, key=gravity))
            yield (
                f"Notices that could change the figures of {held.run.name} at this close: "
                f"{', '.join(codes)}. `backtester ledger notices {held.run.name}` has them in full."
            )


def _with_trades(code: str, trades: set[str]) -> str:
    if len(trades) > _MOST_TRADES:
        return f"{code} ({len(trades):,} trades)"
    return f"{code} ({', '.join(sorted(trades))})" if trades else code
