"""Loads files, folders and tables. Each file goes in whole or not at all."""

import errno
import hashlib
import json
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from backtester.errors import DataError, NoSymbolError
from backtester.ingest.chains.quality import ChainDay
from backtester.ingest.files import limits
from backtester.ingest.files.containers import sheets_in, table_sheet
from backtester.ingest.files.folders import files_in, load_settings
from backtester.ingest.files.limits import CutOffError
from backtester.ingest.hints import Hints
from backtester.ingest.mapping import Choice, choose
from backtester.ingest.outcome import Outcome, Progress, Status
from backtester.ingest.reading import Part, Reading
from backtester.ingest.revisions import Reviser
from backtester.store.database import Database
from backtester.store.market.market_settings import load_markets
from backtester.store.market.market_writer import MarketWriter, earlier_options, writing

__all__ = ["Outcome", "Progress", "Status", "ingest_paths", "ingest_table"]

# The one writer takes about a third of the time, so more readers would only wait for it.
_READERS = min(os.cpu_count() or 1, 3)
_PARTS_AHEAD = 2
_PROGRESS_SECONDS = 0.5
_FAULTS_NAMED = 3


def ingest_paths(
    db: Database,
    paths: Iterable[str | Path] | str | Path,
    symbol: str | None = None,
    day: date | None = None,
    layout: str | Path | None = None,
    progress: Callable[[Progress], None] | None = None,
    replace: bool = False,
) -> list[Outcome]:
    """An outcome for each file. A bad file is one of them, and does not stop the rest.

    `symbol` supplies what a file lacks, and `day` overrides a chain's date. `layout` is a layout's
    name or a TOML mapping. `replace` lets a file replace data that it would otherwise give way to.
    """
    choice = choose(layout)
    files, outcomes = files_in([paths] if isinstance(paths, str | Path) else paths, db)
    files, choice, settings = load_settings(db, files, choice)
    outcomes += settings
    total = len(outcomes) + len(files)
    report = progress or (lambda _: None)
    for done, outcome in enumerate(outcomes, 1):
        report(Progress(outcome.file, done, total, 0, outcome))
    batch = _Batch(db, symbol, day, choice, replace, among_others=len(files) > 1)

    def waiting(job: _Job) -> None:
        report(Progress(job.file, len(outcomes), total, job.reading.rows_read))

    with closing(batch.read_ahead(files)) as jobs:
        for job in jobs:
            outcome = batch.store(job, waiting)
            outcomes.append(outcome)
            report(Progress(job.file, len(outcomes), total, outcome.rows_read, outcome))
    return outcomes


def ingest_table(
    db: Database,
    table: Any,
    symbol: str | None = None,
    day: date | None = None,
    layout: str | Path | None = None,
    name: str = "table",
    replace: bool = False,
) -> Outcome:
    """Load a pandas DataFrame, an Arrow table or a dict of columns. A refusal is a `DataError`."""
    batch = _Batch(db, symbol, day, choose(layout), replace, among_others=False)
    job = batch.job(name)
    try:
        sheet, job.content_hash = table_sheet(name, table)
    except DataError as error:
        raise DataError(f"{name}: {error}") from None
    job.parts = job.reading.parts([sheet])
    outcome = batch.store(job, lambda _: None)
    if outcome.error:
        raise DataError(outcome.error)
    return outcome


@dataclass
class _Job:
    file: str
    reading: Reading
    content_hash: str = ""
    parts: Iterator[Part] | None = None  # None if it has been loaded before
    ahead: Future[list[Part]] = field(default_factory=lambda: _done())
    adds_settings: bool = False


def _done(error: Exception | None = None) -> Future[list[Part]]:
    future: Future[list[Part]] = Future()
    future.set_exception(error) if error else future.set_result([])
    return future


def _fault_notes(faults: list[str]) -> list[str]:
    if not faults:
        return []
    more = f"; and {len(faults) - _FAULTS_NAMED:,} more" if len(faults) > _FAULTS_NAMED else ""
    return [
        f"faulty series were left out: {'; '.join(faults[:_FAULTS_NAMED])}{more}. "
        "If the file is right, load it with --replace"
    ]


class _Batch:
    def __init__(
        self,
        db: Database,
        symbol: str | None,
        day: date | None,
        choice: Choice,
        replace: bool,
        among_others: bool,
    ) -> None:
        self._db, self._choice, self._replace = db, choice, replace
        self._symbol = symbol.strip().upper() or None if symbol else None
        self._day = day.date() if isinstance(day, datetime) else day
        self._among_others = among_others
        self._markets = load_markets(db)
        self._overridden: set[date] = set()
        self._defined: set[str] = set()
        self._stored_symbols: set[str] | None = None

    def job(self, file: str) -> _Job:
        name = Path(file).name.encode(errors="replace").decode()
        hints = Hints(self._markets, name, self._symbol, self._day, self._among_others)
        return _Job(file, Reading(hints, self._choice, keep_faulty=self._replace))

    def read_ahead(self, files: list[Path]) -> Generator[_Job, None, None]:
        """Other threads parse the next few files while this one writes."""
        queue: deque[_Job] = deque()
        # Once it has seen a block this large freed, glibc keeps smaller ones for reuse. Otherwise
        # each file's buffers go back to the system, which makes a load a sixth slower.
        np.empty(30 * limits.MB, np.uint8)
        with ThreadPoolExecutor(_READERS) as pool:
            try:
                for path in files:
                    queue.append(self._start(path, pool))
                    if len(queue) > _READERS:
                        yield self._first(queue, pool)
                        queue.popleft()
                while queue:
                    yield self._first(queue, pool)
                    queue.popleft()
            finally:
                for job in queue:
                    job.reading.stopped = True

    def _first(self, queue: deque[_Job], pool: ThreadPoolExecutor) -> _Job:
        """The next job, read again if a file before it has since added to the market settings."""
        if queue[0].reading.hints.markets is not self._markets:
            queue[0].reading.stopped = True
            queue[0] = self._start(Path(queue[0].file), pool)
        return queue[0]

    def _start(self, path: Path, pool: ThreadPoolExecutor) -> _Job:
        job = self.job(str(path))
        try:
            stat = path.stat()
            limits.check_size(stat.st_size, limits.FILE_BYTES, "a file")
            with path.open("rb") as file:
                job.content_hash = hashlib.file_digest(file, "sha256").hexdigest()
        except (OSError, DataError) as error:
            job.ahead = _done(error)
            return job
        job.reading.hints.saved_at = datetime.fromtimestamp(stat.st_mtime, UTC)

        def parts() -> Iterator[Part]:
            yield from job.reading.parts(sheets_in(path, self._choice.spelling.encoding))
            now = path.stat()
            if (now.st_size, now.st_mtime_ns) != (stat.st_size, stat.st_mtime_ns):
                raise CutOffError("it changed while it was being read")

        if not self._is_repeat(job, earlier_options(self._db, job.content_hash)):
            job.parts = stream = parts()
            job.ahead = pool.submit(lambda: list(islice(stream, _PARTS_AHEAD)))
        return job

    def _is_repeat(self, job: _Job, earlier: list[dict[str, Any]]) -> bool:
        return not self._replace and any(map(job.reading.hints.match, earlier))

    def store(self, job: _Job, waiting: Callable[[_Job], None]) -> Outcome:
        try:
            while wait([job.ahead], _PROGRESS_SECONDS).not_done:
                waiting(job)
            ahead = job.ahead.result()
            outcome = Outcome(job.file, Status.unchanged)
            if job.parts is not None:
                with writing(self._db, job.reading.hints.name, job.content_hash) as writer:
                    # Its twin may have gone in meanwhile, from this process or another.
                    if not self._is_repeat(job, writer.earlier_options()):
                        outcome = self._write(job, chain(ahead, job.parts), writer, waiting)
            if job.adds_settings:
                self._markets = load_markets(self._db)
            return outcome
        except OSError as error:
            cause = f"it cannot be read: {error.strerror or error}."
            if error.errno == errno.ENOSPC:
                cause = "the temporary folder is full. Free some space, or set TMPDIR."
            return Outcome(job.file, Status.refused, error=f"{job.file}: {cause}")
        except DataError as error:
            status = Status.cut_off if isinstance(error, CutOffError) else Status.refused
            nameless = isinstance(error, NoSymbolError)
            return Outcome(job.file, status, error=f"{job.file}: {error}", needs_symbol=nameless)

    def _write(
        self,
        job: _Job,
        parts: Iterable[Part],
        writer: MarketWriter,
        waiting: Callable[[_Job], None],
    ) -> Outcome:
        reading, hints = job.reading, job.reading.hints
        reviser = Reviser(writer, hints, self._replace)
        symbols: set[str] = set()
        days: set[date] = set()
        faults: list[str] = []
        for count, part in enumerate(parts):
            if isinstance(part, ChainDay):
                reviser.add_chain(part)
                faults += [f"on {part.day}, {fault}" for fault in part.faults]
                if part.slices or part.junk or part.spot:
                    symbols.add(part.underlying.symbol)
                    days.add(part.day)
            else:
                if part.owner not in symbols and not writer.has_symbol(part.owner):
                    self._note_namesakes(part.owner, writer, hints)
                reviser.add_history(part)
                symbols.add(part.owner)
                days.update((min(part.rows)[0], max(part.rows)[0]))
            if count >= _PARTS_AHEAD:
                waiting(job)
        set_aside = dict(reading.set_aside.most_common())
        if not reviser.quarantined and reading.rows_read == reading.set_aside.total():
            causes = ", ".join(f"{count:,} {reason}" for reason, count in set_aside.items())
            if not (symbols and set_aside.keys() <= {"stale", "expired", "other product"}):
                raise DataError(f"none of its rows is usable ({causes}).")
        if len(self._overridden | reading.own_days) > 1:
            raise DataError("--date cannot apply both to it and to a file of another day.")
        layout = ", ".join(reading.layouts)
        defined = self._define_markets(reading, symbols, writer)
        if tables := reading.styles.settings():
            name = f"the styles in {hints.name} ({job.content_hash[:8]})"
            writer.add_settings(name, "\n".join(tables.values()))
            job.adds_settings = True
        writer.finish(hints.used, layout, reading.rows_read, set_aside)
        self._overridden |= reading.own_days
        self._defined |= defined
        if reviser.quarantined and not reviser.good_days:
            status = Status.quarantined
        elif faults or reviser.quarantined:
            status = Status.partial
        elif reviser.revised_days:
            status = Status.revised
        else:
            status = Status.loaded if writer.has_written else Status.unchanged
        return Outcome(
            job.file,
            status,
            layout,
            symbols=tuple(sorted(symbols)),
            first=min(days),
            last=max(days),
            rows_read=reading.rows_read,
            set_aside=set_aside,
            revised_days=tuple(sorted(reviser.revised_days)),
            quarantined=tuple(reviser.quarantined),
            notes=(*_fault_notes(faults), *hints.notes),
            faults=tuple(faults),
        )

    def _note_namesakes(self, new: str, writer: MarketWriter, hints: Hints) -> None:
        """Such as ABC beside ABC.NS, whose runs would never see the new symbol's split."""
        if self._stored_symbols is None:
            self._stored_symbols = writer.symbols()
        stem = new.partition(".")[0]
        if alike := sorted(s for s in self._stored_symbols if s.partition(".")[0] == stem):
            hints.note(
                f"{new} is a new symbol, and the stored {' and '.join(alike)} will not use its "
                f"data. If you meant {alike[0]}, load it again under that symbol"
            )

    def _define_markets(
        self, reading: Reading, symbols: set[str], writer: MarketWriter
    ) -> set[str]:
        """An exchange's own file shows that its symbols are not the US stocks we would assume."""
        homes = [layout.home for layout in reading.layouts.values()]
        new = {symbol for symbol in symbols - self._defined if not self._markets.is_known(symbol)}
        if not new or len(set(homes)) > 1 or homes[0] is None:
            return set()
        text = "".join(
            f"[underlyings.{json.dumps(symbol, ensure_ascii=False)}]\n{homes[0].settings}\n"
            for symbol in sorted(new)
        )
        writer.add_settings(f"{min(new)} and others, from {reading.hints.name}", text)
        return new
