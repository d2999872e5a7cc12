"""The descriptions are of what really exists, and of all of it."""

from backtester.ledger.causes import MEANINGS
from backtester.ledger.drivers import DRIVERS
from backtester.ledger.notices import CODES, MATERIAL
from backtester.reference.meanings import column_meanings, meanings
from scripts.reference_pages.ledger import real_columns


def test_every_view_and_column_is_described_and_no_other():
    views, real = meanings("views")["views"], real_columns()
    assert views.keys() == real.keys(), "See backtester/reference/views.toml."
    assert {"pnl", "sweep_days"} <= real.keys()
    for name, columns in real.items():
        assert views[name]["columns"].keys() <= set(columns) <= column_meanings(name).keys(), name


def test_every_cause_and_driver_is_described_and_no_other():
    assert meanings("causes")["causes"].keys() == MEANINGS.keys()
    assert meanings("causes")["drivers"].keys() == DRIVERS.keys()


def test_every_notice_is_described_and_a_material_one_says_what_to_do():
    notices = meanings("notices")
    assert notices.keys() == CODES.keys(), "See backtester/reference/notices.toml."
    assert all(entry["says"] for entry in notices.values())
    advised = {code for code, entry in notices.items() if entry.get("do")}
    assert advised == {code for code, kind in CODES.items() if kind == MATERIAL}
