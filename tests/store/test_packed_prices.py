from datetime import date

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from backtester.market.quotes import Series
from backtester.store.market.packed_prices import packed, unpacked
from backtester.store.market.stored_market import StoredMarket
from backtester.store.market.testimony import complete_testimony
from tests.store.rows import load_slice

IN_TICKS = st.integers(0, 2**31 - 2).map(lambda n: n / 100) | st.sampled_from([np.nan, 0.0])
ANY = IN_TICKS | st.integers(0, 2**32).map(lambda n: n / 10_000) | st.floats()


def slices_of(numbers):
    rows = st.lists(st.tuples(*[numbers] * 5), max_size=4)
    return st.lists(rows.map(lambda each: np.array(each).reshape(-1, 5).T), max_size=4)


@given(slices_of(IN_TICKS), slices_of(ANY))
def test_a_slice_comes_back_exactly_or_is_not_packed(in_ticks, others):
    slices = [*others, *in_ticks]
    cells = packed(slices)
    for columns, cell in zip(slices, cells, strict=True):
        assert cell is None or np.array_equal(unpacked(cell), columns, equal_nan=True)
    assert all(cell for cell, one in zip(cells[len(others) :], in_ticks, strict=True) if one.size)


def test_what_whole_numbers_cannot_hold_is_left_to_the_rows():
    numbers = 0.0125, 1 / 3, -0.01, np.inf, 3e7
    cells = packed([np.array([[100.0], [number], [2], [np.nan], [0]]) for number in numbers])
    assert [cell is not None for cell in cells] == [True, False, False, False, False]


def test_the_rows_the_cell_and_a_damaged_cell_all_read_alike(db):
    day, series = date(2019, 1, 4), Series("SPX", date(2019, 1, 18))
    rows = [(2500.0, 50.1, 50.7, None, 0.05), (2505.0, 46.2, 46.8, 0.0, 0.15)]
    load_slice(db, "SPX", str(day), "SPX", str(series.expiry), rows)

    def assert_read():
        q = StoredMarket(db, "SPX").quotes(day, series)
        read = np.array([q.strikes, q.call_bid, q.call_ask, q.put_bid, q.put_ask])
        np.testing.assert_array_equal(read, np.array(rows, float).T)

    assert_read()
    complete_testimony(db, "SPX", day, day)
    [[cell]] = db.fetch("SELECT prices FROM packed_prices")
    assert_read()
    damaged = cell[:-1] + bytes([cell[-1] ^ 1])
    assert unpacked(damaged) is None
    db.fetch("UPDATE packed_prices SET prices = ? RETURNING 1", damaged)
    assert_read()
