"""A run of years: each year, rolling figures, the named crises and the worst jump errors."""

import math
from collections.abc import Callable, Sequence

import pandas as pd

from backtester.ledger.causes import CUBIC_CAUSES
from backtester.quant.daily_risk import daily_deviation, drawdowns
from backtester.reports import plots
from backtester.reports.crises import CRISES, Crisis
from backtester.reports.history import History
from backtester.reports.page import Block, Chart, Number, Section, Table, Text, percent
from backtester.reports.protection import Protection, protection_of
from backtester.reports.protection_section import FALL_COLUMNS, fall_cells

_FEWEST_YEARS = 2
_WORST_JUMPS = 10
_CUBIC = list(CUBIC_CAUSES)
_SESSIONS_A_POINT = 5  # of a rolling figure, which moves slowly


def long_run_sections(history: History) -> list[Section]:
    if history.years < _FEWEST_YEARS:
        return []
    errors = {cause: history.by_day("attribution", causes=[cause])["amount"] for cause in _CUBIC}
    days = history.daily.assign(**errors)
    protection = protection_of(history)
    blocks: list[Block] = [*_rolling(history), _years(history, days, protection)]
    if crises := _crises_within(history):
        note = "Each crisis runs from a close of the S&P 500 to its low. Some lie within others."
        blocks += [_crises(history, crises, days, protection), Text(note)]
    if days[_CUBIC].any(axis=None):
        note = (
            "The error is what even a perfect strip misses. It is booked as a jump if the move was "
            "far beyond what the options implied, and otherwise as sampling."
        )
        blocks += [_worst_jumps(history), Text(note)]
    return [Section("Over the years", blocks)]


def compared_crises(histories: Sequence[History]) -> list[Table]:
    """A run that does not span a crisis has no figure for it."""
    spanned = [_crises_within(history) for history in histories]
    rows = [
        (
            crisis.name,
            *(
                Number(_during(crisis, history.daily)["total"].sum()) if crisis in own else None
                for history, own in zip(histories, spanned, strict=True)
            ),
            *_dates(crisis),
        )
        for crisis in CRISES
        if any(crisis in own for own in spanned)
    ]
    columns = "Crisis", *(history.run.name for history in histories), "From", "To"
    is_long = any(history.years >= _FEWEST_YEARS for history in histories)
    return [Table("crises", "Net P&L in the crises", columns, rows)] if rows and is_long else []


def _rolling(history: History) -> list[Chart]:
    year = history.days_a_year
    window = history.daily["total"].rolling(round(year))
    money = plots.money_axis(history.run.currency)

    def chart(name: str, title: str, caption: str, path: "pd.Series[float]") -> Chart:
        points = path.dropna()[::-_SESSIONS_A_POINT].sort_index().round(2)
        line = plots.line(title, points.index, points, plots.BLUE, width=1.3)
        return Chart(name, title, caption, plots.plot([line], plots.date_axis(), money), True)

    over = f"over the last {round(year)} sessions"
    return [
        chart("rolling_pnl", "Rolling net P&L", f"The sum {over}.", window.sum()),
        chart(
            "rolling_volatility",
            "Rolling volatility",
            f"Of daily net P&L {over}, annualised.",
            window.std() * math.sqrt(year),
        ),
    ]


def _years(history: History, days: pd.DataFrame, protection: Protection | None) -> Table:
    def sharpe_ratio(part: pd.DataFrame) -> Number:
        deviation = daily_deviation(part["total"].to_numpy())
        year = math.sqrt(history.days_a_year)
        return Number(part["total"].mean() / deviation * year if deviation else None, 2)

    measures = _measures(history, days) | {
        "Drawdown": lambda part: Number(drawdowns(part["total"].to_numpy()).min()),
        "Sharpe ratio": sharpe_ratio,
    }
    if protection:
        closes = pd.DataFrame(protection.days, pd.DatetimeIndex(protection.dates).as_unit("s"))
        days = days.join(closes[["alone", "protected"]])
        measures[FALL_COLUMNS[0]] = lambda part: percent(_compounded(part["alone"]))
        measures[FALL_COLUMNS[1]] = lambda part: percent(_compounded(part["protected"]))
    rows = [
        (str(year), *(measure(part) for measure in measures.values()))
        for year, part in days.groupby(history.days.year)
    ]
    total = "All", *(measure(days) for measure in measures.values())
    return Table("years", "By year", ("Year", *measures), rows, total)


def _measures(history: History, days: pd.DataFrame) -> dict[str, Callable[[pd.DataFrame], Number]]:
    """Of any part of the `days`."""
    measures: dict[str, Callable[[pd.DataFrame], Number]] = {
        "Net P&L": lambda part: Number(math.fsum(part["total"])),
        "Jumps": lambda part: Number(math.fsum(part["jump"])),
        "Sampling": lambda part: Number(math.fsum(part["sampling"])),
        "Jumps and sampling": lambda part: Number(math.fsum(part["jump"] + part["sampling"])),
        "Costs": lambda part: Number(math.fsum(part["costs"])),
        "Worst day": lambda part: Number(part["total"].min()),
    }
    has_errors = days[_CUBIC].any(axis=None)
    if not has_errors or history.is_reconstructed:
        del measures["Jumps"], measures["Sampling"]
    if not has_errors or not history.is_reconstructed:
        del measures["Jumps and sampling"]
    return measures


def _compounded(returns: "pd.Series[float]") -> float:
    return math.prod(1 + returns.dropna()) - 1


def _crises(
    history: History, crises: Sequence[Crisis], days: pd.DataFrame, protection: Protection | None
) -> Table:
    measures = _measures(history, days)

    def cells(crisis: Crisis) -> Sequence[Number]:
        if protection:
            return fall_cells(protection.over(crisis.peak, crisis.trough))
        return [measure(_during(crisis, days)) for measure in measures.values()]

    columns = "Crisis", *(FALL_COLUMNS if protection else measures), "From", "To"
    return Table(
        "crises", "In the crises", columns, [(c.name, *cells(c), *_dates(c)) for c in crises]
    )


def _crises_within(history: History) -> list[Crisis]:
    days = history.days.date
    return [c for c in CRISES if len(days) and days[0] <= c.peak and c.trough <= days[-1]]


def _during(crisis: Crisis, days: pd.DataFrame) -> pd.DataFrame:
    return days[(days.index > str(crisis.peak)) & (days.index <= str(crisis.trough))]


def _dates(crisis: Crisis) -> tuple[str, str]:
    return str(crisis.peak), str(crisis.trough)


def _worst_jumps(history: History) -> Table:
    underlyings = history.trades[["underlying"]]
    jumps = history.view("attribution", causes=_CUBIC).join(underlyings, on="trade")
    jumps["jump"] = jumps["amount"].where(jumps["cause"] == "jump", 0.0)
    jumps = jumps.merge(history.returns[["trade", "date", "log_return"]], how="left")
    days = jumps.groupby(["date", "underlying"], as_index=False).agg(
        amount=("amount", "sum"), jump=("jump", "sum"), log_return=("log_return", "first")
    )
    rows = [
        (
            f"{day['date']:%Y-%m-%d}",
            day["underlying"],
            percent(math.expm1(day["log_return"])),
            Number(day["amount"]),
            *([] if history.is_reconstructed else [Number(day["jump"])]),
            Number(history.daily["total"][day["date"]]),
        )
        for _, day in days[days["amount"] < 0].nsmallest(_WORST_JUMPS, "amount").iterrows()
    ]
    errors = ["Jump and sampling"] if history.is_reconstructed else ["Error", "Booked as a jump"]
    columns = "Date", "Underlying", "Move", *errors, "The day's net P&L"
    return Table("jumps", "The worst jump errors", columns, rows)
