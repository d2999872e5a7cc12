"""The report on one run."""

from collections.abc import Sequence
from dataclasses import replace

from backtester.reports import record_sections, result_sections
from backtester.reports.capital_section import capital_sections
from backtester.reports.drivers_section import drivers_sections
from backtester.reports.exposure_sections import exposure_sections
from backtester.reports.hedge_section import hedge_sections
from backtester.reports.history import History
from backtester.reports.long_run_section import long_run_sections
from backtester.reports.model_risk_section import model_risk_sections
from backtester.reports.page import Figure, Number, Page, Section, made, spoken
from backtester.reports.performance import Performance, performance
from backtester.reports.protection import protection_of
from backtester.reports.protection_section import (
    protection_cautions,
    protection_in_words,
    protection_sections,
)
from backtester.reports.result_tables import holdings, opening_balance_remarks
from backtester.reports.tracking_section import tracking_sections
from backtester.store.database import Database

_KIND = "Backtest report"
DEMO_SYMBOL = "SIMDEMO"
_FEWEST_SESSIONS = 120


def run_page(db: Database, name: str, extra: Sequence[Section] = ()) -> Page:
    history = History(db, name)
    figures = performance(history)
    sections = [] if history.trades.empty else [*_sections(history, figures), *extra]
    sections.append(record_sections.provenance(history))
    return replace(run_heading(history, figures), sections=sections)


def run_heading(history: History, figures: Performance) -> Page:
    """The page without its sections."""
    run, cautions = history.run, _cautions(history, figures)
    if history.trades.empty:
        lead = "No trade was made."
        return Page(_KIND, run.name, period(figures), lead, [], [], cautions, history.notices)
    position = holdings(history)
    return Page(
        _KIND,
        run.name,
        f"{position[0].upper()}{position[1:]} · {period(figures)} · amounts in {run.currency}",
        _lead(history, figures),
        _headline(history, figures),
        [],
        cautions,
        history.notices,
    )


def _sections(history: History, figures: Performance) -> list[Section]:
    return [
        *protection_sections(history),
        result_sections.result(history),
        *long_run_sections(history),
        result_sections.trades(history),
        *drivers_sections(history),
        *tracking_sections(history),
        *hedge_sections(history),
        result_sections.risk(history, figures),
        *model_risk_sections(history),
        *capital_sections(history),
        *exposure_sections(history),
    ]


def period(figures: Performance) -> str:
    return f"{spoken(figures.first_day)} to {spoken(figures.last_day or figures.first_day)}"


def _lead(history: History, figures: Performance) -> str:
    count = f"{figures.trades:,} trades" if figures.trades > 1 else "one trade"
    if len(history.strategies) > 1:
        count += f" in {len(history.strategies)} strategies"
    lead = f"The programme {made(figures.total)} {figures.currency} on {count}."
    if figures.fx_effect is not None:
        lead += f" Of that, exchange rates {made(figures.fx_effect)}."
    if protection := protection_of(history):
        return f"{lead} {protection_in_words(protection)}"
    if figures.contract is None or figures.hedge is None or len(history.kinds) > 1:
        return lead
    if not history.hedge_ratios:
        return f"{lead} It was not hedged."
    contracts = "contracts" if figures.trades > 1 else "contract"
    lead += f" The {contracts} {made(figures.contract)} and the hedge {made(figures.hedge)}."
    cause, amount = min(history.causes.items(), key=lambda item: item[1])
    if round(amount) < 0:
        lead += f" The largest loss by cause was {cause.replace('_', ' ')}, at {Number(-amount)}."
    return lead


def _headline(history: History, figures: Performance) -> list[Figure]:
    points = f"{Number(figures.total_points, 2)} volatility points"
    jumps = history.returns.loc[history.returns["is_jump"] == 1, "date"].nunique()
    days = "1 jump day" if jumps == 1 else f"{jumps} jump days"
    part = Figure("jump", "Of which jumps", Number(figures.jump), days)
    if not history.hedge_ratios:  # the cause `jump` is a hedge's error, so it would show as 0
        part = Figure("headline_costs", "Of which costs", Number(figures.costs))
    elif figures.jump_and_sampling is not None:
        amount, remark = Number(figures.jump_and_sampling), "only their sum is exact"
        part = Figure("jump_and_sampling", "Of which jumps and sampling", amount, remark)
    elif figures.jump is None:
        part = Figure("headline_costs", "Of which costs", Number(figures.costs))
    remark = "after costs and interest" if figures.total_points is None else points
    return [
        Figure("total", "Net P&L", Number(figures.total), remark),
        part,
        Figure("worst_day", "Worst day", Number(figures.worst_day), spoken(history.worst_day)),
        Figure("drawdown", "Deepest drawdown", Number(figures.drawdown), "from peak to trough"),
    ]


def _cautions(history: History, figures: Performance) -> list[str]:
    cautions = []
    if history.run.underlying == DEMO_SYMBOL:
        cautions.append("The market is simulated: none of its prices is real.")
    if history.run.awaited:
        cautions.append("The run is waiting for data.")
    if count := int((history.trades["status"] == "open").sum()):
        trades = f"{count} trades are" if count > 1 else "One trade is"
        cautions.append(f"{trades} still open, and counted at the last close's marks.")
    if (
        figures.trades
        and (history.hedge_ratios or figures.listed is not None)
        and not figures.costs
    ):
        cautions.append("No trading costs were charged.")
    if figures.trades and figures.sessions < _FEWEST_SESSIONS:
        cautions.append(
            f"With {figures.sessions} sessions, the Sharpe ratio and shortfall say little."
        )
    return [*cautions, *opening_balance_remarks(history), *protection_cautions(history)]
