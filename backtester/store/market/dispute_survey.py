"""Every dispute over a span of stored data. A run meets the same ones, a day at a time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from backtester import progress
from backtester.market.disputes import Dispute, Effect, Subject
from backtester.market.markets import Markets
from backtester.market.quotes import Series
from backtester.market.witnesses.fixings import FixingHistory
from backtester.market.witnesses.series import SeriesDays, may_be_set_aside
from backtester.market.witnesses.verdicts import Examiner, may_be_disputed
from backtester.store.database import Database
from backtester.store.market import testimony
from backtester.store.market.market_settings import load_markets
from backtester.store.market.stored_evidence import DatabaseEvidence
from backtester.store.market.stored_rates import StoredRates
from backtester.store.market.testimony import as_date

EVER = date(1800, 1, 1), date(2200, 1, 1)
_NEIGHBOURS = timedelta(days=10)
_MOST_WARNINGS = 8


class DisputeRun(NamedTuple):
    """Disputes of one kind and file on days that follow each other; or one file's bad quotes."""

    worst: Dispute
    first: date
    last: date
    days: int
    values: int

    @property
    def evidence(self) -> str:
        worst = self.worst
        evidence = f"{worst.evidence} (from {worst.file})"
        if self.values == 1 or worst.subject is Subject.closes:
            return evidence
        on_day = f", on {worst.day}" if self.days > 1 else ""
        return f"the worst of {self.values:,}{on_day}: {evidence}"

    def __str__(self) -> str:
        days = self.first if self.first == self.last else f"{self.first} to {self.last}"
        return f"{self.worst.owner}, {days}: {self.evidence}"

    def warning(self) -> str:
        if self.worst.effect is not Effect.stops:
            return f"{self.worst.effect.capitalize()}: {self}."
        first = replace(self.worst, day=self.first)
        is_many = self.days > 1 and first.subject is not Subject.closes
        return f"Disputed: {self}. {first.mend(last=self.last if is_many else None)}"


class Survey:
    """If it `may_write`, it keeps the testimony of chains that an earlier release loaded."""

    def __init__(
        self, db: Database, markets: Markets | None = None, may_write: bool = True
    ) -> None:
        self._db, self._markets, self._may_write = db, markets or load_markets(db), may_write

    def of(self, owner: str, first: date = EVER[0], last: date = EVER[1]) -> list[Dispute]:
        """A currency's; or a symbol's, with those of the rates that its options witness."""
        found = list(StoredRates(self._db, owner).disputes(first, last))
        if self._is_underlying(owner):
            if self._may_write and not self._db.is_read_only:
                testimony.complete_testimony(self._db, owner, first - _NEIGHBOURS, last)
            found += self._of_levels(owner, first, last)
            found += self._of_quotes(owner, first, last)
        return sorted(dict.fromkeys(found), key=lambda dispute: dispute.day)

    def after_loading(self, spans: Iterable[tuple[str, date, date]]) -> list[Dispute]:
        """Whatever values of these owners and days stand against, or stand accused of."""
        wanted: dict[str, tuple[date, date]] = {}
        for owner, first, last in spans:
            for affected in (owner, *self._priced_in(owner)):
                earlier, later = wanted.get(affected, (first, last))
                wanted[affected] = min(earlier, first), max(later, last)
        found = [
            dispute
            for owner, (first, last) in sorted(wanted.items())
            for dispute in self.of(owner, first - _NEIGHBOURS / 2, last + _NEIGHBOURS / 2)
            if dispute.effect is Effect.stops or first <= dispute.day <= last
        ]
        return list(dict.fromkeys(found))

    def _priced_in(self, currency: str) -> list[str]:
        if not StoredRates(self._db, currency).has_any:
            return []
        symbols, next_one = [""], "SELECT MIN(underlying) FROM slices WHERE underlying > ?"
        while symbol := self._db.fetch(next_one, symbols[-1])[0][0]:
            symbols.append(symbol)
        return [s for s in symbols[1:] if self._markets.underlying(s).currency == currency]

    def _is_underlying(self, symbol: str) -> bool:
        """Any other series, such as a user's signal, may move as it likes."""
        tables = ("slices", "underlying"), ("splits", "symbol"), ("dividends", "symbol")
        return self._markets.is_known(symbol) or any(
            self._db.fetch(f"SELECT 1 FROM {table} WHERE {column} = ? LIMIT 1", symbol)
            for table, column in tables
        )

    def _of_levels(self, symbol: str, first: date, last: date) -> Iterator[Dispute]:
        underlying = self._markets.underlying(symbol)
        evidence = DatabaseEvidence(
            self._db, underlying, self._markets.calendar(underlying.calendar)
        )
        examiner, rates = (
            Examiner(FixingHistory(evidence)),
            StoredRates(self._db, underlying.currency),
        )
        charted = self._days(
            "slices", "underlying", symbol, first - _NEIGHBOURS, last + _NEIGHBOURS
        )
        # Runs pass through the days with no chain that lie among those with one.
        near = {day + timedelta(days) for day in charted for days in range(-5, 6)}
        days = charted | {action.day for action in evidence.all_actions}
        days |= near & self._days("closes", "symbol", symbol, first, last)
        days |= self._days("chain_spots", "symbol", symbol, first, last)
        settled = self._days("settlement_values", "symbol", symbol, first, last) - days
        for day in settled:
            yield from examiner.against_settlement(day)
        for day in self._days_of_great_moves(symbol, first, last) - days:
            # Far from any chain, every real fall that was soon undone would be doubtful.
            yield from (one for one in examiner.disputes(day) if one.effect is not Effect.doubt)
        fixings = {}
        in_reach = sorted(day for day in days if first - _NEIGHBOURS <= day <= last + _NEIGHBOURS)
        for day in progress.each(in_reach, lambda day: f"{symbol} {day}"):
            if examiner.history.level(day):
                fixings[day] = examiner.history.price(day)
            if not first <= day <= last:
                continue
            yield from examiner.disputes(day)
            if day in charted and rates.has_any:
                curve = rates.curve(day, evidence.lending_chain(day))
                yield from curve.disputes if curve else ()
        for day, series in self._suspect_series(symbol, first, last, fixings):
            yield from examiner.against_series(day, series)

    def _suspect_series(
        self, symbol: str, first: date, last: date, fixings: Mapping[date, float]
    ) -> Iterator[tuple[date, Series]]:
        rows = self._db.fetch(
            "SELECT s.date, s.root, s.expiry, t.forward, t.deviation, t.least_discount,"
            f" t.most_discount FROM slices s {testimony.JOINED} WHERE s.underlying = ? AND s.date"
            " BETWEEN ? AND ? AND s.replaced_by IS NULL AND s.expiry > s.date AND t.deviation > 0"
            " ORDER BY s.date, s.expiry",
            symbol,
            str(first - _NEIGHBOURS),
            str(last + _NEIGHBOURS),
        )
        if not rows:
            return
        dates, roots, expiries, *shown = zip(*rows, strict=True)
        days, ends = (
            np.array(column, "datetime64[D]").astype(float) for column in (dates, expiries)
        )
        series = ends + 1e6 * np.unique(roots, return_inverse=True)[1]
        by_day = {day: fixings.get(as_date(day), np.nan) for day in set(dates)}
        levels = np.array([by_day[day] for day in dates])
        table = SeriesDays(days, series, ends - days, levels, *np.array(shown, float))
        for place in np.flatnonzero(may_be_set_aside(table)):
            if first <= (day := as_date(dates[place])) <= last:
                yield day, Series(roots[place], as_date(expiries[place]))

    def _days(self, table: str, column: str, owner: str, first: date, last: date) -> set[date]:
        sql = (
            f"SELECT DISTINCT date FROM {table} WHERE {column} = ? AND date BETWEEN ? AND ?"
            " AND replaced_by IS NULL"
        )
        return {as_date(day) for (day,) in self._db.fetch(sql, owner, str(first), str(last))}

    def _days_of_great_moves(self, symbol: str, first: date, last: date) -> set[date]:
        rows = self._db.fetch(
            "SELECT date, value FROM closes WHERE symbol = ? AND date BETWEEN ? AND ? AND value > 0"
            " AND replaced_by IS NULL ORDER BY date",
            symbol,
            str(first - _NEIGHBOURS),
            str(last + _NEIGHBOURS),
        )
        suspects = may_be_disputed(np.array([close for _, close in rows], float))
        days = (as_date(rows[place][0]) for place in np.flatnonzero(suspects))
        return {day for day in days if first <= day <= last}

    def _of_quotes(self, symbol: str, first: date, last: date) -> Iterator[Dispute]:
        rows = self._db.fetch(
            f"SELECT s.date, s.root, s.expiry, l.file_name, t.bad_quotes FROM slices s"
            f" JOIN loads l ON l.id = s.load_id {testimony.JOINED} WHERE s.underlying = ?"
            " AND s.date BETWEEN ? AND ? AND s.replaced_by IS NULL AND t.bad_quotes IS NOT NULL",
            symbol,
            str(first),
            str(last),
        )
        for day, root, expiry, file, stored in rows:
            for bad in testimony.bad_quotes_in(stored):
                yield bad.as_dispute(symbol, as_date(day), Series(root, as_date(expiry)), file)


def in_runs(disputes: Iterable[Dispute]) -> list[DisputeRun]:
    """Those that stop a run come first."""
    kinds: dict[tuple[object, ...], list[list[Dispute]]] = {}
    for one in sorted(disputes, key=lambda dispute: dispute.day):
        file = None if one.subject in (Subject.quote, Subject.series) else one.file
        runs = kinds.setdefault((one.owner, one.subject, one.effect, file), [])
        is_scattered = one.subject in (Subject.quote, Subject.series, Subject.closes)
        if not runs or not (is_scattered or one.day - runs[-1][-1].day < _NEIGHBOURS / 2):
            runs.append([])
        runs[-1].append(one)
    found = [
        DisputeRun(
            max(run, key=lambda dispute: dispute.size),
            run[0].day,
            run[-1].day,
            len({dispute.day for dispute in run}),
            len(run),
        )
        for runs in kinds.values()
        for run in runs
    ]
    return sorted(found, key=lambda run: (list(Effect).index(run.worst.effect), run.first))


def warnings_of(disputes: Iterable[Dispute]) -> list[str]:
    """A line for each of the first few runs of disputes."""
    runs = in_runs(disputes)
    lines = [run.warning() for run in runs[:_MOST_WARNINGS]]
    if more := runs[_MOST_WARNINGS:]:
        stops = sum(run.worst.effect is Effect.stops for run in more)
        lines.append(
            f"And {len(more)} more, of which {stops} would stop a run: see `backtester data`."
        )
    return lines
