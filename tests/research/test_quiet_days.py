"""A sweep's quiet days give what the engine's whole step gives."""

from collections import Counter
from datetime import date

import pandas as pd
import pytest

from backtester.research.grid import variants_of
from backtester.research.quiet_days import QuietDays
from backtester.research.sweep import run_sweep
from backtester.store.database import Database
from tests.reconstruction.free_data import CLOSES, DAYS, VIX, load_usual

PUTS = {
    "name": "puts",
    "underlying": "SPX",
    "capital": {"amount": 10_000_000, "invested_in": "SPX"},
    "market": {"chains": "reconstructed", "missing_fixing": "disrupted"},
    "roll": {"contract": "put", "moneyness": 0.98, "side": "long", "tenor_days": 30},
}
CASH = {"amount": 10_000_000, "earns_interest": True}
SPREAD = {"contract": "spread", "side": "long", "tenor_days": 30, "lots": 40}
SPREAD["legs"] = [
    {"type": "put", "moneyness": 0.97, "ratio": 1},
    {"type": "call", "moneyness": 1.02, "ratio": -1},
]


def sized(**roll):
    return PUTS | {"roll": PUTS["roll"] | roll}


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """With rates that move, a day with no VIX, and the closure of 5 December."""
    folder = tmp_path_factory.mktemp("quiet")
    rates = pd.Series([0.02 + n / 10_000 for n in range(len(DAYS))], DAYS)
    with Database.open(folder / "free.db") as db:
        load_usual(db, folder, SPX=CLOSES, VIX=VIX.drop(date(2018, 11, 7)), rates=rates)
        yield db


@pytest.mark.parametrize(
    "name, keys, grid, codes",
    [
        (
            "budget",
            sized(premium_share=0.05),
            {"roll.moneyness": [0.9, 1.0], "roll.days_before_expiry": [0, 6]},
            {"unwound", "no_chain", "disrupted_day"},
        ),
        (
            "exits",
            sized(notional_share=1.0, side="short") | {"capital": CASH},
            {"exit.stop_loss_multiple": [1.1, 1.5, 50], "exit.wait_days": [4]},
            {"unwound", "roll_paused"},
        ),
        ("ladder", sized(lots=5, every_days=14), {"roll.lots": [5, 7]}, set()),
        (
            "margin",
            PUTS | {"roll": SPREAD, "capital": {"amount": 1}},
            {"capital.amount": [1e7, 1e6, 9e5, 8e5, 7e5]},
            {"margin_call"},
        ),
    ],
)
def test_each_days_money_and_the_notices_are_those_of_whole_steps(
    market, monkeypatch, name, keys, grid, codes
):
    def swept(name):
        variants = variants_of(keys | {"name": name}, grid)
        sweep = run_sweep(market, variants, date(2018, 10, 1), date(2018, 12, 14))
        assert not any(result.error for result in sweep.results)
        return [(result.days, result.trades, result.notices) for result in sweep.results]

    taken, quiet_step = Counter(), QuietDays.step

    def counted(*arguments):
        outcome = quiet_step(*arguments)
        taken[outcome is not None] += 1
        return outcome

    monkeypatch.setattr(QuietDays, "step", counted)
    with_quiet_days = swept(name)
    monkeypatch.setattr(QuietDays, "of", lambda programme: None)
    assert with_quiet_days == swept(f"{name}-whole")
    assert taken[True] > taken.total() / 5
    assert codes <= {code for _, _, notices in with_quiet_days for code in notices}


def test_stages_that_lengthen_leave_out_no_day(market, monkeypatch):
    def days(name):
        variants = variants_of(sized(lots=5) | {"name": name}, {"roll.tenor_days": [30]})
        return run_sweep(market, variants, last=date(2018, 10, 31)).results[0].days

    in_one_stage = days("one")
    monkeypatch.setattr("backtester.research.sweep.STAGE_SESSIONS", 4)
    monkeypatch.setattr("backtester.research.sweep._LONGEST_STAGE", 13)
    assert days("several") == in_one_stage
    assert [day.date for day in in_one_stage] == [d for d in DAYS if d <= date(2018, 10, 31)]
