"""Each dated trade's first day, tried alone, so that mistakes show before anything is booked."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import groupby

from backtester import progress
from backtester.engine.clock import market_on
from backtester.engine.positions.inception import open_position
from backtester.engine.state import State
from backtester.engine.step import step
from backtester.errors import AwaitedDataError, BacktesterError, DataError, ProgrammeError, listing
from backtester.instruments.swaps import VarianceSwap
from backtester.ledger.records import DayRecords
from backtester.market.market import Market
from backtester.market.slices import SmileFitter
from backtester.market.source import chain_span
from backtester.quant.smile_fit import fit_smile
from backtester.register import in_scope
from backtester.runs.sources import RunSource, RunSources, chains_of, open_source
from backtester.store.database import Database
from backtester.strategies.programme import Programme, StrategyConfig
from backtester.strategies.programme_file import plugins_of
from backtester.strategies.sizing import on_trial
from backtester.strategies.terms import Trade

Fault = tuple[Trade, BacktesterError]

_LABELS = "id", "place", "counterparty", "tags"
_DATES = "start", "expiry"


def sources_for(db: Database, programme: Programme, first: date | None) -> RunSources:
    """If an underlying has no data, the error names a sheet's rows on it, and its other faults."""
    try:
        return RunSources.of(db, programme)
    except DataError:
        faults: list[Fault] = []
        for config in programme.strategies:
            try:
                source = open_source(db, config.underlying, config.market)
                begins, ends = chain_span(source)
            except DataError as error:
                faults += [(trade, error) for trade in config.trades if trade.place]
            else:
                rows = [trade for trade in config.trades if trade.place and trade.start <= ends]
                begins = max(begins, first or begins)
                faults += rehearse(rows, config, programme, source, begins, bool(first))
        refuse(faults)
        raise


def rehearse(
    trades: Sequence[Trade],
    config: StrategyConfig,
    programme: Programme,
    source: RunSource,
    first: date,
    is_taken_over: bool,
    fit: SmileFitter = fit_smile,
) -> Iterator[Fault]:
    """The trades of one day share its market, and one that opens vouches for those like it.

    Once a plain swap has been through a whole day, those of other dates need only be struck.
    """

    def first_day(trade: Trade) -> date:
        return source.calendar.session_on_or_after(max(trade.start, first))

    keys = {key: getattr(config, key) for key in StrategyConfig.model_fields}
    bare = Programme.model_construct(None, **keys | {"trades": [], "roll": None, "python": None})
    plugins = plugins_of(programme)
    in_order = progress.each(sorted(trades, key=first_day), lambda trade: f"trade {trade.id}")
    stepped: set[str] = set()
    for day, together in groupby(in_order, first_day):
        market, opened = market_on(day, source, bare, fit), set()
        for trade in together:
            is_skipped = trade.strike is None or trade.expiry <= first
            if trade.start < first and is_taken_over and is_skipped:
                continue
            try:
                with in_scope(plugins):
                    if (terms := _telling_terms(trade)) not in opened:
                        _require_chain(trade, source, market.day, first)
                        undated = _telling_terms(trade, *_DATES)
                        if not (undated in stepped and _can_be_struck(trade, bare, market)):
                            _step_alone(trade, bare, market)
                        opened.add(terms)
                        stepped.add(undated)
            except AwaitedDataError:
                raise
            except (DataError, ProgrammeError) as error:
                yield trade, error


def refuse(faults: Sequence[Fault]) -> None:
    """Raises one error for them all, if there are any."""
    lines = [f"{trade.place}: {error}" if trade.place else str(error) for trade, error in faults]
    if len(distinct := list(dict.fromkeys(lines))) > 1:
        raise ProgrammeError(listing(f"{len(lines)} trades cannot be opened", distinct))
    if faults:
        raise (DataError if isinstance(faults[0][1], DataError) else ProgrammeError)(lines[0])


def _is_plain_swap(trade: Trade) -> bool:
    return trade.kind is VarianceSwap and not trade.model_extra


def _telling_terms(trade: Trade, *ignored: str) -> str:
    """Those that could keep it from opening. A plain swap's side, size and strike cannot."""
    ignored += _LABELS
    if _is_plain_swap(trade):
        ignored += "side", "vega_notional", "strike"
    return repr([(key, given is None if key in ignored else given) for key, given in trade])


def _require_chain(trade: Trade, source: RunSource, day: date, first: date) -> None:
    can_be_seasoned = trade.strike is not None and trade.expiry > day
    has_chain = source.listed(trade.start) or not source.calendar.is_session(trade.start)
    if trade.expiry <= first:
        raise DataError(
            f"Trade {trade.id!r} had expired by the run's first day, {first}: {chains_of(source)}. "
            "Remove it, or give --from to pass over the trades that have ended."
        )
    if not (has_chain or can_be_seasoned):
        raise DataError(
            f"Trade {trade.id!r} cannot be opened: there is no usable {source.underlying.symbol} "
            f"chain for its start, {trade.start}. {chains_of(source)}. `backtester data` "
            "lists the gaps. With a `strike`, it is taken over at the next chain."
        )


def _can_be_struck(trade: Trade, bare: Programme, market: Market) -> bool:
    """Whether it is a plain swap that opens today, and that then has no more need of the data."""
    close, hedge = market.home, bare.hedge
    reads_more = bare.entry or hedge.method != "replicate" or hedge.delta_in or hedge.has_rules
    if reads_more or not (_is_plain_swap(trade) and close.fixing and close.listed):
        return False
    try:
        open_position(on_trial(trade), bare, close, close.fixing, DayRecords(close.day))
    except BacktesterError:
        return False  # the step says why, or finds that the trade can wait
    return True


def _step_alone(trade: Trade, bare: Programme, market: Market) -> None:
    alone = bare.model_copy(update={"trades": [on_trial(trade)]})
    step(State(trade.start), market, alone, is_brief=True)
