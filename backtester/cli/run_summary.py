"""What `run` and `demo` print."""

from collections.abc import Iterator
from dataclasses import replace
from shlex import quote
from typing import TYPE_CHECKING, Any

from backtester.api.backtesting import BacktestSummary
from backtester.cli.notice_lines import between_notices
from backtester.cli.options import Format
from backtester.cli.output import print_table, print_titled, warn
from backtester.ledger.capital_figures import CapitalFigures
from backtester.ledger.causes import CAUSES

if TYPE_CHECKING:
    from backtester.reports.summary import BookSummary

_ENDS = 3  # rows

# The summary's columns as a trader reads them, and how many decimals each deserves.
_HEADINGS = {
    "trade": ("trade", None),
    "expiry": ("expiry", None),
    "status": ("status", None),
    "strike": ("strike", 2),
    "realised_vol": ("realised", 2),
    "contract_pnl": ("contract", 0),
    "hedge_pnl": ("hedge", 0),
    "costs": ("costs", 0),
    "interest": ("interest", 0),
    "total": ("total", 0),
    "total_points": ("in points", 2),
    "jump_error": ("of which jumps", 0),
    "jump_and_sampling": ("of which jumps and sampling", 0),
}


def print_backtest(summary: BacktestSummary, style: Format) -> None:
    material, informative = summary.notices
    doubts = [*_data_warnings(summary), *(group for group in material if group.code != "pending")]
    with between_notices(doubts, informative):
        _print_result(summary, style)
    _warn_of_the_rest(summary)


def _print_result(summary: BacktestSummary, style: Format) -> None:
    run = summary.backtest.booked.run
    trades = [dict(zip(summary.trades.columns, row, strict=True)) for row in summary.trades.rows]
    if style is not Format.table:
        print_table(*summary.trades, style)
    elif book := summary.book:
        print(f"{run.name}: {book.holdings}")
        print(f"{run.first_day} to {run.last_day}. Totals in {run.currency}.")
        _print_book(book, run.name)
        if summary.capital:
            _print_capital(summary.capital, summary.is_invested)
    elif trades:
        held = sorted({f"{trade['side']} {trade['contract']}" for trade in trades})
        print(f"{run.name}: {', '.join(held)} on {run.underlying}".replace("_swap", " swap"))
        print(f"{run.first_day} to {run.last_day}. P&L in {run.currency}, volatility in points.\n")
        _print_trades(trades)
        print()
        _print_causes(summary.causes)
        if summary.capital:
            _print_capital(summary.capital, summary.is_invested)
    else:
        print(f"{run.name}: no trade was made. The notices say why.")


def _print_book(book: "BookSummary", name: str) -> None:
    """The answer comes after the trades, so a long table of them shows only its ends."""
    for table in book.tables:
        if not (table.is_folded and table.name.startswith("trades")):
            print_titled([table])
            continue
        gap = ("...", *[None] * (len(table.columns) - 1))
        print_titled([replace(table, rows=[*table.rows[:_ENDS], gap, *table.rows[-_ENDS:]])])
        print(f"`backtester ledger trades {quote(name)}` lists them all.")
    print_titled((), book.remarks)


def _print_trades(trades: list[dict[str, Any]]) -> None:
    shown = {name: heading for name, heading in _HEADINGS.items() if name in trades[0]}
    if "jump_and_sampling" in shown:
        del shown["jump_error"]
    for trade in trades:
        if trade["total_points"] is None:
            trade["status"] += ", resized"
    if len(trades) > 1:
        amounts = [name for name, (_, places) in shown.items() if places == 0]
        trades.append({"trade": "all"} | {n: sum(t[n] for t in trades) for n in amounts})
    rows: list[list[Any]] = [[trade.get(name) for name in shown] for trade in trades]
    headings, places = zip(*shown.values(), strict=True)
    print_table(headings, rows, Format.table, places)


def _print_causes(totals: dict[str, float]) -> None:
    rows = [(cause, totals[cause], why) for cause, why in CAUSES.items() if cause in totals]
    print_table(["cause", "amount", "meaning"], rows, Format.table, [None, 0, None])


def _print_capital(of: CapitalFigures, is_invested: bool) -> None:
    print(
        f"\nCapital of {of.opening:,.0f} became {of.closing:,.0f}: a return of "
        f"{of.total_return:.2%}, with a worst drawdown of {of.drawdown:.2%}."
    )
    if of.investment_pnl:
        print(f"Equity earned {of.investment_pnl:,.0f} by itself, and the programme {of.pnl:,.0f}.")
    if of.mean_margin:
        whose = "the programme's" if of.investment_pnl else "the"
        earned = "" if is_invested else f", on which {whose} return is {of.return_on_margin:.2%}"
        print(
            f"Margin averaged {of.mean_margin:,.0f}{earned}. "
            f"It peaked at {of.peak_margin:,.0f} on {of.peak_day}."
        )


def _data_warnings(summary: BacktestSummary) -> Iterator[str]:
    backtest = summary.backtest
    if backtest.booked.awaited:
        yield f"Pending: {backtest.booked.awaited} Then run the programme again."
    yield from backtest.not_run
    if backtest.revision:
        yield (
            f"Warning: {backtest.revision} The figures below use the old data. Use --replace, or "
            "`backtester restate` to keep the history."
        )


def _warn_of_the_rest(summary: BacktestSummary) -> None:
    backtest, booked = summary.backtest, summary.backtest.booked
    if booked.awaited:
        warn("The run is not finished: see Pending, above.")
        return
    if backtest.cut_short:
        warn(backtest.cut_short)
    if backtest.not_reached:
        warn(f"Not yet started by {booked.run.last_day}: {', '.join(backtest.not_reached)}.")
    if not booked.days:
        warn(f"No new day to book: the run already reaches {booked.run.last_day}.")
