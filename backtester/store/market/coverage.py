"""What is stored, and what is missing from it or wrong with it."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from itertools import groupby
from statistics import median
from typing import Any, NamedTuple

from sqlalchemy import Connection, Table, func, select

from backtester.errors import DataError, unknown
from backtester.market.calendar import Calendar
from backtester.market.disputes import Dispute
from backtester.market.markets import Markets
from backtester.store.database import Database
from backtester.store.market import market_tables as tables
from backtester.store.market.dispute_survey import EVER, Survey, in_runs
from backtester.store.market.market_settings import load_markets
from backtester.store.market.market_tables import loads, quarantined_days, slices

_THIN_SHARE, _NEIGHBOURS, _NEAR_DAYS = 0.5, 5, 10
_MOST_SHOWN = 8


class Finding(NamedTuple):
    """A kind of data that is stored, or a run of days that share a fault."""

    symbol: str
    kind: str
    first: date | None
    last: date | None
    days: int | None
    rows: int | None = None
    detail: str = ""


class Load(NamedTuple):
    load: int
    file: str
    layout: str
    loaded_at: str
    rows_read: int
    set_aside: str


def loaded_files(db: Database, latest: range | None = None) -> list[Load]:
    """All, in order; or those whose places, counted back from the last, are in `latest`."""
    query = select(loads).order_by(loads.c.id)
    if latest:
        query = select(loads).order_by(loads.c.id.desc()).offset(latest.start).limit(len(latest))
    with db.reading() as connection:
        return [
            Load(
                row.id,
                row.file_name,
                row.layout,
                f"{row.loaded_at:%Y-%m-%d %H:%M:%S}Z",
                row.rows_read,
                ", ".join(f"{n} {reason}" for reason, n in json.loads(row.set_aside).items()),
            )
            for row in connection.execute(query)
        ]


def coverage(
    db: Database, symbol: str | None = None, examined: tuple[date, date] = EVER
) -> list[Finding]:
    """By symbol: what is stored, then its faults. Last, the rows set aside from all files.

    Disputes, which take long to find, are sought between the `examined` dates.
    """
    markets = load_markets(db)
    with db.reading() as connection:
        stored: dict[str, list[Finding]] = defaultdict(list)
        for table in tables.REVISED_TABLES:
            for finding in _extent(connection, table):
                stored[finding.symbol].append(finding)
        charted = {name for name, found in stored.items() if found[0].kind == "chains"}
        charted.update(connection.execute(select(quarantined_days.c.underlying)).scalars())
        names = sorted(charted | stored.keys())
        if symbol is not None:
            settled = markets.settled_on(symbol)
            wanted = settled.symbol if settled else markets.symbol(symbol).lstrip("^")
            if wanted not in names:
                raise DataError(f"Nothing is stored: {unknown('symbol', wanted, names)}")
            names = [wanted]
        findings = []
        survey = Survey(db, markets)
        said: set[Dispute] = set()  # a rate's dispute concerns its currency and each of its markets
        for name in names:
            findings += stored[name]
            disputes = [dispute for dispute in survey.of(name, *examined) if dispute not in said]
            said.update(disputes)
            findings += _disputes(disputes)
            if name in charted:
                findings += _faults(connection, markets, name)
            findings += _revisions(connection, name, {finding.kind for finding in stored[name]})
        return findings + ([] if symbol else _set_aside(connection))


def charted_symbols(db: Database) -> list[str]:
    with db.reading() as connection:
        return sorted(connection.scalars(select(slices.c.underlying).distinct()))


def chain_days(db: Database) -> list[date]:
    """In order, and once for each underlying that has a chain on the day."""
    days = select(slices.c.date, slices.c.underlying).where(slices.c.replaced_by.is_(None))
    with db.reading() as connection:
        return sorted(connection.scalars(days.distinct()))


def abridged(findings: Iterable[Finding]) -> list[Finding]:
    """With only the latest few of each symbol's findings of a kind."""
    kept = []
    for (symbol, kind), group in groupby(findings, lambda finding: finding[:2]):
        alike = list(group)
        if symbol and len(earlier := alike[:-_MOST_SHOWN]) > 1:
            days = sum(finding.days or 0 for finding in earlier)
            detail = f"{len(earlier)} more: see `backtester data {symbol}`"
            summary = Finding(symbol, kind, earlier[0].first, earlier[-1].last, days, None, detail)
            alike[:-_MOST_SHOWN] = [summary]
        kept += alike
    return kept


def _disputes(disputes: Iterable[Dispute]) -> Iterator[Finding]:
    for run in in_runs(disputes):
        worst = run.worst
        kind = f"{worst.effect} {worst.subject}"
        yield Finding(worst.owner, kind, run.first, run.last, run.days, run.values, run.evidence)


def _kind(table: Table) -> str:
    return "chains" if table is slices else table.name.replace("_", " ")


def _extent(connection: Connection, table: Table) -> Iterator[Finding]:
    owner, day = table.c[table.info["key"][0]], table.c.date
    rows = func.sum(slices.c.calls + slices.c.puts) if table is slices else func.count()
    current = table.c.replaced_by.is_(None)
    query = select(owner, func.min(day), func.max(day), func.count(day.distinct()), rows)
    details: dict[str, list[str]] = defaultdict(list)
    if table is slices:
        kinds = select(owner, slices.c.root, slices.c.indicative).where(current).distinct()
        for symbol, root, indicative in sorted(connection.execute(kinds)):
            details[symbol].append(root + " (settlement prices)" * indicative)
    for symbol, first, last, days, count in connection.execute(
        query.where(current).group_by(owner)
    ):
        yield Finding(symbol, _kind(table), first, last, days, count, ", ".join(details[symbol]))


def _days(connection: Connection, table: Table, symbol: str, *more: Any) -> set[date]:
    query = select(table.c.date).where(table.c[table.info["key"][0]] == symbol, *more)
    return set(connection.execute(query).scalars())


def _faults(connection: Connection, markets: Markets, symbol: str) -> Iterator[Finding]:
    underlying = markets.underlying(symbol)
    calendar = markets.calendar(underlying.calendar)
    own = slices.c.underlying == symbol, slices.c.replaced_by.is_(None)
    sums = (func.sum(slices.c[name]) for name in ("strikes", "calls", "puts"))
    query = select(slices.c.date, *sums, func.max(slices.c.minutes_after_close)).where(*own)
    chains: Sequence[Any] = connection.execute(
        query.group_by(slices.c.date).order_by(slices.c.date)
    ).all()
    charted = {row[0] for row in chains}
    turned_away = select(quarantined_days.c.date, quarantined_days.c.reason).filter_by(
        underlying=symbol
    )
    junk = dict(connection.execute(turned_away.order_by(quarantined_days.c.load_id)).all())
    for day in sorted(junk.keys() - charted):
        yield Finding(symbol, "quarantined", day, day, 1, None, junk[day])
    seen = charted | junk.keys()
    first, last = min(seen), max(seen)
    sessions = calendar.sessions(first, last)
    yield from _runs(symbol, "gap", set(sessions) - seen, calendar, "no chain")

    closes, spots, settlements = (
        _days(connection, table, symbol, table.c.replaced_by.is_(None))
        for table in (tables.closes, tables.chain_spots, tables.settlement_values)
    )
    unfixed = seen - closes - spots
    yield from _runs(symbol, "no fixing", unfixed, calendar, "load the underlying's closes")
    for day in sorted(day for day in closes if first <= day <= last):
        if not calendar.is_session(day):
            yield Finding(symbol, "not a session", day, day, 1, None, "its close is no fixing")
    morning = slices.c.root.in_(underlying.morning_roots), slices.c.expiry <= last
    expiries = connection.execute(select(slices.c.expiry).where(*own, *morning).distinct())
    reached = (day for day in expiries.scalars() if {day, calendar.previous_session(day)} & seen)
    for day in sorted(set(reached) - settlements):
        detail = f"morning-settled options need {underlying.settlement_series or 'one'}"
        yield Finding(symbol, "no settlement value", day, day, 1, None, detail)

    for i, (day, strikes, *_) in enumerate(chains):
        around = chains[max(i - _NEIGHBOURS, 0) : i + _NEIGHBOURS + 1]
        usual = median(row[1] for row in around if abs((row[0] - day).days) <= _NEAR_DAYS)
        if strikes < _THIN_SHARE * usual:
            detail = f"{strikes:,} strikes, where days near it have {usual:,.0f}"
            yield Finding(symbol, "thin", day, day, 1, None, detail)
    halves = {day for day, _, calls, puts, _ in chains if 0 in (calls, puts)}
    yield from _runs(symbol, "one-sided", halves, calendar, "only calls, or only puts")
    early = {row[0] for row in chains if calendar.is_intraday(row[4] or 0)}
    yield from _runs(symbol, "intraday", early, calendar, "taken before the close")


def _runs(
    symbol: str, kind: str, days: set[date], calendar: Calendar, detail: str
) -> Iterator[Finding]:
    runs: list[list[date]] = []
    for day in sorted(days):
        if not runs or calendar.next_session(runs[-1][-1]) != day:
            runs.append([])
        runs[-1].append(day)
    return (Finding(symbol, kind, run[0], run[-1], len(run), None, detail) for run in runs)


def _revisions(connection: Connection, symbol: str, kinds: set[str]) -> Iterator[Finding]:
    for table in tables.REVISED_TABLES:
        if _kind(table) in kinds:
            # A file of puts that joins one of calls corrects nothing.
            whole = [slices.c.calls > 0, slices.c.puts > 0] if table is slices else []
            days = _days(connection, table, symbol, table.c.replaced_by.is_not(None), *whole)
            if days:
                detail = f"{_kind(table)} corrected by later files"
                yield Finding(symbol, "revised", min(days), max(days), len(days), None, detail)


def _set_aside(connection: Connection) -> list[Finding]:
    counts: Counter[str] = Counter()
    for text in connection.execute(select(loads.c.set_aside)).scalars():
        counts.update(json.loads(text))
    return [Finding("", "set aside", None, None, None, n, why) for why, n in counts.most_common()]
