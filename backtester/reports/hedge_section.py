"""The report's section on how well the hedge replicated: daily errors, the strip and the smile."""

import math
from datetime import date

import numpy as np
import pandas as pd

from backtester.engine.positions.strip_hedge import StripHedge
from backtester.errors import BacktesterError
from backtester.ledger.causes import CAUSES
from backtester.market.day import MarketDay
from backtester.market.slices import Slice
from backtester.quant import black
from backtester.quant.jumps import jump_error
from backtester.reports import plots
from backtester.reports.history import History
from backtester.reports.page import Block, Chart, Section, Text, spoken
from backtester.reports.run_result import CONTRACT, LISTED, SYNTHETIC
from backtester.runs.past_close import PastClose, past_close

_NOT_REPLICATION = ("unhedged", "edge", "slippage", "costs", "interest")
_GAP = ("jump", "sampling")
_MOST_DAYS_SOUGHT = 5


def hedge_sections(history: History) -> list[Section]:
    """In a book, of the one hedged strategy that had the worst day."""
    title, ratios = "How the hedge held", history.hedge_ratios
    blocks: list[Block] = []
    if history.kinds == {LISTED} or (history.is_book and not ratios):
        return []
    if history.is_book:
        days = history.book[history.book["strategy"].isin(list(ratios))]
        strategy = days.nsmallest(1, "trading")["strategy"].item()
        history, title = History(history.db, history.run.name, strategy), f"{title}: {strategy}"
        if len(ratios) > 1:
            blocks.append(Text(f"Of {len(ratios)} hedged strategies, this had the worst day."))
    if not ratios:
        blocks.append(Text("This programme is unhedged, so there is no replication to judge."))
    elif not history.returns.empty:
        blocks += _errors(history)
    try:
        blocks += _strip_and_smile(history)
    except BacktesterError as error:
        blocks.append(Text(f"The strip and the smile cannot be shown. {error}"))
    return [Section(title, blocks)]


def _errors(history: History) -> list[Chart]:
    [hedge_ratio] = history.hedge_ratios.values()
    trades = history.ids(CONTRACT, SYNTHETIC) if LISTED in history.kinds else []

    def summed(causes: list[str]) -> "pd.Series[float]":
        amounts = history.view("attribution", causes=causes, trades=trades, by=["day"])
        return amounts.set_index("date")["amount"]

    missed = summed([cause for cause in CAUSES if cause not in _NOT_REPLICATION])
    days = history.returns.groupby("date")[["log_return"]].first()
    days = days.assign(errors=missed, gaps=summed(list(_GAP))).dropna()
    moves, size = 100 * days["log_return"], 7 if len(days) < 300 else 4
    cubic, line = [], ""
    if exposure := _median_exposure(history, hedge_ratio):
        returns = np.linspace(min(moves.min(), -1), max(moves.max(), 1), 81) * 1.05
        is_simple = {terms["returns"] for terms in history.terms} == {"simple"}
        missed_by_theory = -hedge_ratio * exposure * jump_error(returns / 100, is_simple)
        cubic = [plots.line("Theoretical cubic", returns, missed_by_theory, plots.AMBER)]
        line = (
            " The line is what a perfect strip misses on a variance swap with the run's median "
            "exposure: Demeterfi et al. (1999), equation 40, for the contract's returns."
        )

    def chart(column: str, title: str, caption: str) -> Chart:
        seen = days[plots.distinct(moves.to_numpy(), days[column].to_numpy())]
        dots = plots.dots(
            "One day", 100 * seen["log_return"], seen[column], plots.BLUE, size=size, opacity=0.75
        )
        hover = {
            "text": plots.values(seen.index),
            "hovertemplate": "%{text}: %{y:,.0f}<extra></extra>",
        }
        x = plots.axis("The day's log return", ticksuffix="%", hoverformat=".2f")
        plot = plots.plot([*cubic, dots | hover], x, plots.money_axis(history.run.currency))
        return Chart(column, title, caption, plot, is_half=True)

    return [
        chart(
            "errors",
            "Replication error against the day's return",
            "The day's P&L before costs, interest and what was left unhedged on purpose. Errors "
            "of timing and of marks tend to reverse within days.",
        ),
        chart(
            "gaps",
            "The part due to the return's size",
            f"The causes jump and sampling alone, which never reverse.{line}",
        ),
    ]


def _median_exposure(history: History, hedge_ratio: float) -> float:
    """The book's money for one unit of total variance, recovered from its daily vega."""
    trades = history.trades.loc[history.ids(CONTRACT, SYNTHETIC)]
    trades = trades[~trades["contract"].str.startswith("vix_")]
    marks = history.view("marks").dropna(subset="implied_vol")
    marks = marks.join(trades["expected_returns"], on="trade", how="inner")
    marks = marks.merge(history.returns[["trade", "date", "count"]], how="inner")
    marks = marks[(marks["expected_returns"] > marks["count"]) & (marks["implied_vol"] > 0)]
    if marks.empty:
        return 0.0
    annualisation = next(iter(history.terms), {}).get("annualisation", history.days_a_year)
    years = (marks["expected_returns"] - marks["count"]) / annualisation
    exposure = 10_000 * marks["vega"] / (2 * marks["implied_vol"].astype(float) * years)
    # A synthetic trade's vega is its replica's, which hedges the opposite contract.
    exposure = exposure.mask(marks["trade"].isin(history.ids(SYNTHETIC)), -exposure / hedge_ratio)
    return float(exposure.groupby(marks["date"]).sum().median())


def _strip_and_smile(history: History) -> list[Block]:
    """The strip held going into the worst day, and that day's smile, for the trade that lost most.

    Where there is none, as on an expiry, a day or so earlier serves.
    """
    worst, [keys] = history.worst_day, history.strategies.values()
    pnl = history.view("pnl", first=worst, last=worst).set_index("trade")["total"]
    days = [day.date() for day in history.daily.index if day.date() <= worst]
    observed = history.returns.loc[history.returns["date"] == pd.Timestamp(worst), "trade"]
    was_entered = pnl.empty or pnl.idxmin() not in set(observed)
    strip = smile = None
    is_revised = False
    for day in reversed(days[-_MOST_DAYS_SOUGHT:]):
        close = past_close(history.db, history.run, day)
        is_revised |= close.is_revised
        market = close.market[keys["underlying"]]
        for trade, split, leg in _legs_by_loss(close, pnl, history):
            if not smile and (listed := market.slice(leg.series)):
                smile = _smile(listed, market, history)
            was_held = day < worst or was_entered
            if not strip and was_held and leg.replica and leg.replica.strikes.size:
                strip = _strip(trade, split, leg, day, market.underlying.currency)
        if smile and (strip or not history.hedge_ratios):
            break
    revised = Text("The market data has been revised since the run. These two charts use the new.")
    return [block for block in (strip, smile, is_revised and revised) if block]


def _legs_by_loss(
    close: PastClose, pnl: "pd.Series[float]", history: History
) -> list[tuple[str, float, StripHedge]]:
    own = [position for position in close.state.positions if position.trade in history.trades.index]
    positions = sorted(own, key=lambda p: pnl.get(p.trade, math.inf))
    return [(p.trade, p.split, strip) for p in positions for strip in p.strips.values()]


def _strip(trade: str, split: float, leg: StripHedge, day: date, currency: str) -> Chart:
    """Puts and calls differ by forwards, so both curves are drawn net of a straight line."""
    assert leg.replica
    forward, replica = leg.expiry_slice.forward, leg.replica
    low, high = replica.edges
    spare = 0.2 * (high - low)
    grid = np.linspace(max(min(low, forward) - spare, 0.6 * low), max(high, forward) + spare, 200)
    prices = np.union1d(grid, replica.strikes)
    sides = np.where(leg.strikes < forward, -1, 1)
    intrinsic = np.maximum(sides * (prices[:, None] - leg.strikes), 0)
    target = replica.payoff.value(prices)
    at_strikes = np.isin(prices, replica.strikes)
    excess = intrinsic @ leg.ideal.sum(axis=0) - target
    target = target + np.polyval(np.polyfit(prices[at_strikes], excess[at_strikes], 1), prices)
    traces = [
        plots.line("Options held", prices / split, intrinsic @ leg.held.sum(0), plots.BLUE),
        plots.line("Target", prices / split, target, plots.AMBER, dash="dash"),
    ]
    span = {
        "type": "rect", "x0": low / split, "x1": high / split, "yref": "paper", "y0": 0, "y1": 1,
        "fillcolor": "rgba(42, 96, 153, 0.06)", "line": {"width": 0}, "layer": "below",
    }  # fmt: skip
    x = plots.axis("Final price", hoverformat=",.2f", tickformat=",")
    caption = (
        f"Trade {trade} in {leg.series} at the close of {spoken(day)}, net of forwards. The "
        f"strikes (shaded) run from {low / forward:.0%} to {high / forward:.0%} of the forward; "
        "beyond them the options' payoff is straight."
    )
    plot = plots.plot(traces, x, plots.money_axis(currency), shapes=[span], hovermode="x unified")
    return Chart("strip", "The strip's payoff against its target", caption, plot, is_half=True)


def _smile(listed: Slice, market: MarketDay, history: History) -> Chart:
    forward, day = listed.forward, market.day
    years = market.returns_left(listed.series.expiry) / history.days_a_year
    rows, columns = np.nonzero(listed.tradable)
    strikes = listed.strikes[columns]

    def quoted(name: str, prices: np.ndarray, colour: str) -> plots.Trace:
        premiums = prices[rows, columns] / listed.discount
        variances = black.implied_variance(forward, strikes, premiums, strikes >= forward)
        return plots.dots(name, strikes, 100 * np.sqrt(variances / years), colour, size=4)

    ends = strikes if strikes.size > 1 else listed.strikes
    grid = np.linspace(ends.min(), ends.max(), 160)
    fitted = 100 * np.sqrt(listed.smile.implied_variances(grid) / years)
    traces = [
        quoted("Bid", listed.bid, plots.BLUE),
        quoted("Ask", listed.ask, plots.AMBER),
        plots.line("Fitted smile", grid, fitted, plots.INK, width=1.3),
    ]
    when = "the worst day" if day == history.worst_day else "just before the worst day"
    caption = (
        f"Out-of-the-money {listed.series} options with a bid on {spoken(day)}, {when}. The "
        f"forward was {forward:,.2f}."
    )
    x = plots.axis("Strike", hoverformat=",.2f", tickformat=",")
    plot = plots.plot(traces, x, plots.axis("Implied volatility", hoverformat=".2f"))
    return Chart("smile", "The smile against the quotes", caption, plot, is_half=True)
