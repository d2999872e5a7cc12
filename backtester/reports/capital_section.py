"""Equity against margin, for a programme that has capital."""

from backtester.ledger.capital_figures import capital_figures
from backtester.reports import plots
from backtester.reports.history import History
from backtester.reports.page import Chart, Figure, Figures, Number, Section, percent, spoken


def capital_sections(history: History) -> list[Section]:
    days = history.capital
    if days.empty:
        return []
    of = capital_figures(list(days.columns), days.to_numpy().tolist())
    returns = "Returns are for the whole period, in excess of cash."
    if history.invested_in:
        returns = "The return is for the whole period, with what the equity earned by itself."
    elif of.investment_pnl:
        returns = (
            "Returns are for the whole period. That on capital includes what the equity earned by "
            "itself, and that on margin is of the programme's P&L alone."
        )
    figures = [
        Figure(
            "capital", "Return on capital", percent(of.total_return), f"of {Number(of.opening)}"
        ),
        Figure(
            "on_margin",
            "Return on margin",
            percent(of.return_on_margin),
            f"which averaged {Number(of.mean_margin)}",
        ),
        Figure("equity_fall", "Deepest drawdown", percent(-of.drawdown), "of the highest equity"),
        Figure("margin", "Peak margin", Number(of.peak_margin), spoken(of.peak_day.date())),
    ]
    if history.invested_in:  # the programme is then an overlay, and margin is not what it risks
        figures = [figure for figure in figures if figure.name != "on_margin"]
    traces = (
        plots.line("Equity", days["date"], days["equity"], plots.INK),
        plots.line("Margin", days["date"], days["margin"], plots.LOSS),
    )
    chart = Chart(
        "capital",
        "Equity and margin",
        "The margin is the book's worst instant loss over the programme's gaps and volatility "
        f"shifts. {returns}",
        plots.plot(traces, plots.date_axis(), plots.money_axis(history.run.currency)),
    )
    return [Section("Capital", [Figures(figures), chart])]
