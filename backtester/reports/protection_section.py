"""The portfolio with and without its programme, or with each of several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle

from backtester.reports import plots
from backtester.reports.page import Block, Chart, Number, Section, Table, Text, percent
from backtester.reports.protection import CRASH, Fall, Protection, protection_of
from backtester.reports.run_result import RunResult

ALONE = "Portfolio alone"
DEFINITIONS = (
    f"A crash is a fall of {CRASH:.0%} or more in the portfolio alone, from a record high to the "
    "lowest close before the next. Payoff is the programme's net P&L over a fall, at the low's "
    "marks, for each unit of premium on the trades then held: at 0 it broke even. Kept is the "
    "same for those trades' whole lives. A swap's premium is its fixed leg. Carry is net P&L as a "
    "share of equity, outside crashes and the lives of the "
    "trades held in them."
)
FALL_COLUMNS = ALONE, "With the programme", "Net P&L", "Premium", "Payoff", "Kept"

_PAIRED = {
    "return": "Return",
    "annual_return": "Return a year",
    "volatility": "Volatility, annualised",
    "drawdown": "Deepest drawdown",
}


def protection_sections(result: RunResult) -> list[Section]:
    if not (protection := protection_of(result)):
        return []
    charts = protection_charts({"With the programme": protection})
    blocks: list[Block] = [*charts, *protection_tables(protection), Text(DEFINITIONS)]
    return [Section("The portfolio, with and without the programme", blocks)]


def protection_in_words(protection: Protection) -> str:
    of = protection.figures
    return (
        f"With it, the portfolio returned {percent(of.portfolio_return, 1)} against "
        f"{percent(of.benchmark_return, 1)} for {protection.invested_in} alone, and its deepest "
        f"drawdown was {percent(-of.portfolio_drawdown, 1)} against "
        f"{percent(-of.benchmark_drawdown, 1)}."
    )


def protection_cautions(result: RunResult) -> list[str]:
    if not result.invested_in or result.years >= 1:
        return []
    return ["The run is shorter than a year, so its carry a year says little."]


def protection_tables(protection: Protection) -> list[Table]:
    rows = [(*_dates(fall), *fall_cells(fall)) for fall in protection.falls]
    falls = Table("falls", "The worst drawdowns", ("Peak", "Trough", *FALL_COLUMNS), rows)
    tables = [_figures({"With the programme": protection}), *([falls] if rows else [])]
    if len(strategies := protection.by_strategy) > 1:
        tables += [
            replace(table, name=f"{table.name}_by_strategy", title=f"{table.title}: each strategy")
            for table in compared_tables(strategies)
        ]
    return tables


def fall_cells(fall: Fall) -> tuple[Number, ...]:
    money = Number(fall.pnl), Number(fall.premium)
    ratios = Number(fall.payoff, 2), Number(fall.kept, 2)
    return percent(fall.alone), percent(fall.protected), *money, *ratios


def compared_tables(runs: Mapping[str, Protection]) -> list[Table]:
    """The drawdowns are set side by side only if the runs protect the same portfolio."""
    if not share_a_benchmark(list(runs.values())):
        return [_figures(runs)]
    falls = list(zip(*(each.falls for each in runs.values()), strict=True))
    returns = [
        (*_dates(same[0]), percent(same[0].alone), *(percent(fall.protected) for fall in same))
        for same in falls
    ]
    payoffs = [(*_dates(same[0]), *(Number(fall.payoff, 2) for fall in same)) for same in falls]
    kept = [(*_dates(same[0]), *(Number(fall.kept, 2) for fall in same)) for same in falls]
    tables = (
        _figures(runs),
        Table("falls", "Return in the worst drawdowns", ("Peak", "Trough", ALONE, *runs), returns),
        Table("payoffs", "Payoff for each unit of premium", ("Peak", "Trough", *runs), payoffs),
        Table("kept", "Kept for each unit of premium", ("Peak", "Trough", *runs), kept),
    )
    return [table for table in tables if table.rows]


def share_a_benchmark(protections: Sequence[Protection]) -> bool:
    first, *others = protections
    growth = first.days["benchmark"] / first.amount
    return all(
        other.dates == first.dates
        and abs(other.days["benchmark"] / other.amount - growth).max() < 1e-9
        for other in others
    )


def protection_charts(runs: Mapping[str, Protection]) -> list[Chart]:
    paths = [
        (name, each, "equity", colour)
        for (name, each), colour in zip(runs.items(), cycle(plots.SERIES))
    ]
    if share_a_benchmark(list(runs.values())):
        paths.insert(0, (ALONE, next(iter(runs.values())), "benchmark", plots.GREY))
    values, drawdowns = [], []
    for name, each, column, colour in paths:
        days, below = each.days, 100 * each.drawdowns(column)
        drawdowns.append(plots.line(name, each.dates, below.round(4), colour, width=1.2))
        # Several programmes' paths would lie on top of each other.
        worth = 100 * days[column] / (each.amount if len(runs) == 1 else days["benchmark"])
        values.append(plots.line(name, each.dates, worth.round(4), colour, width=1.4))
    value_axis = plots.axis(hoverformat=",.2f")
    fall_axis = plots.axis(hoverformat=".2f", ticksuffix="%")
    scale = "From 100." if len(runs) == 1 else "The portfolio alone is 100 throughout."
    return [
        Chart(
            "portfolio",
            "The portfolio's value",
            f"{scale} A programme's gains are invested in the portfolio, which pays its losses.",
            plots.plot(values, plots.date_axis(), value_axis),
            is_half=True,
        ),
        Chart(
            "portfolio_drawdown",
            "The portfolio's drawdown",
            "The fall from its highest value so far.",
            plots.plot(drawdowns, plots.date_axis(), fall_axis),
            is_half=True,
        ),
    ]


def _figures(runs: Mapping[str, Protection]) -> Table:
    figures = [each.figures for each in runs.values()]
    is_shared = share_a_benchmark(list(runs.values()))
    rows: list[tuple[object, ...]] = []
    for name, heading in _PAIRED.items():
        alone = [getattr(of, f"benchmark_{name}") for of in figures]
        protected = [percent(getattr(of, f"portfolio_{name}")) for of in figures]
        if all(value is None for value in alone):
            continue
        if is_shared:
            rows.append((heading, percent(alone[0]), *protected))
        else:
            rows += [(heading, *protected), (f"{heading}, alone", *map(percent, alone))]
    gap = [None] if is_shared else []
    rows += [
        ("Premium a year", *gap, *(percent(of.premium_a_year) for of in figures)),
        ("Carry a year", *gap, *(percent(of.carry_a_year) for of in figures)),
    ]
    if any(of.crashes for of in figures):
        rows.append(("Payoff in crashes", *gap, *(Number(of.crash_payoff, 2) for of in figures)))
        rows.append(
            ("Kept from crashes", *gap, *(Number(of.crash_payoff_kept, 2) for of in figures))
        )
    invested_in = ", ".join(dict.fromkeys(str(each.invested_in) for each in runs.values()))
    columns = "", *([ALONE] if is_shared else []), *runs
    return Table("protection", f"The portfolio, invested in {invested_in}", columns, rows)


def _dates(fall: Fall) -> tuple[str, str]:
    return f"{fall.peak:%Y-%m-%d}", f"{fall.trough:%Y-%m-%d}"
