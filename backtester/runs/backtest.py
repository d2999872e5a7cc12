"""A backtest: a programme replayed over the stored history, or resumed where it stopped."""

from datetime import date, timedelta
from typing import NamedTuple

from backtester.engine.clock import is_finished
from backtester.errors import DataError, ProgrammeError
from backtester.instruments.vix_options import VixOption
from backtester.market.disputes import DisputedDataError
from backtester.market.source import chain_span
from backtester.runs.booking import Booked, book_through, new_run
from backtester.runs.days_not_run import days_after_chains, days_before_chains
from backtester.runs.rehearsal import Fault, refuse, rehearse, sources_for
from backtester.runs.revisions import Revision, rechecked
from backtester.runs.sources import RunSource, RunSources, chains_of
from backtester.runs.stored_programme import amended
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import Discard, StoredRun, find_run
from backtester.store.market.fitted_smiles import FittedSmiles
from backtester.strategies.programme import Programme, StrategyConfig
from backtester.strategies.programme_file import programme_keys
from backtester.strategies.terms import Trade

_EXPIRIES_APART = 31  # days, by which a roll's last trade may outlast its tenor


class Backtest(NamedTuple):
    """`not_reached` are the dated trades that start after the last day replayed.

    `cut_short` says which underlying's chains ended a book before the others' did. `not_run`
    names the days that were asked for, but lie outside the chains.
    """

    booked: Booked
    revision: Revision | None
    not_reached: tuple[str, ...]
    cut_short: str | None = None
    not_run: tuple[str, ...] = ()


def run_backtest(
    db: Database,
    programme: Programme,
    first: date | None = None,
    last: date | None = None,
    replacing: Discard = Discard.NOTHING,
) -> Backtest:
    """Whatever can be found wrong beforehand is refused before anything is written."""
    sources = sources_for(db, programme, first)
    spans = sources.chain_spans()
    run = None if replacing else find_run(db, programme.name)
    revision = None
    if run:
        run = amended(run, programme)
        if first and first_day(sources, programme, first) != run.first_day:
            raise ProgrammeError(
                f"The run {run.name!r} starts on {run.first_day}. Use --replace to start it again "
                f"from {first}, or --name for a new run."
            )
        run, revision = rechecked(db, sources, run)
    else:
        run = new_run(programme, sources, first_day(sources, programme, first))
    last_day = min(last or date.max, last_replayable_day(sources, programme))
    if run.last_day is None and last_day < run.first_day:
        raise DataError(
            f"There is nothing to replay from {run.first_day} to {last or last_day}: {spans}."
        )
    faults, smiles = list[Fault](), FittedSmiles(db)
    for config in programme.strategies:
        source = sources[config.underlying]
        begins = max(run.first_day, chain_span(source)[0])
        if config.key and not run.last_day and last_day < begins < (last or date.max):
            raise DataError(f"The strategies have no period in common: {spans}.")
        with db.as_one_moment():
            _require_fixings(source, config, max(begins, _next_day(run)), last_day)
        new = [t for t in config.trades if (run.last_day or date.min) < t.start <= last_day]
        faults += rehearse(new, config, programme, source, begins, bool(first), smiles.fit)
    refuse(faults)
    booked = book_through(db, sources, run, programme, last_day, replacing, smiles=smiles)
    if isinstance(booked.awaited, DisputedDataError):
        raise booked.awaited
    dealt_with = set(booked.state.dealt_with)
    waiting = (trade.id for trade in programme.dated_trades if trade.id not in dealt_with)
    is_at_end = not booked.awaited and last_day < (last or date.max)
    cut_short = _cut_short(sources, programme, last_day) if is_at_end else None
    not_run = days_before_chains(sources, programme, booked.run.first_day, first)
    if is_at_end and not is_finished(booked.state, programme):
        not_run += days_after_chains(sources, programme, booked.run.last_day or last_day, last)
    return Backtest(booked, revision, tuple(waiting), cut_short, tuple(not_run))


def first_day(sources: RunSources, programme: Programme, asked: date | None = None) -> date:
    """The first session on which the programme could act."""
    return sources.first_day(programme_keys(programme), asked)


def last_replayable_day(sources: RunSources, programme: Programme) -> date:
    """A book stops where the chains of a strategy that still needs them do."""
    ends = [(_last_day(sources[each.underlying], each), each) for each in programme.strategies]
    binding = [end for end, each in ends if end < _needs_chains_until(each)]
    return min(binding, default=max(end for end, _ in ends))


def _cut_short(sources: RunSources, programme: Programme, last_day: date) -> str | None:
    ends = [(_last_day(sources[each.underlying], each), each) for each in programme.strategies]
    if max(end for end, _ in ends) <= last_day:
        return None
    config = next(each for end, each in ends if end == last_day < _needs_chains_until(each))
    needing = [t.id for t in config.trades if (t.unwind or t.expiry) > last_day]
    trades = f" for {', '.join(needing[:5])}{', ...' if needing[5:] else ''}" if needing else ""
    return (
        f"The book stops on {last_day}, before its other markets do, because "
        f"{chains_of(sources[config.underlying])}, and the strategy {config.name!r} needs later "
        f"ones{trades}. Load them with `backtester ingest`."
    )


def _needs_chains_until(config: StrategyConfig) -> date:
    ends = [trade.unwind or trade.expiry for trade in config.trades]
    if roll := config.roll:
        longest = timedelta(days=2 * roll.tenor_days + _EXPIRIES_APART)
        ends.append(min(roll.end or date.max, date.max - longest) + longest)
    if config.python:  # nothing says how long its trades last
        ends.append(date.max)
    return max(ends)


def _next_day(run: StoredRun) -> date:
    return run.last_day + timedelta(days=1) if run.last_day else run.first_day


def _last_day(source: RunSource, config: StrategyConfig) -> date:
    """The last chain's day; or the next, if all that is left to do then is to settle."""
    last_chain = chain_span(source)[1]
    after = source.calendar.next_session(last_chain)
    live = [trade for trade in config.trades if trade.start <= after <= trade.expiry]

    def only_settles(trade: Trade) -> bool:
        """Options of a later expiry would have to be sold, and that needs a chain."""
        listed = (series for series in source.listed(trade.start) if series.expiry == after)
        is_listed = any(config.root in (None, series.root) for series in listed)
        return trade.expiry == after and is_listed and not issubclass(trade.kind, VixOption)

    can_end = live and not config.open_ended and all(map(only_settles, live))
    return after if can_end and source.has_fixing(after) else last_chain


def _require_fixings(
    source: RunSource, config: StrategyConfig, first: date, last_day: date
) -> None:
    if config.market.missing_fixing == "disrupted" and source.last_fixing_day():
        return
    spans = [(trade.start, trade.unwind or trade.expiry) for trade in config.trades]
    spans += [(each.start or date.min, each.end or date.max) for each in config.open_ended]
    missing = [
        day
        for day in source.calendar.sessions(first, last_day)
        if any(start <= day <= end for start, end in spans) and not source.has_fixing(day)
    ]
    if missing:
        more = f" and {len(missing) - 1} later sessions" if missing[1:] else ""
        raise DataError(
            f"There is no {source.underlying.symbol} fixing for {missing[0]}{more}. Load the "
            "closes with `backtester ingest`; or, to let the next return span the gap, set "
            'missing_fixing = "disrupted" under [market].'
        )
