"""How far the marks depend on the model: at the last close, and for a sample of new trades."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from backtester.errors import BacktesterError
from backtester.models.model_range import ALLOWANCE, PLAIN, PRUDENT, TITLES
from backtester.reports.history import History
from backtester.reports.model_risk_table import Valued, contracts_at, valued
from backtester.reports.page import Block, Number, Section, Table, Text, spoken
from backtester.reports.run_result import CONTRACT
from backtester.runs.past_close import past_close
from backtester.runs.sources import RunSources

_SAMPLE, _MOST_ROWS = 6, 20
_CURVED = "volatility_swap", "variance_call", "variance_put", "volatility_call", "volatility_put"
_TERMS = (
    "cap",
    "observation_start",
    "expected_returns",
    "annualisation",
    "returns",
    "mean",
    "adjust_for_dividends",
    "dividend_convention",
    "keep_dates",
)
_VALUES = "Booked", *TITLES.values(), "Prudent low", "Prudent high", "Range"


def model_risk_sections(history: History) -> list[Section]:
    """For a run that has marks from a model. Its cost does not grow with the run's length."""
    if not (terms := _modelled_trades(history)):
        return []
    remarks: list[str] = []
    tables = [*_at_last_close(history, remarks), *_at_inception(history, terms, remarks)]
    lead = (
        f"Each contract's value to the programme, in {history.run.currency}, under three models "
        "that are fitted to the same smile and sample daily. The range is the highest of them less "
        f"the lowest. The prudent ends also move each one's volatility of volatility by "
        f"{ALLOWANCE:.0%}. Options held as hedges are quoted, so they are left out."
    )
    blocks: list[Block] = [Text(lead), *tables, *map(Text, dict.fromkeys(remarks))]
    return [Section("Model risk", blocks)]


def _modelled_trades(history: History) -> dict[str, dict[str, Any] | None]:
    """The terms of each, in order of entry. They are None if a Python strategy chose them."""
    dated = {terms["id"]: terms for terms in history.terms if "id" in terms}
    held, found = history.trades.loc[history.ids(CONTRACT)].sort_values("start", kind="stable"), {}
    for trade, contract, strategy in held[["contract", "strategy"]].itertuples():
        keys = history.strategies[strategy]
        terms = dated.get(trade, None if keys.get("python") else keys.get("roll"))
        has_model = (terms or {}).get("cap") or keys["hedge"].get("model", "carr_lee") != "carr_lee"
        is_modelled = contract in _CURVED or (contract == "variance_swap" and has_model)
        if is_modelled and keys["hedge"].get("swaps", "synthetic") == "synthetic":
            found[trade] = terms
    return found


def _at_last_close(history: History, remarks: list[str]) -> Iterator[Table]:
    if not (day := history.run.last_day) or not (history.trades["status"] == "open").any():
        return
    try:
        close = past_close(history.db, history.run, day)
        currencies = history.trades["currency"]
        fx = {p.trade: close.market.fx(currencies[p.trade]) for p in close.state.positions}
        parts = {position.trade: part for position, part in contracts_at(close, fx)}
    except BacktesterError as error:
        remarks.append(f"The open trades have no range. {error}")
        return
    if not parts:
        return
    total = Valued.total([*parts.values()])
    remarks += total.models.warnings
    widest = sorted(parts, key=lambda trade: -np.ptp(parts[trade].models.span()))[:_MOST_ROWS]
    rows = [(trade, *_cells(parts[trade])) for trade in widest]
    title = f"Open at the close of {spoken(day)}"
    if len(parts) > len(widest):
        title += f": the {len(widest)} widest of {len(parts):,}"
    yield Table(
        "model_risk_open", title, ("Trade", *_VALUES), rows, ("All, netted", *_cells(total))
    )


def _at_inception(
    history: History, terms: dict[str, dict[str, Any] | None], remarks: list[str]
) -> Iterator[Table]:
    known = [(trade, keys) for trade, keys in terms.items() if keys is not None]
    if len(known) < len(terms):
        remarks.append(
            "The sample leaves out trades whose terms a Python strategy may have chosen."
        )
    rows = []
    for place in np.linspace(0, len(known) - 1, min(len(known), _SAMPLE)).round().astype(int):
        trade, keys = known[place]
        row = _entry(history, trade)
        day = row["date"]
        try:
            part = _on_entry(history, trade, keys)
        except BacktesterError as error:
            remarks.append(f"{trade} has no range on {day}. {error}")
            continue
        remarks += part.models.warnings
        vega = row["vega_notional"] * row["fx_rate"]
        rows.append((trade, *_cells(part), Number(np.ptp(part.models.span()) / vega, 2)))
    if rows:
        title = "On the day of entry"
        if len(rows) < len(terms):
            title += f": {len(rows)} of {len(terms):,} trades, evenly spaced"
        yield Table("model_risk_entry", title, ("Trade", *_VALUES, "In points"), rows)


def _entry(history: History, trade: str) -> dict[Any, Any]:
    first = history.first_bookings[trade]
    return history.trades.loc[trade].to_dict() | {n: first[n] for n in ("date", "fx_rate")}


def _on_entry(history: History, trade: str, keys: dict[str, Any]) -> Valued:
    """Priced afresh, since to replay the run to that day could take minutes."""
    from backtester.pricing.quote import Pricer  # slow to import, and most runs have no such trade

    row = _entry(history, trade)
    day, fx = row["date"], row["fx_rate"]
    terms = {key: keys.get(key) for key in _TERMS}
    start = terms.pop("observation_start")
    terms |= {
        "start": date.fromisoformat(start) if start else row["start"].date(),
        "strike": float(row["strike"]),
        "root": row["root"],
        "allow_unusual": True,
    }
    [booked] = history.view("marks", trades=[trade], first=day, last=day, converted=False)["value"]
    strategy = history.strategies[row["strategy"]]
    source = RunSources.of_run(history.db, history.run)[strategy["underlying"]]
    pricer = Pricer(source, row["contract"], day, row["expiry"].date(), terms)
    size = (1 if row["side"] == "long" else -1) * row["vega_notional"] * pricer.discount
    law = strategy["hedge"].get("law", "lognormal")
    settings = pricer.context.model_settings._replace(law=law)
    return valued(replace(pricer.context, model_settings=settings), fx * size, fx * booked)


def _cells(part: Valued) -> list[Number]:
    models, (low, high) = part.models, part.models.span()
    figures = part.booked, *(models.values[case] for case in PLAIN), *models.span(PRUDENT)
    return [*map(Number, figures), Number(high - low)]
