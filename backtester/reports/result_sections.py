"""The report's sections on what was made, why, and at what risk."""

import calendar
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from backtester.quant.daily_risk import drawdowns
from backtester.reports import plots
from backtester.reports.history import History
from backtester.reports.page import (
    Chart,
    Figure,
    Figures,
    Number,
    Section,
    Table,
    in_words,
    percent,
)
from backtester.reports.performance import SHORTFALL_TAIL, Performance
from backtester.reports.result_tables import cause_table, strategy_tables, trade_tables
from backtester.reports.run_result import CONTRACT, LISTED, SYNTHETIC

_MOST_STRATEGIES_DRAWN = 6
_MOST_NAMED_TRADES = 12
_MOST_YEARS = 12


def result(history: History) -> Section:
    sums, currency = history.daily.cumsum(), history.run.currency
    net = plots.line("Net", sums.index, sums["total"], plots.INK, width=2.2)
    parts, caption = _parts(history)
    colours = [colour for colour in plots.SERIES if colour != plots.INK]
    lines = [
        plots.line(name, sums.index, path.cumsum(), colour)
        for (name, path), colour in zip(parts, colours, strict=False)
    ]
    cumulative = Chart(
        "cumulative",
        "Cumulative P&L",
        f"{caption} Net is after costs and interest.".strip(),
        plots.plot((*lines, net), plots.date_axis(), plots.money_axis(currency), height=360),
        is_half=True,
    )
    causes = Chart(
        "waterfall",
        "Net P&L by cause",
        "Each cause has its own formula. Together they make the net.",
        waterfall(history.causes, currency),
        is_half=True,
    )
    tables = *strategy_tables(history), cause_table(history)
    return Section("The result, and why", [cumulative, causes, *tables])


def _parts(history: History) -> tuple[list[tuple[str, "pd.Series[float]"]], str]:
    """The daily P&L to draw beside the net, and what it is."""
    if len(history.strategies) == 1:
        if CONTRACT not in history.kinds:
            return [], ""
        parts = [("Contract", history.daily["contract"]), ("Hedge", history.daily["hedge"])]
        return parts, "The hedge is the options, swaps and underlying held."
    days = history.book.pivot(index="date", columns="strategy", values="total")
    days = days.reindex(history.days).fillna(0.0)
    names = [name for name in history.strategies if name in days]
    if len(names) <= _MOST_STRATEGIES_DRAWN:
        return [(name, days[name]) for name in names], "Each line is one strategy's net P&L."
    largest = days.sum().abs().nlargest(_MOST_STRATEGIES_DRAWN).index
    caption = f"The {len(largest)} strategies with the largest gain or loss are drawn."
    return [(name, days[name]) for name in largest], caption


def trades(history: History) -> Section:
    charts = (_strikes(history), _accrual(history)) if history.kinds != {LISTED} else ()
    return Section("Trades", [*filter(None, charts), *trade_tables(history)])


def risk(history: History, figures: Performance) -> Section:
    net, money = history.daily["total"], plots.money_axis(figures.currency)
    below = plots.line("Drawdown", net.index, drawdowns(net.to_numpy()), plots.LOSS, width=1)
    traces = (
        below | {"fill": "tozeroy", "fillcolor": "rgba(181, 68, 60, 0.14)"},
        plots.line("Cumulative net P&L", net.index, net.cumsum(), plots.INK),
    )
    chart = Chart(
        "drawdown",
        "Net P&L and drawdown",
        "The drawdown is the fall from the highest cumulative net P&L so far.",
        plots.plot(traces, plots.date_axis(), money),
    )
    return Section("Risk", [Figures(risk_figures(figures)), chart, _months(history)])


def risk_figures(figures: Performance) -> list[Figure]:
    shown = [
        Figure(
            "sharpe_ratio", "Sharpe ratio", Number(figures.sharpe_ratio, 2),
            f"annualised, from {figures.sessions:,} sessions",
        ),
        Figure(
            "volatility", "Volatility", Number(figures.volatility), "of net P&L, annualised"
        ),
        Figure(
            "expected_shortfall", "Expected shortfall", Number(figures.expected_shortfall),
            f"mean of the worst {SHORTFALL_TAIL:.1%} of days",
        ),
        Figure(
            "hedge_effectiveness", "Hedge effectiveness",
            percent(figures.hedge_effectiveness, 1),
            "of daily P&L variance removed",
        ),
        Figure("option_lots", "Option turnover", Number(figures.option_lots), "lots traded"),
        Figure(
            "option_premium", "Premium turnover", Number(figures.option_premium), "paid or received"
        ),
        Figure(
            "underlying_value", "Underlying turnover", Number(figures.underlying_value),
            "value bought or sold",
        ),
        Figure("costs", "Costs", Number(figures.costs), "spreads and commission"),
    ]  # fmt: skip
    are_contracts = figures.listed is None and figures.synthetic is None
    return [figure for figure in shown if are_contracts or figure.name != "hedge_effectiveness"]


def waterfall(causes: Mapping[str, float], currency: str) -> dict[str, object]:
    shown = {in_words(cause): amount for cause, amount in causes.items() if round(amount)}
    amounts = [*shown.values(), math.fsum(causes.values())]
    trace = {
        "type": "waterfall",
        "orientation": "h",
        "y": [*shown, "Net"],
        "x": plots.values(amounts),
        "measure": ["relative"] * len(shown) + ["absolute"],
        "text": [str(Number(amount)) for amount in amounts],
        "textposition": "none",
        "hovertemplate": "%{y}: %{text}<extra></extra>",
        "increasing": {"marker": {"color": plots.GAIN}},
        "decreasing": {"marker": {"color": plots.LOSS}},
        "totals": {"marker": {"color": plots.INK}},
        "connector": {"line": {"color": plots.GREY, "width": 1}},
    }
    # Amounts stand in a column of their own, where no bar can crowd them at any width.
    width = 12 + 8 * max(len(str(Number(amount))) for amount in amounts)
    column = [
        {
            "text": str(Number(amount)), "xref": "paper", "x": 1, "xanchor": "right", "y": row,
            "xshift": width - 2, "showarrow": False, "font": {"color": plots.INK},
        }
        for row, amount in enumerate(amounts)
    ]  # fmt: skip
    names = plots.axis(type="category", autorange="reversed", showgrid=False)
    margin = {"l": 8, "r": width, "t": 8, "b": 8}
    money = plots.money_axis(currency, tickangle=0, nticks=4)
    return plots.plot([trace], money, names, annotations=column, margin=margin, height=360)


def _strikes(history: History) -> Chart:
    trades = history.trades.loc[history.ids(CONTRACT, SYNTHETIC)]
    points = plots.axis("Volatility points", hoverformat=".2f", rangemode="tozero")
    if len(trades) > _MOST_NAMED_TRADES:
        traces = [
            plots.dots("Strike", trades["start"], trades["strike"], plots.BLUE, size=5),
            plots.dots("Realised", trades["start"], trades["realised_vol"], plots.AMBER, size=5),
        ]
        plot = plots.plot(traces, plots.date_axis(), points)
    else:
        rows = range(len(trades))
        traces = [
            plots.bars(name, trades[column], rows, colour)
            | {"orientation": "h", "hovertemplate": "%{x:.2f}"}
            for name, column, colour in (
                ("Strike", "strike", plots.BLUE),
                ("Realised", "realised_vol", plots.AMBER),
            )
        ]
        spare = max(3 - len(trades), 0) / 2 + 0.5
        names = plots.category_axis(trades.index, range=[len(trades) - 1 + spare, -spare])
        plot = plots.plot(traces, points, names, bargap=0.35)
    ended = trades.dropna(subset="realised_vol")
    below = int((ended["realised_vol"] < ended["strike"]).sum())
    caption = f"Realised volatility ended below the strike in {below} of {len(ended)} trades."
    if len(ended) < 2:
        caption = f"Realised volatility ended {'below' if below else 'above'} the strike."
    if len(ended) < len(trades):
        caption = f"{caption if len(ended) else ''} An open trade shows its strike alone."
    return Chart("strikes", "Strike against realised volatility", caption, plot, is_half=True)


def _accrual(history: History) -> Chart | None:
    """Scaled so that every trade's pace is the same diagonal."""
    paths = {}
    for trade, returns in history.returns.groupby("trade"):
        terms = history.trades.loc[str(trade)]
        if str(terms["contract"]).startswith("vix_") or terms["kind"] == LISTED:
            continue  # it pays on no realised variance
        elapsed = 100 * returns["count"] / terms["expected_returns"]
        accrued = 100 * returns["accrued_variance"] / terms["strike"] ** 2
        paths[str(trade)] = [0.0, *elapsed, math.nan], [0.0, *accrued, math.nan]
    traces = [plots.line("The strike's pace", [0, 100], [0, 100], plots.BLUE, dash="dash")]
    if not paths:
        return None
    highest = max(paths, key=lambda trade: paths[trade][1][-2])
    traces.append(plots.line(highest, *paths.pop(highest), plots.AMBER, width=2.2))
    if paths:
        elapsed, accrued = np.concatenate(list(paths.values()), axis=1).round(3)
        others = plots.line("Other trades", elapsed, accrued, plots.GREY, width=0.8)
        traces.insert(0, others | {"opacity": 0.8 if len(paths) < 30 else 0.45})
    percent = {"ticksuffix": "%", "hoverformat": ".0f"}
    x, y = plots.axis("Returns observed", **percent), plots.axis("Of the strike", **percent)
    return Chart(
        "accrual",
        "Accrued variance against the strike's pace",
        "Above the dashed line, variance is outrunning the strike.",
        plots.plot(traces, x, y),
        is_half=True,
    )


def _months(history: History) -> Table:
    net = history.daily["total"]
    sums = net.groupby(lambda day: (day.year, day.month)).sum().to_dict()
    years, months = (sorted({key[part] for key in sums}) for part in (0, 1))  # type: ignore[index]
    rows = []
    for year in years:
        amounts = [sums.get((year, month)) for month in months]
        cells = [None if amount is None else Number(amount) for amount in amounts]
        rows.append((str(year), *cells, Number(math.fsum(filter(None, amounts)))))
    columns = "Year", *(calendar.month_abbr[month] for month in months), "Total"
    return Table("months", "Net P&L by month", columns, rows, is_folded=len(rows) > _MOST_YEARS)
