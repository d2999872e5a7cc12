"""A run's result by strategy, by trade and by cause, for its report and its summary alike."""

import math
from collections import defaultdict

import numpy as np

from backtester.ledger.causes import MEANINGS
from backtester.reports.page import Number, Table, in_words
from backtester.reports.run_result import CONTRACT, LISTED, SYNTHETIC, Row, RunResult
from backtester.store.ledger.ledger_totals import listed_strikes

_MOST_LISTED_TRADES = 24
_MOST_NAMED_UNDERLYINGS = 6

_TITLES = {CONTRACT: "Contracts", LISTED: "Listed options", SYNTHETIC: "Synthetic trades"}
_NET = {"costs": "Costs", "interest": "Interest", "total": "Net"}
_POINTS = {"total_points": "Net in points"}
# The amounts that each kind of trade has, with their headings.
_AMOUNTS = {
    CONTRACT: {"contract_pnl": "Contract", "hedge_pnl": "Hedge"} | _NET | _POINTS,
    LISTED: {"premium": "Premium", "payoff": "Payoff", "options": "Options P&L"}
    | {"delta_hedge": "Delta hedge"}
    | _NET,
    SYNTHETIC: {"ideal": "Ideal", "hedge_pnl": "Replica"} | _NET,
}
_IF_ANY = ("opening_balance", "delta_hedge")
_MEANINGLESS = {
    CONTRACT: (),
    LISTED: ("realised_vol", "contract_pnl", "total_points", "jump_error"),
    SYNTHETIC: ("contract_pnl", "total_points", "premium", "payoff"),
}


def holdings(result: RunResult) -> str:
    """Such as "long put, short variance swap on SPX"."""
    trades = result.trade_rows.values()
    symbols = dict.fromkeys(trade["underlying"] for trade in trades)
    on = ", ".join(symbols)
    if len(symbols) > _MOST_NAMED_UNDERLYINGS:
        on = f"{len(symbols)} underlyings"
    positions = (_position(t, " synthetic " if t["kind"] == SYNTHETIC else " ") for t in trades)
    return f"{', '.join(dict.fromkeys(positions))} on {on}"


def opening_balance_remarks(result: RunResult) -> list[str]:
    if (balance := result.opening_balance) is None:
        return []
    taken_over = f"Seasoned trades were taken over at {balance:,.0f} {result.run.currency}."
    return [f"{taken_over} That opening balance is in no P&L figure."]


def cause_table(result: RunResult) -> Table:
    rows = [(in_words(c), Number(amount), MEANINGS[c]) for c, amount in result.causes.items()]
    total = "Net", Number(math.fsum(result.causes.values())), None
    columns = "Cause", result.run.currency, "Meaning"
    return Table("causes", "Causes", columns, rows, total, ["Meaning"])


def strategy_tables(result: RunResult) -> list[Table]:
    """One, unless there is neither a book nor anything to convert."""
    if not (result.is_book or result.is_foreign):
        return []
    amounts = {"total": "Net"}
    if result.is_foreign:
        amounts = {"trading": "Trading", "fx_effect": "Currency effect"} | amounts
    rows, trades = [], result.trade_rows.values()
    for name, keys in result.strategies.items():
        days = [day for day in result.book_rows if day["strategy"] == name]
        local = []
        if result.is_foreign:
            local = [_sum(days, "local_total"), days[0]["local_currency"] if days else None]
        count = Number(sum(trade["strategy"] == name for trade in trades))
        rows.append((name, keys["underlying"], count, *local, *(_sum(days, n) for n in amounts)))
    own = ["Net in its currency", ""] if result.is_foreign else []
    sums = (_sum(result.book_rows, column) for column in amounts)
    total = "All", None, Number(len(trades)), *(None for _ in own), *sums
    columns = "Strategy", "Underlying", "Trades", *own, *amounts.values()
    return [Table("strategies", f"P&L by strategy, in {result.run.currency}", columns, rows, total)]


def trade_tables(result: RunResult, detailed: list[Row] | None = None) -> list[Table]:
    """One for each kind of trade and currency, so that every column adds up."""
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for trade in detailed or detailed_trades(result):
        groups[trade["kind"], trade["currency"]].append(trade)
    strikes = listed_strikes(result.db, result.run) if LISTED in result.kinds else {}
    tables = []
    for number, ((kind, currency), trades) in enumerate(groups.items()):
        amounts = {"opening_balance": "Opening balance"} | _AMOUNTS[kind]
        amounts = {
            n: heading
            for n, heading in amounts.items()
            if n not in _IF_ANY or any(abs(trade[n]) > 0 for trade in trades)
        }
        places = {name: 2 if name in _POINTS else 0 for name in amounts}
        rows = [
            (
                trade["trade"],
                _position(trade) + (", resized" if trade["trade"] in result.resized else ""),
                f"{trade['expiry']:%Y-%m-%d}",
                *_terms(trade, strikes.get(trade["trade"], [])),
                *(_amount(trade, column, places[column]) for column in amounts),
            )
            for trade in trades
        ]
        terms = "Trade", "Position", "Expiry", "Strike", "Lots" if kind == LISTED else "Realised"
        # Points of one strategy's vega and of another's would not sum even to the net's sign.
        is_mixed = len({trade["strategy"] for trade in trades}) > 1
        unsummed = _POINTS if is_mixed or result.resized & {t["trade"] for t in trades} else {}
        sums = (
            None if n in unsummed else Number(np.nansum([t[n] for t in trades]), places[n])
            for n in amounts
        )
        is_long = len(rows) > _MOST_LISTED_TRADES
        title = f"All {len(rows)} trades" if is_long else "P&L by trade"
        if len(groups) > 1 or result.is_foreign or kind != CONTRACT:
            title = f"{_TITLES[kind]}, in {currency}" + (f": {len(rows)} trades" if is_long else "")
        name = f"trades-{number + 1}" if number else "trades"
        total = "All", None, None, None, None, *sums
        tables.append(
            Table(name, title, (*terms, *amounts.values()), rows, total, is_folded=is_long)
        )
    return tables


def detailed_trades(result: RunResult) -> list[Row]:
    """The trades with the P&L that some kinds have, and without what a kind has not."""
    trades = {
        name: trade | dict.fromkeys(_MEANINGLESS[trade["kind"]], math.nan)
        for name, trade in result.trade_rows.items()
    }
    if LISTED in result.kinds:
        for name, pnl in result.by_trade("pnl", converted=False).items():
            trades[name] |= {"options": pnl["options"], "delta_hedge": pnl["underlying"]}
    if SYNTHETIC in result.kinds:
        for name, tracking in result.by_trade("tracking", converted=False).items():
            trades[name]["ideal"] = tracking["ideal"]
    unbooked = dict.fromkeys(("options", "delta_hedge", "ideal"), math.nan)
    return [unbooked | trade for trade in trades.values()]


def _position(trade: Row, between: str = " ") -> str:
    return f"{trade['side']}{between}{trade['contract'].replace('_', ' ')}"


def _sum(rows: list[Row], column: str) -> Number:
    return Number(math.fsum(row[column] for row in rows))


def _terms(trade: Row, strikes: list[float]) -> tuple[Number | str, Number | str]:
    strike = Number(trade["strike"], 2)
    if trade["kind"] != LISTED:
        return strike, "open" if trade["status"] == "open" else Number(trade["realised_vol"], 2)
    legs = " / ".join(f"{each:,.10g}" for each in strikes)
    return legs if len(strikes) > 1 else strike, Number(
        trade["lots"], 2 if trade["lots"] % 1 else 0
    )


def _amount(trade: Row, column: str, places: int) -> Number | str:
    if column in _POINTS and math.isnan(trade[column]):  # it was resized
        return ""
    is_awaited = column == "payoff" and trade["status"] == "open"
    return "open" if is_awaited else Number(trade[column], places)
