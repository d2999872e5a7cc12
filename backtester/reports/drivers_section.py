"""What moved the trades themselves, before any hedge or cost."""

import math

from backtester.ledger.drivers import DRIVERS
from backtester.reports import plots
from backtester.reports.history import History
from backtester.reports.page import Chart, Number, Section, Table, Text, in_words
from backtester.runs.caveats import lack_of_drivers

_TITLE = "What drove the trades"
_COLOURS = plots.AMBER, plots.BLUE, plots.LOSS, plots.GAIN, "#7a5ea8", plots.GREY


def drivers_sections(history: History) -> list[Section]:
    """A sum over only some of the days would be taken for the whole, so none is shown."""
    if lack := lack_of_drivers(history.db, history.run):
        return [Section(_TITLE, [Text(lack)])]
    rows = history.view("drivers", by=["day", "driver"])
    days = rows.pivot(index="date", columns="driver", values="amount").astype(float)
    sums, currency = days.cumsum(), history.run.currency
    shown = [driver for driver in DRIVERS if days[driver].abs().max() >= 0.005]
    if not shown:
        return []
    colours = dict(zip(DRIVERS, _COLOURS, strict=True))
    chart = Chart(
        "drivers",
        "Cumulative P&L by driver",
        "Of the contracts and listed options themselves, before any hedge, cost or interest on "
        "cash. A synthetic trade counts as the contract that it stands for.",
        plots.plot(
            (plots.line(in_words(each), sums.index, sums[each], colours[each]) for each in shown),
            plots.date_axis(),
            plots.money_axis(currency),
        ),
    )

    def cells(daily: list[float]) -> tuple[Number, Number, Number]:
        return Number(math.fsum(daily)), Number(max(daily)), Number(min(daily))

    table = Table(
        "drivers",
        "Drivers",
        ("Driver", currency, "Best day", "Worst day", "Meaning"),
        [(in_words(each), *cells(days[each].tolist()), DRIVERS[each]) for each in shown],
        ("Before any hedge", *cells(days.sum(axis=1).tolist()), None),
        ["Meaning"],
    )
    return [Section(_TITLE, [chart, table])]
