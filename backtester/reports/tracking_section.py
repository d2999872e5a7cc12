"""How closely synthetic trades followed the contracts that they stand for."""

from backtester.reports import plots
from backtester.reports.history import History
from backtester.reports.page import Chart, Figure, Figures, Number, Section
from backtester.reports.run_result import SYNTHETIC
from backtester.reports.tracking_table import tracking_error, tracking_table


def tracking_sections(history: History) -> list[Section]:
    if SYNTHETIC not in history.kinds:
        return []
    days = history.view("tracking", by=["day"]).set_index("date")
    sums, money = days.cumsum(), plots.money_axis(history.run.currency)
    last, error = sums.iloc[-1], tracking_error(days["difference"], history)
    figures = [
        Figure("ideal", "Ideal contracts", Number(last["ideal"]), "with no costs or interest"),
        Figure("held", "What was held", Number(last["held"]), "after costs and interest"),
        Figure("difference", "Difference", Number(last["difference"]), "held less ideal"),
        Figure("tracking_error", "Tracking error", error, "its volatility, annualised"),
    ]
    both = (
        plots.line("Ideal", sums.index, sums["ideal"], plots.AMBER, dash="dash"),
        plots.line("Held", sums.index, sums["held"], plots.BLUE),
    )
    apart = [plots.line("Difference", sums.index, sums["difference"], plots.INK)]
    charts = (
        Chart(
            "tracking",
            "Held against ideal",
            "The cumulative P&L of the replicas, and of the contracts that they stand for.",
            plots.plot(both, plots.date_axis(), money),
            is_half=True,
        ),
        Chart(
            "difference",
            "The difference",
            "Cumulative. Above zero, the replicas made more than the contracts would have.",
            plots.plot(apart, plots.date_axis(), money),
            is_half=True,
        ),
    )
    return [Section("Tracking the contract", [Figures(figures), *charts, tracking_table(history)])]
