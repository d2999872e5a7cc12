"""One day of a run, told from the ledger: the move, the marks, the causes and the dealing."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

from backtester.ledger.causes import CURRENCY_EFFECT, MEANINGS
from backtester.ledger.drivers import DRIVERS
from backtester.runs.caveats import lack_of_drivers
from backtester.store.database import Database
from backtester.store.ledger.ledger_queries import Query, query_view
from backtester.store.ledger.ledger_totals import booked_days, has_foreign_trades, require_booked
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import require_run

Record = dict[str, Any]


class Chapter(NamedTuple):
    """The first `labels` columns say what each row is about."""

    name: str
    heading: str
    table: QueryResult
    labels: int = 1


@dataclass(frozen=True)
class DayStory:
    summary: str
    chapters: tuple[Chapter, ...]

    def facts(self) -> QueryResult:
        """The whole story as one table, with a row for each number or remark."""
        rows: list[tuple[Any, ...]] = [("summary", None, None, None, self.summary)]
        for name, _, table, labels in self.chapters:
            for row in table.rows:
                subject = ": ".join(filter(None, row[:labels])) or None
                for item, cell in zip(table.columns[labels:], row[labels:], strict=True):
                    if isinstance(cell, str):
                        rows.append((name, subject, item, None, cell))
                    elif cell is not None:
                        rows.append((name, subject, item, float(cell), None))
        return QueryResult(["section", "subject", "item", "value", "text"], rows)


def day_story(
    db: Database,
    name: str,
    day: date | None = None,
    trades: Sequence[str] = (),
    strategies: Sequence[str] = (),
) -> DayStory:
    """By default, of the last day booked and of every trade."""
    run = require_run(db, name)
    day = require_booked(db, run, day)
    today = Query(first=day, last=day, trades=trades, strategies=strategies)
    is_foreign = has_foreign_trades(db, run)

    def read(view: str, **changes: Any) -> list[Record]:
        columns, rows = query_view(db, view, name, replace(today, **changes))
        return [dict(zip(columns, row, strict=True)) for row in rows]

    # A disrupted day is booked without marks, so the last ones may be some sessions old.
    recent = [booked for booked in booked_days(db, run) if booked <= day][-20:]
    before = {m["trade"]: m for m in read("marks", first=recent[0]) if m["date"] < day}
    terms = {trade["trade"]: trade for trade in read("trades", first=None)}
    moves, marks = read("realised_variance"), read("marks")
    book = [] if trades else read("book")
    fx_effect = math.fsum(each["fx_effect"] for each in book)
    causes = read("attribution", by=["cause"], converted=True)
    causes.append({"cause": CURRENCY_EFFECT, "amount": fx_effect})
    causes = sorted((c for c in causes if abs(c["amount"]) >= 0.005), key=_by_size)
    notices = [n for n in read("notices", trades=(), strategies=()) if _concerns(n, today)]
    why = [(c["cause"], c["amount"], MEANINGS.get(c["cause"])) for c in causes]
    # A part of the day's trades would not add up to what the contracts made.
    has_drivers = len(read("drivers", by=["trade"])) == len(marks)
    drivers = read("drivers", by=["driver"], converted=True) if has_drivers else []
    drivers = sorted((d for d in drivers if abs(d["amount"]) >= 0.005), key=_by_size)
    driven = [(d["driver"], d["amount"], DRIVERS[d["driver"]]) for d in drivers]
    are_contracts = all(_is_contract(terms[mark["trade"]]) for mark in marks)

    def of_trades(name: str, heading: str, table: QueryResult, labels: int = 1) -> Chapter:
        if is_foreign:
            rows = [(*row, terms[row[0]]["currency"]) for row in table.rows]
            table = QueryResult([*table.columns, "currency"], rows)
        return Chapter(name, heading, table, labels)

    converted = f", in {run.currency}" if is_foreign else ""
    shown = book if is_foreign or len(book) > 1 else []
    chapters = (
        Chapter(
            "book", f"By strategy{converted}", _picked(shown, _BOOK if is_foreign else _BOOK[:2])
        ),
        Chapter("move", "The move", _moves(moves, terms)),
        of_trades(
            "marks",
            "The contract's marks" if are_contracts else "Marks",
            _marks(marks, before, terms),
        ),
        of_trades("pnl", "Where the money was made", _picked(read("pnl"), _PNL)),
        Chapter("causes", f"Why{converted}", QueryResult(["cause", "amount", "meaning"], why)),
        Chapter(
            "drivers",
            f"Drivers, before any hedge{converted}",
            QueryResult(["driver", "amount", "meaning"], driven),
        ),
        of_trades("tracking", "Against the ideal contract", _picked(read("tracking"), _TRACKING)),
        of_trades(
            "trades",
            f"{'Contracts' if are_contracts else 'Trades'} opened and ended",
            _events(read("trades"), day, before),
            2,
        ),
        of_trades(
            "fills", "The hedge's trades" if are_contracts else "Fills", _dealing(read("fills")), 2
        ),
        Chapter("notices", "Notices", _picked(notices, ("trade", "code", "message")), 2),
    )
    told = tuple(chapter for chapter in chapters if chapter.table.rows)
    subject = f"{run.name} ({', '.join(strategies)})" if strategies else run.name
    pnl = read("pnl", converted=True)
    when = f"{day:%A} {day.day} {day:%B %Y}"
    if not (pnl or fx_effect):
        idle = f"{subject} booked no P&L on {when}: nothing was held, or the day was disrupted."
        return DayStory(idle, told)
    total = math.fsum(row["total"] for row in pnl) + fx_effect
    sentences = (
        f"{subject} {_made(total)} {run.currency} on {when}.",
        *_moves_in_words(moves, terms),
        *_parts_in_words(pnl, terms),
        *_causes_in_words(causes),
        *_drivers_in_words(drivers),
        *filter(None, [None if has_drivers else lack_of_drivers(db, run)]),
    )
    return DayStory(" ".join(sentences), told)


_PNL = ("trade", "contract", "options", "swaps", "underlying", "costs", "interest", "total")
_BOOK = ("strategy", "total", "trading", "fx_effect", "local_total", "local_currency")
_TRACKING = ("trade", "ideal", "held", "difference")
_MOST_MOVES_TOLD = 3
_DRIVERS_IN_WORDS = {
    "realised": "realised variance",
    "jumps": "the jump",
    "implied": "implied volatility",
    "other": "the remainder",
}


def _is_listed(trade: Record) -> bool:
    return trade["lots"] is not None


def _is_contract(trade: Record) -> bool:
    return not (_is_listed(trade) or trade["synthetic"])


def _by_size(cause: Record) -> float:
    return -abs(cause["amount"])


def _concerns(notice: Record, query: Query) -> bool:
    chosen = {"trade": query.trades, "strategy": query.strategies}
    return all(notice[key] in (None, *names) for key, names in chosen.items() if names)


def _picked(records: list[Record], columns: Sequence[str]) -> QueryResult:
    return QueryResult(
        list(columns), [tuple(record[name] for name in columns) for record in records]
    )


def _moves(moves: list[Record], terms: dict[str, Record]) -> QueryResult:
    for move in moves:
        move["move_percent"] = 100 * math.expm1(move["log_return"])
        move["is_jump"] = bool(move["is_jump"])
        if _is_listed(terms[move["trade"]]):
            move["accrued_variance"] = None
    columns = "trade", "previous_fixing", "fixing", "move_percent", "accrued_variance", "is_jump"
    return _picked(moves, columns)


def _marks(marks: list[Record], before: dict[str, Record], terms: dict[str, Record]) -> QueryResult:
    for mark in marks:
        previous = before.get(mark["trade"], {})
        mark["previous_value"] = previous.get("value")
        mark["previous_vol"] = previous.get("implied_vol")
        if not _is_contract(terms[mark["trade"]]):
            mark["pnl_realised"] = mark["pnl_implied"] = None
    columns = "previous_value", "value", "pnl_realised", "pnl_implied", "previous_vol"
    return _picked(marks, ("trade", *columns, "implied_vol", "vega"))


def _events(trades: list[Record], day: date, before: dict[str, Record]) -> QueryResult:
    rows = []
    for trade in trades:
        name, strike, realised = trade["trade"], trade["strike"], trade["realised_vol"]
        terms = f"{trade['side']} {trade['contract']} to {trade['expiry']}"
        premium, payoff = trade["premium"], trade["payoff"]
        if _is_listed(trade):
            terms, realised = f"{terms}, {trade['lots']:,.10g} lots", None
        elif trade["synthetic"]:
            terms, premium, payoff = f"synthetic {terms}", None, None
        if name not in before and (balance := trade["opening_balance"]):
            rows.append((name, "taken over", f"{terms}, worth {balance:,.0f}", strike, None, None))
        elif name not in before:
            rows.append((name, "opened", terms, strike, None, premium))
        if trade["ended"] == day:
            rows.append((name, trade["status"], terms, strike, realised, payoff))
    return QueryResult(["trade", "event", "terms", "strike", "realised_vol", "cash"], rows)


def _dealing(fills: list[Record]) -> QueryResult:
    groups = defaultdict(list)
    for fill in fills:
        what = fill["instrument"]
        if fill["strike"] is not None:
            what = f"{fill['root']} {fill['expiry']} {fill['kind']}s"
        groups[fill["trade"], what].append(fill)
    rows = [
        (
            *key,
            len(group),
            math.fsum(max(fill["quantity"], 0.0) for fill in group),
            math.fsum(max(-fill["quantity"], 0.0) for fill in group),
            math.fsum(fill["cost"] for fill in group),
        )
        for key, group in groups.items()
    ]
    return QueryResult(["trade", "instrument", "fills", "bought", "sold", "cost"], rows)


def _made(money: float) -> str:
    return f"{'lost' if money < 0 else 'made'} {abs(money):,.0f}"


def _moves_in_words(moves: list[Record], terms: dict[str, Record]) -> Iterator[str]:
    """Of the underlyings that moved most."""
    by_underlying = defaultdict(list)
    for move in moves:
        by_underlying[terms[move["trade"]]["underlying"]].append(move)
    largest = sorted(by_underlying.items(), key=lambda item: -abs(item[1][0]["log_return"]))
    for underlying, seen in largest[:_MOST_MOVES_TOLD]:
        change = math.expm1(seen[0]["log_return"])
        jump = ", a jump" if any(move["is_jump"] for move in seen) else ""
        yield f"{underlying} {'fell' if change < 0 else 'rose'} {abs(change):.2%}{jump}."


def _parts_in_words(pnl: list[Record], terms: dict[str, Record]) -> Iterator[str]:
    def made(
        rows: list[Record], columns: Sequence[str] = ("options", "swaps", "underlying")
    ) -> str:
        return _made(math.fsum(row[column] for row in rows for column in columns))

    if rows := [row for row in pnl if _is_contract(terms[row["trade"]])]:
        yield f"The contract {made(rows, ['contract'])} and the hedge {made(rows)}."
    if rows := [row for row in pnl if _is_listed(terms[row["trade"]])]:
        yield f"The listed options {made(rows)}."
    if rows := [row for row in pnl if terms[row["trade"]]["synthetic"]]:
        yield f"The synthetic trades {made(rows)}."


def _causes_in_words(causes: list[Record]) -> Iterator[str]:
    for word, sign in (("loss", -1), ("gain", 1)):
        if cause := next((c for c in causes if sign * c["amount"] >= 0.5), None):
            yield f"The largest {word}, {abs(cause['amount']):,.0f}, came from {cause['cause']}."


def _drivers_in_words(drivers: list[Record]) -> Iterator[str]:
    """Those of at least a twentieth of the largest."""
    least = max(0.5, abs(drivers[0]["amount"]) / 20) if drivers else 0.0
    told = [d for d in drivers if abs(d["amount"]) >= least]
    parts = [
        f"{_DRIVERS_IN_WORDS.get(d['driver'], d['driver'])} {_made(d['amount'])}" for d in told
    ]
    if parts:
        listed = " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
        yield f"Before any hedge, {listed}."
